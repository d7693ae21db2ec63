"""The rules that tie a battery to the home's PV and meter.

With σ^ch the charge, σ^dis the discharge and ψ the PV used, in each period:

    no charging from the grid    σ^ch ≤ ψ
    no export to the grid        σ^dis = 0, or nothing is sold
    a hybrid inverter            ψ + σ^dis − σ^ch ≤ its power × dt
"""

from dataclasses import dataclass, replace

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.battery.settings import Battery
from flexmarket.devices.device import (
    Detail,
    DeviceModel,
    HomeModel,
    HomeRun,
    Leeway,
    check_at_most,
)
from flexmarket.devices.pv import Panels
from flexmarket.optimisation.program import Expression, Mask, Program, Solution

_NOISE_KWH = 1e-6


@dataclass(frozen=True)
class Rules:
    """One battery's rules. In the methods, `net_kwh` is the battery's charge minus discharge."""

    battery: Battery
    period_hours: float

    @property
    def hybrid_kwh(self) -> float:
        """The most that PV and battery deliver together in a period; inf with two inverters."""
        return (self.battery.hybrid_kw or np.inf) * self.period_hours

    def add_to(
        self, program: Program, detail: Detail, own: DeviceModel, home: HomeModel
    ) -> DeviceModel:
        """Add the rules as constraints, and return the battery's model `own` extended by them."""
        panels, nothing = home.devices.get(Panels.name), Expression.of(np.zeros(len(own.net_kwh)))
        pv_kwh = -panels.net_kwh if panels else nothing
        # An uncontrolled battery's flows are constants.
        charge_kwh = own.taken_kwh or Expression.of(own.net_kwh.constant.clip(min=0))
        if not self.battery.grid_charging:
            program.at_most("charge_from_pv", charge_kwh, pv_kwh)
        if self.battery.hybrid_kw is not None:
            program.at_most("hybrid_limit", pv_kwh - own.net_kwh, self.hybrid_kwh)
        if self.battery.grid_export:
            return own
        discharge_kwh = charge_kwh - own.net_kwh
        _discharge_or_sell(program, detail.exact, discharge_kwh, own, home)

        def wastes(solution: Solution) -> Mask:
            both_kwh = np.minimum(solution.value(discharge_kwh), solution.value(home.sold_kwh))
            return (both_kwh > _NOISE_KWH) | (own.wastes(solution) if own.wastes else False)

        return replace(own, wastes=wastes)

    def check(self, net_kwh: Array, home: HomeRun) -> None:
        """Raise PhysicsError for a period that breaks a rule."""
        pv_kwh = _pv_used_kwh(home)
        if not self.battery.grid_charging:
            check_at_most(net_kwh, pv_kwh, "the charge exceeds the PV used")
        check_at_most(pv_kwh - net_kwh, self.hybrid_kwh, "the hybrid inverter is overloaded")
        if not self.battery.grid_export:
            exported_kwh = np.minimum(-net_kwh, -home.net_kwh)
            check_at_most(exported_kwh, 0, "the battery discharges while the home exports")

    def trimmed_kwh(self, net_kwh: Array, home: HomeRun) -> Array:
        """Return `net_kwh` without the discharge that the PV leaves no room for."""
        most_kwh = self.hybrid_kwh - _pv_used_kwh(home)
        if not self.battery.grid_export:
            most_kwh = np.minimum(most_kwh, home.net_kwh - net_kwh)
        return np.asarray(np.maximum(net_kwh, -most_kwh.clip(min=0)))

    def leeway(self, net_kwh: Array, home: HomeRun) -> Leeway:
        """Return how far the rules let curtailment change the home's net load."""
        pv_kwh = _pv_used_kwh(home)
        least_kwh = pv_kwh - net_kwh - self.hybrid_kwh
        if not self.battery.grid_export:
            least_kwh = np.where(net_kwh < 0, np.maximum(least_kwh, -home.net_kwh), least_kwh)
        return Leeway(least_kwh, np.inf if self.battery.grid_charging else pv_kwh - net_kwh)


def _pv_used_kwh(home: HomeRun) -> Array:
    panels = home.devices.get(Panels.name)
    return -panels.net_kwh if panels else np.zeros_like(home.net_kwh)


def _discharge_or_sell(
    program: Program, exact: Mask, discharge_kwh: Expression, own: DeviceModel, home: HomeModel
) -> None:
    """Add σ^dis ≤ D·δ and sold ≤ S·(1 − δ), with a binary δ in the `exact` periods.

    D is the most that the home can consume, and S the most that it can sell without the battery.
    Other periods get the relaxation σ^dis/D + sold/S ≤ 1, which is exact where D or S is zero.
    """
    others = [device for device in home.devices.values() if device is not own]
    demand_kwh = sum((device.max_net_kwh for device in others), home.load_kwh)
    supply_kwh = -sum((device.min_net_kwh for device in others), home.load_kwh)
    most_given_kwh = np.minimum(demand_kwh, -own.min_net_kwh).clip(min=0)
    most_sold_kwh = np.minimum(supply_kwh, home.most_sold_kwh).clip(min=0)
    is_choice = exact & (most_given_kwh > 0) & (most_sold_kwh > 0)
    for periods, integer in (is_choice, True), (~is_choice, False):
        if periods.any():
            part = program.during(periods)
            on = part.variables("discharging", int(periods.sum()), upper=1.0, integer=integer)
            part.at_most("discharge_at_home", discharge_kwh[periods], on * most_given_kwh[periods])
            part.at_most("no_export", home.sold_kwh[periods], (1.0 - on) * most_sold_kwh[periods])
