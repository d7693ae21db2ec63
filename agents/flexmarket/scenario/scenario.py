"""A loaded scenario: all that a run needs, checked and laid on the periods of its days."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from flexmarket.market.terms import Buyer
from flexmarket.scenario.schema import ScenarioFile
from flexmarket.site.home import Site


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Homes, buyers and settings. `timestamps` are the starts of the periods, with their zone."""

    name: str
    description: str
    seed: int
    timestamps: pd.DatetimeIndex
    period_hours: float
    sites: tuple[Site, ...]
    buyers: tuple[Buyer, ...]
    zones: Mapping[str, str]
    """The grid zone of each site that has one."""
    brps: Mapping[str, str]
    """The BRP of each site that has one."""
    synthetic: bool
    settings: ScenarioFile
    warnings: tuple[str, ...] = ()
    """What was assumed or filled in while loading."""

    @property
    def site_names(self) -> tuple[str, ...]:
        """Of `sites`, and of the outside sites that join them."""
        return self.settings.outside.beside(site.name for site in self.sites)

    def __repr__(self) -> str:
        return (
            f"Scenario({self.name!r}, date={self.timestamps[0].date()}, "
            f"periods={len(self.timestamps)}, sites={len(self.sites)}, "
            f"buyers={[buyer.terms.name for buyer in self.buyers]})"
        )
