"""What a site is asked to weigh against its own cost."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from flexmarket.base import Array

EXACT_EUR = 1e-6
"""The gap to which a baseline is solved: the errors of all sites add up in the flexibility cost."""


@dataclass(frozen=True)
class Incentive:
    """The site minimises cost + Σ λ·net + Σ weight/2·(net − centre)².

    It keeps its net load between the minimum and the maximum (infinite for none), or as near to
    them as it can get. Each array has one value per period.
    """

    lambda_eur_kwh: Array
    weight_eur_kwh2: Array
    centre_kwh: Array
    min_net_kwh: Array
    max_net_kwh: Array
    tolerance_eur: float = EXACT_EUR
    """How far above the optimum the answer may be."""

    @classmethod
    def none(cls, periods: int) -> Self:
        """The incentive that leaves a site at its baseline."""
        zeros, endless = np.zeros(periods), np.full(periods, np.inf)
        return cls(zeros, zeros, zeros, -endless, endless)

    @property
    def limits_net(self) -> bool:
        return bool(np.isfinite(self.min_net_kwh).any() or np.isfinite(self.max_net_kwh).any())

    @property
    def is_price_only(self) -> bool:
        return not (self.limits_net or self.weight_eur_kwh2.any())
