"""A DSO's power cap on a home in some periods, as under §14a of Germany's EnWG."""

from dataclasses import dataclass
from typing import Self

from flexmarket.optimisation.program import Mask


@dataclass(frozen=True, eq=False)
class PowerCap:
    """A hard power limit that the home knows when it plans. Each mask has one value per period."""

    power_kw: float
    on_load: Mask
    """The periods in which capped devices may together draw at most `power_kw` + the PV surplus."""
    on_feed_in: Mask
    """The periods in which the home may feed in at most `power_kw`."""

    def __getitem__(self, periods: slice) -> Self:
        return type(self)(self.power_kw, self.on_load[periods], self.on_feed_in[periods])
