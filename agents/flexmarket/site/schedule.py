"""What a site does in each period, and what it costs."""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array


@dataclass(frozen=True)
class Schedule:
    """A site's operation, checked against the physics. Each array has one value per period."""

    net_kwh: Array
    """Bought − sold."""
    charge_kwh: Array
    discharge_kwh: Array
    pv_kwh: Array
    """The PV energy used."""
    soc_kwh: Array
    """The state of charge at the period's end."""
    energy_eur: Array
    """The bill and the curtailment penalty."""
    ageing_eur: Array
    """Cycle and calendar ageing."""

    def __getitem__(self, periods: slice) -> "Schedule":
        return Schedule(**{name: values[periods] for name, values in vars(self).items()})

    def __add__(self, later: "Schedule") -> "Schedule":
        """One after the other."""
        parts = vars(later)
        return Schedule(**{name: np.append(v, parts[name]) for name, v in vars(self).items()})

    @property
    def cost_eur(self) -> float:
        return float(self.energy_eur.sum() + self.ageing_eur.sum())
