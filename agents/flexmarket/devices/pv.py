"""PV panels that can be curtailed."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from flexmarket.base import Array, Settings
from flexmarket.devices.device import (
    TOLERANCE_KWH,
    Columns,
    Detail,
    Device,
    DeviceModel,
    DeviceRun,
    Headroom,
    Home,
    Profile,
    check_at_most,
)
from flexmarket.optimisation.program import Program, Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class Panels(Device):
    """0 ≤ ψ ≤ W^gen: any part of the PV available is used, with a penalty P^gen on the rest."""

    name = "pv"
    title = "PV"
    is_standard = True
    priority = 2
    result_columns: ClassVar = {"pv_kwh": 0.0, "pv_available_kwh": 0.0}

    available_kwh: Profile
    curtailment_eur_kwh: float = 0.0
    outlet_kwh: Profile = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of_home(cls, settings: Any, home: Home) -> Self:
        own = {"available_kwh": home.pv_kwh, "curtailment_eur_kwh": home.curtailment_eur_kwh}
        return cls._for_run(Settings(), home, **own)

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        curtailed = program.variables("curtailed", self.periods, upper=self.available_kwh)

        def setpoints(solution: Solution) -> Columns:
            used_kwh = self.available_kwh - solution.value(curtailed)
            return {"pv_kwh": used_kwh.clip(0, self.available_kwh)}

        net, cost_eur = curtailed - self.available_kwh, curtailed * self.curtailment_eur_kwh
        return DeviceModel(net, -self.available_kwh, 0.0, setpoints, cost_eur)

    def replay(self, setpoints: Columns) -> DeviceRun:
        used_kwh = setpoints["pv_kwh"]
        check_at_most(-used_kwh, 0, "the PV used is below zero")
        check_at_most(used_kwh, self.available_kwh, "the PV used exceeds the PV available")
        columns = {"pv_kwh": used_kwh, "pv_available_kwh": self.available_kwh}
        penalty_eur = (self.available_kwh - used_kwh) * self.curtailment_eur_kwh
        return DeviceRun(-used_kwh, columns, energy_eur=penalty_eur)

    def resting(self) -> Columns:
        """Use all the PV that the export limit allows."""
        return {"pv_kwh": np.minimum(self.available_kwh, self.outlet_kwh.clip(min=0))}

    def connected(self, headroom: Headroom) -> Self:
        return replace(self, outlet_kwh=headroom.outlet_kwh)

    def forecast(self, errors: Columns) -> Self:
        return replace(self, available_kwh=self.available_kwh * np.exp(errors["pv"]))

    def follow(self, planned: DeviceRun) -> Columns:
        """Use all of the true PV, but no more than planned in periods that the plan curtails."""
        used_kwh = planned.columns["pv_kwh"]
        is_curtailed = used_kwh < planned.columns["pv_available_kwh"] - TOLERANCE_KWH
        return {"pv_kwh": np.minimum(np.where(is_curtailed, used_kwh, np.inf), self.available_kwh)}

    def shifted(self, run: DeviceRun, change_kwh: Array) -> DeviceRun:
        used_kwh = (run.columns["pv_kwh"] - change_kwh).clip(0, self.available_kwh)
        return self.replay({"pv_kwh": used_kwh})

    @property
    def supply_kwh(self) -> Array:
        return self.available_kwh

    @property
    def wear_eur_kwh(self) -> float:
        return self.curtailment_eur_kwh
