"""The battery as a device: its constraints, its replay and its state."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.battery.bounds import SocBounds, soc_bounds
from flexmarket.devices.battery.inverter import InverterFlow, add_inverter, add_tail_cuts
from flexmarket.devices.battery.rules import Rules
from flexmarket.devices.battery.settings import Battery, BatteryState, Curve
from flexmarket.devices.device import (
    TOLERANCE_KWH,
    Columns,
    Detail,
    Device,
    DeviceModel,
    DeviceRun,
    Headroom,
    Home,
    HomeModel,
    HomeRun,
    Leeway,
    Profile,
    Trace,
    Weight,
    check_at_most,
)
from flexmarket.devices.pv import Panels
from flexmarket.optimisation.program import Expression, Mask, Program, Solution

_NOISE_KWH = 1e-8
_WASTE_KWH = 1e-6
_NOTICEABLE_KWH = 1e-3
_CUTS = 6
_SEGMENT_WEIGHT = 8.0
"""The weight of each ageing segment's own constraint, and the inverse of that of their sum."""


def _as_columns(net_kwh: Array) -> Columns:
    """Split charge minus discharge into the battery's two setpoint columns."""
    return {"charge_kwh": net_kwh.clip(min=0), "discharge_kwh": (-net_kwh).clip(min=0)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Storage(Device):
    """A battery that begins in the state `start`, and ends each plan at `target_kwh` or above."""

    name = "battery"
    Table = Battery
    title = "Batteries"
    is_standard = True
    priority = 1
    repairs_fractions = True
    result_columns: ClassVar = dict.fromkeys(("charge_kwh", "discharge_kwh", "soc_kwh"), 0.0)
    figure: ClassVar = {
        "Battery (kWh)": (
            Trace("charge_kwh", "Charge (+) and discharge (−)", minus="discharge_kwh"),
            Trace("soc_kwh", "Stored at the period's end", "state"),
        )
    }

    settings: Battery
    start: BatteryState
    target_kwh: float
    spare_kwh: Profile = field(default_factory=lambda: np.zeros(0))
    outlet_kwh: Profile = field(default_factory=lambda: np.zeros(0))
    surplus_kwh: Profile = field(default_factory=lambda: np.zeros(0))
    pv_kwh: Profile = field(default_factory=lambda: np.zeros(0))
    """The PV available, which only a battery with `Rules` needs; otherwise empty."""
    is_pv_fixed: bool = False
    """Whether the PV is uncontrolled, and so makes no use of this battery's plan."""

    @classmethod
    def is_fitted(cls, settings: Mapping[str, Any]) -> bool:
        """Return False for zero capacity, or for zero power with no initial or final charge."""
        is_used = any(settings[key] for key in ("power_kw", "initial_soc_kwh", "final_soc_kwh"))
        return bool(settings["capacity_kwh"]) and is_used

    @classmethod
    def of_home(cls, settings: Battery, home: Home) -> Self:
        start = settings.initial_state()
        target_kwh = settings.target_kwh(start.soc_kwh)
        return cls._for_run(settings, home, start=start, target_kwh=target_kwh)

    def after(self, run: DeviceRun) -> Self:
        state = self.settings.state_after(self.start, run.columns["soc_kwh"])
        return replace(super().after(run), start=state)

    def open_ended(self) -> Self:
        return replace(self, target_kwh=0.0)

    @property
    def is_buffer(self) -> bool:
        return not self.uncontrolled

    def connected(self, headroom: Headroom) -> Self:
        target_kwh = 0.0 if self.uncontrolled else self.target_kwh
        return replace(self, target_kwh=target_kwh, **headroom._asdict())

    def resting(self) -> Columns:
        """Stay idle or, if uncontrolled, store the PV surplus and serve the load.

        A controlled battery that has to cover load above the import limit keeps as full as it can.
        """
        is_needed = self.spare_kwh.min(initial=0.0) < -TOLERANCE_KWH
        if not (self.settings.power_kw and (self.uncontrolled or is_needed)):
            return super().resting()
        floor_kwh, ceiling_kwh = self.bounds.floor_kwh[:-1], self.bounds.ceiling_kwh[:-1]
        fastest_in_kwh, fastest_out_kwh = self._room_kwh
        wanted_kwh = np.select(
            [floor_kwh < self.settings.min_soc_kwh, ceiling_kwh > self.settings.capacity_kwh],
            [fastest_in_kwh, -fastest_out_kwh],
            self._with_clipped_pv(self.surplus_kwh) if self.uncontrolled else fastest_in_kwh,
        )
        net_kwh, _ = self._feasible_flows(wanted_kwh.clip(-self._rated_kwh, self._rated_kwh))
        return _as_columns(net_kwh)

    def follow(self, planned: DeviceRun) -> Columns:
        """Keep to the planned flows, as far as the true state of charge allows."""
        return _as_columns(self._feasible_flows(planned.net_kwh)[0])

    @property
    def wear_eur_kwh(self) -> float:
        return float(self._cycle_eur_kwh[0])

    def unserved_kwh(self, excess_kwh: Array) -> Array:
        unserved_kwh = np.minimum(excess_kwh, self.bounds.unserved_kwh)
        if not self.is_coupled:
            return unserved_kwh
        return np.maximum(unserved_kwh, excess_kwh - self._beside_pv_kwh)

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        kwh, kw = np.sum([(d.settings.capacity_kwh, d.settings.power_kw) for d in devices], axis=0)
        return f"{super().describe(devices)}, with {kwh:,.6g} kWh and {kw:,.6g} kW in all"

    def warnings(self, site: str, done: Columns | None) -> Iterator[str]:
        start_kwh, battery = self.start.soc_kwh, f"The battery of {site}"
        if done is None and abs(start_kwh - self.settings.banded(start_kwh)) > _NOTICEABLE_KWH:
            yield (
                f"{battery} starts at {start_kwh:g} kWh, outside its band, and first returns to it."
            )
        if done is None:
            yield from (f"{battery} {remark}." for remark in self._idle_rules())
        if done and (end_kwh := done["soc_kwh"][-1]) < self.target_kwh - _NOTICEABLE_KWH:
            yield (
                f"{battery} cannot reach its target of {self.target_kwh:g} kWh, "
                f"and ends at {end_kwh:.3f} kWh."
            )

    def _idle_rules(self) -> Iterator[str]:
        """Yield a remark on each rule that has no effect, or that leaves the battery no use."""
        battery = self.settings
        if battery.charge_kw is not None and battery.charge_kw > battery.power_kw:
            yield (
                f"has a charge_kw of {battery.charge_kw:g}, which has no effect, because its "
                f"power_kw is {battery.power_kw:g}"
            )
        if battery.hybrid_kw is not None and self._beside_pv_kwh.min() >= self._rated_kwh:
            yield (
                f"has a hybrid_kw of {battery.hybrid_kw:g}, which has no effect, because its power "
                "and the PV together never exceed that"
            )
        if not battery.grid_charging and not self.pv_kwh.any():
            yield "never charges, because grid_charging is false and the home has no PV"

    @cached_property
    def bounds(self) -> SocBounds:
        """The limits on the state of charge, relaxed where the battery cannot keep them."""
        ends_kwh = self.start.soc_kwh, self.settings.within_reach(self.target_kwh)
        return soc_bounds(self.settings, self.period_hours, *ends_kwh, *self._room_kwh)

    @cached_property
    def _room_kwh(self) -> tuple[Array, Array]:
        """The charge and the discharge that the connection and the rules are sure to allow."""
        in_kwh = np.minimum(self._with_clipped_pv(self.spare_kwh), self._most_charge_kwh)
        if not self.is_coupled:
            return in_kwh, self.outlet_kwh
        out_kwh = np.minimum(self.outlet_kwh, self._beside_pv_kwh)
        if not self.settings.grid_export:
            out_kwh = np.minimum(out_kwh, (-self.surplus_kwh).clip(min=0))
        return in_kwh, out_kwh

    @cached_property
    def _most_charge_kwh(self) -> Array:
        """The limit on each period's charge that the power and the PV available set."""
        most_kwh = np.full(self.periods, self.settings.most_charge_kw * self.period_hours)
        return most_kwh if self.settings.grid_charging else np.minimum(most_kwh, self._sun_kwh)

    @property
    def _sun_kwh(self) -> Array:
        """The PV that can be used while the battery charges."""
        if self.is_pv_fixed:
            return self.pv_kwh.clip(0, self.outlet_kwh.clip(0, self.throughput_kwh))
        return self.pv_kwh

    @property
    def _beside_pv_kwh(self) -> Array:
        """The discharge that a hybrid inverter can deliver on top of all the PV; else inf."""
        return (self.throughput_kwh - self.pv_kwh).clip(min=0)

    def _with_clipped_pv(self, net_kwh: Array) -> Array:
        """Add the PV above a hybrid inverter's power to a net charge that the AC side allows."""
        if self.settings.hybrid_kw is None:
            return net_kwh
        clipped_kwh = (self._sun_kwh - self.throughput_kwh).clip(min=0)
        return np.asarray(np.maximum(net_kwh, -self._beside_pv_kwh) + clipped_kwh)

    @cached_property
    def _charging(self) -> Curve:
        return self.settings.charge_curve(self.period_hours)

    @cached_property
    def _discharging(self) -> Curve:
        return self.settings.discharge_curve(self.period_hours)

    @cached_property
    def _cycle_eur_kwh(self) -> Array:
        return self.settings.cycle_eur_kwh()

    @property
    def _taper_share(self) -> float:
        return self.settings.taper(self.period_hours)

    # The rules that involve the PV and the meter

    @property
    def is_coupled(self) -> bool:
        battery = self.settings
        return battery.hybrid_kw is not None or not (battery.grid_charging and battery.grid_export)

    @property
    def throughput_kwh(self) -> float:
        return self._rules.hybrid_kwh

    def beside(self, devices: Sequence[Device]) -> Self:
        panels = [device for device in devices if isinstance(device, Panels)]
        pv_kwh = sum((each.available_kwh for each in panels), np.zeros(self.periods))
        is_fixed = not self.uncontrolled and any(each.uncontrolled for each in panels)
        return replace(self, pv_kwh=pv_kwh, is_pv_fixed=is_fixed)

    def add_rules(
        self, program: Program, detail: Detail, own: DeviceModel, home: HomeModel
    ) -> DeviceModel:
        return self._rules.add_to(program, detail, own, home)

    def check_rules(self, own: DeviceRun, home: HomeRun) -> None:
        self._rules.check(own.net_kwh, home)

    def trimmed(self, own: DeviceRun, home: HomeRun) -> DeviceRun:
        net_kwh = self._rules.trimmed_kwh(own.net_kwh, home)
        if np.array_equal(net_kwh, own.net_kwh):
            return own
        return self.replay(_as_columns(self._feasible_flows(net_kwh)[0]))

    def leeway(self, own: DeviceRun, home: HomeRun) -> Leeway:
        return self._rules.leeway(own.net_kwh, home)

    @property
    def _rules(self) -> Rules:
        return Rules(self.settings, self.period_hours)

    # The program

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        return self._modelled(program, detail)[0]

    def add_elastic(self, program: Program, detail: Detail) -> DeviceModel:
        model, soc = self.open_ended()._modelled(program, detail)
        missed = program.variables("missed", 1)
        program.at_least("target", soc[-1:] + missed, self.settings.within_reach(self.target_kwh))
        at_end = missed.gathered(np.array([self.periods - 1]), self.periods)
        return replace(model, cost_eur=at_end * Weight.TARGET)

    def _modelled(self, program: Program, detail: Detail) -> tuple[DeviceModel, Expression]:
        """Add the battery to the program. Return its model and its state of charge."""
        if not self.settings.power_kw:
            soc = Expression.of(np.full(self.periods, self.start.soc_kwh))
            ageing_eur = self._calendar_ageing(soc, soc)
            return DeviceModel(soc * 0.0, 0.0, 0.0, lambda _: self.resting(), ageing_eur), soc
        charge, discharge = add_inverter(program, self._charging, self._discharging, detail.exact)
        soc = self._soc_within_band(program)
        before = soc.previous(self.start.soc_kwh)
        self._soc_evolution(program, soc - before, charge, discharge)
        self._taper(program, before, charge, discharge)
        if np.ptp(self.bounds.floor_kwh) == 0:
            stock_kwh = soc - self.bounds.floor_kwh[1:]
            add_tail_cuts(program, discharge, self._discharging, self._taper_share, stock_kwh)
        cycle_eur = self._cycle_ageing(program, soc, discharge, detail.spread_eur_kwh)
        if self.settings.most_charge_kw < self.settings.power_kw:
            program.at_most("charge_power", charge.ac_kwh, self._most_charge_kwh)
        net = charge.ac_kwh - discharge.ac_kwh
        model = DeviceModel(
            net,
            -self._rated_kwh,
            self._most_charge_kwh,
            setpoints=partial(self._setpoints, net, soc),
            cost_eur=cycle_eur + self._calendar_ageing(before, soc),
            taken_kwh=charge.ac_kwh,
            wastes=partial(self._wastes, charge, discharge),
            taking=charge.switches,
            giving=discharge.switches,
        )
        return model, soc

    def idle_segment_eur_kwh(self, buy_eur_kwh: Array, sell_eur_kwh: Array) -> float:
        """Guess the cost of the first ageing segment that is not worth cycling; inf if all are.

        A cycle of depth d charges at least the d cheapest kWh on offer, and discharges at best
        into the d dearest. A period offers its PV surplus at the sell price and the rest of the
        rated energy at the buy price; it pays the buy price for its load and the sell price beyond.
        Segments that start with energy count as worth cycling. The guess holds for a home whose
        only other device is PV.
        """
        battery, rated_kwh = self.settings, self._rated_kwh
        costs_eur_kwh, efficiency = self._cycle_eur_kwh, battery.efficiency
        depths_kwh = battery.segment_kwh * np.arange(len(costs_eur_kwh))

        def marginal(sign: int, best_eur_kwh: Array, other_eur_kwh: Array, kwh: Array) -> Array:
            """Return the lowest sign × price at which each of the AC energies `kwh` can flow."""
            best_kwh = (sign * self.surplus_kwh).clip(0, rated_kwh)
            prices = sign * np.concatenate([best_eur_kwh, other_eur_kwh])
            order = prices.argsort()
            offered_kwh = np.concatenate([best_kwh, rated_kwh - best_kwh])[order].cumsum()
            return prices[order.take(offered_kwh.searchsorted(kwh, "right"), mode="clip")]

        paid_eur_kwh = marginal(1, sell_eur_kwh, buy_eur_kwh, depths_kwh / efficiency)
        earned_eur_kwh = -marginal(-1, buy_eur_kwh, sell_eur_kwh, depths_kwh * efficiency)
        pays = costs_eur_kwh < earned_eur_kwh * efficiency - paid_eur_kwh / efficiency
        is_used = pays | (np.array(self.start.segments_kwh) > _NOTICEABLE_KWH)
        return float(np.append(costs_eur_kwh, np.inf)[np.flatnonzero(is_used).max(initial=-1) + 1])

    def _soc_within_band(self, program: Program) -> Expression:
        """Add σ^SOC with O^min ≤ σ^SOC ≤ O^max, and its last value at or above the target."""
        lowest_kwh = self.bounds.floor_kwh[1:].copy()
        lowest_kwh[-1] = max(lowest_kwh[-1], self.bounds.final_kwh)
        return program.variables("soc", self.periods, lowest_kwh, self.bounds.ceiling_kwh[1:])

    @staticmethod
    def _soc_evolution(
        program: Program, rise: Expression, charge: InverterFlow, discharge: InverterFlow
    ) -> None:
        """σ^SOC_t − σ^SOC_t−1 = stored − drawn."""
        program.equal("soc_evolution", rise, charge.cells_kwh - discharge.cells_kwh)

    def _taper(
        self, program: Program, before: Expression, charge: InverterFlow, discharge: InverterFlow
    ) -> None:
        """σ^ch ≤ (O^max − σ^SOC_t−1)·dt/(dt + W) and σ^dis ≤ (σ^SOC_t−1 − O^min)·dt/(dt + W)."""
        taper = self._taper_share
        program.at_most(
            "charge_taper", charge.ac_kwh, (self.bounds.ceiling_kwh[:-1] - before) * taper
        )
        program.at_most(
            "discharge_taper", discharge.ac_kwh, (before - self.bounds.floor_kwh[:-1]) * taper
        )

    def _cycle_ageing(
        self, program: Program, soc: Expression, discharge: InverterFlow, spread_eur_kwh: float
    ) -> Expression:
        """β^cyc = Σ_j C_j·σ^seg,dis_j, where a segment's draw is at least the fall of its stock.

        Every kWh drawn pays C_1, and a fall of a deeper segment's stock pays C_j − C_1 as well, so
        the first segment needs no draw. Moving energy between segments never lowers that cost.
        The segments that cost more than the spread are merged, at the lowest of their costs.
        Energy above the capacity is in no segment, and is drawn at the cost of the cheapest.
        """
        costs_eur_kwh = self._cycle_eur_kwh
        last = min(int((costs_eur_kwh < spread_eur_kwh).sum()), len(costs_eur_kwh) - 1)
        firsts = np.arange(last + 1)
        sizes_kwh = np.diff(firsts, append=len(costs_eur_kwh)) * self.settings.segment_kwh
        starts_kwh = np.add.reduceat(np.array(self.start.segments_kwh), firsts)

        stocks = Expression.of(np.zeros(len(soc)))
        cost_eur = discharge.cells_kwh * float(costs_eur_kwh[0])
        for segment in firsts[1:]:
            own = program.part(f"segment{segment + 1}").weighted(_SEGMENT_WEIGHT)
            stock = own.variables("soc", len(soc), upper=sizes_kwh[segment])
            draw = own.variables("draw", len(soc))
            own.at_least("evolution", draw, stock.previous(starts_kwh[segment]) - stock)
            stocks += stock
            cost_eur += draw * (costs_eur_kwh[segment] - costs_eur_kwh[0])
        if last:
            above_kwh = self.bounds.ceiling_kwh - self.settings.capacity_kwh
            stocks += program.variables("segment1_soc", len(soc), upper=sizes_kwh[0])
            banded_kwh = soc - self.bounds.floor_kwh[1:] - above_kwh[1:]
            program.weighted(1 / _SEGMENT_WEIGHT).equal("segments_soc", stocks, banded_kwh)
        return cost_eur

    def _calendar_ageing(self, before: Expression, soc: Expression) -> Expression:
        """β^cal, on the mean of the state of charge at the period's two ends."""
        fixed_eur, eur_kwh = self.settings.calendar_rates(self.period_hours)
        return (before + soc) * (eur_kwh / 2) + fixed_eur

    # Reading a solution

    def _setpoints(self, net: Expression, soc: Expression, solution: Solution) -> Columns:
        """Read feasible charge and discharge setpoints from a solution, which may be relaxed.

        A relaxed solution understates losses. If its flows miss the final target, flows that track
        its state of charge are used instead, and then the last discharge is reduced.
        """
        wanted_kwh = solution.value(net)
        net_kwh, end_kwh = self._feasible_flows(wanted_kwh)
        if end_kwh < self.bounds.final_kwh - _WASTE_KWH:
            rise_kwh = np.diff(solution.value(soc), prepend=self.start.soc_kwh)
            net_kwh, end_kwh = self._feasible_flows(
                self._charging.ac(rise_kwh) - self._discharging.ac(-rise_kwh)
            )
        for attempt in range(_CUTS):
            if (missing_kwh := self.bounds.final_kwh - end_kwh) <= _WASTE_KWH:
                break
            drawn_kwh = self._discharging.cells(-net_kwh)
            later_kwh = drawn_kwh[::-1].cumsum()[::-1]
            drawn_kwh = (later_kwh - missing_kwh * 2**attempt).clip(0, drawn_kwh)
            net_kwh, end_kwh = self._feasible_flows(
                net_kwh.clip(min=0) - self._discharging.ac(drawn_kwh)
            )
        return _as_columns(net_kwh)

    def _feasible_flows(self, wanted_kwh: Array) -> tuple[Array, float]:
        """Limit the wanted net charge to what is feasible; return it and the final SOC."""
        battery, taper, soc_kwh = self.settings, self._taper_share, self.start.soc_kwh
        net_kwh = np.zeros(len(wanted_kwh))
        wanted_kwh = np.minimum(wanted_kwh, self._most_charge_kwh)
        periods = np.flatnonzero(np.abs(wanted_kwh) > _NOISE_KWH)
        wanted = wanted_kwh[periods]
        cells = self._charging.cells(wanted) + self._discharging.cells(-wanted)
        for period, kwh, cells_kwh in zip(periods, wanted.tolist(), cells.tolist(), strict=True):
            if kwh > 0:
                sign, curve, free_kwh = 1, self._charging, battery.capacity_kwh - soc_kwh
            else:
                sign, curve, free_kwh = -1, self._discharging, soc_kwh - battery.min_soc_kwh
            if free_kwh <= _NOISE_KWH:
                continue
            if sign * kwh > free_kwh * taper or cells_kwh > free_kwh:
                kwh = sign * curve.most(free_kwh, taper)
                cells_kwh = float(curve.cells(sign * kwh))
            net_kwh[period] = kwh
            soc_kwh += sign * cells_kwh
        return net_kwh.clip(-self._rated_kwh, self._rated_kwh), soc_kwh

    def _wastes(self, charge: InverterFlow, discharge: InverterFlow, solution: Solution) -> Mask:
        net_kwh = solution.value(charge.ac_kwh - discharge.ac_kwh)
        rise_kwh = self._charging.cells(net_kwh) - self._discharging.cells(-net_kwh)
        modelled_kwh = solution.value(charge.cells_kwh - discharge.cells_kwh)
        return np.asarray(np.abs(rise_kwh - modelled_kwh) > _WASTE_KWH)

    # The replay

    def replay(self, setpoints: Columns) -> DeviceRun:
        charge_kwh, discharge_kwh = setpoints["charge_kwh"], setpoints["discharge_kwh"]
        rise_kwh = self._charging.cells(charge_kwh) - self._discharging.cells(discharge_kwh)
        soc_kwh = self.start.soc_kwh + np.cumsum(rise_kwh)
        before_kwh = soc_kwh - rise_kwh
        self._check_power(charge_kwh, discharge_kwh)
        self._check_energy(charge_kwh, discharge_kwh, before_kwh, soc_kwh)
        fixed_eur, eur_kwh = self.settings.calendar_rates(self.period_hours)
        calendar_eur = fixed_eur + eur_kwh * (before_kwh + soc_kwh) / 2
        banded_kwh = soc_kwh.clip(self.bounds.floor_kwh[1:], self.bounds.ceiling_kwh[1:])
        return DeviceRun(
            charge_kwh - discharge_kwh,
            {"charge_kwh": charge_kwh, "discharge_kwh": discharge_kwh, "soc_kwh": banded_kwh},
            ageing_eur=self._cycle_eur(np.append(self.start.soc_kwh, soc_kwh)) + calendar_eur,
        )

    @property
    def _rated_kwh(self) -> float:
        return self.settings.power_kw * self.period_hours

    def _check_power(self, charge_kwh: Array, discharge_kwh: Array) -> None:
        for name, energy_kwh in (("charge", charge_kwh), ("discharge", discharge_kwh)):
            check_at_most(-energy_kwh, 0, f"the {name} is below zero")
            check_at_most(energy_kwh, self._rated_kwh, f"the {name} exceeds the rated power")
        most_kwh = self.settings.most_charge_kw * self.period_hours
        check_at_most(charge_kwh, most_kwh, "the charge exceeds charge_kw")
        check_at_most(np.minimum(charge_kwh, discharge_kwh), 0, "charge and discharge overlap")

    def _check_energy(
        self, charge_kwh: Array, discharge_kwh: Array, before_kwh: Array, soc_kwh: Array
    ) -> None:
        floor_kwh, ceiling_kwh = self.bounds.floor_kwh, self.bounds.ceiling_kwh
        taper = self._taper_share
        room_kwh, stock_kwh = ceiling_kwh[:-1] - before_kwh, before_kwh - floor_kwh[:-1]
        check_at_most(soc_kwh, ceiling_kwh[1:], "the state of charge exceeds the capacity")
        check_at_most(-soc_kwh, -floor_kwh[1:], "the state of charge is below its minimum")
        check_at_most(charge_kwh, room_kwh * taper, "the charge exceeds the taper")
        check_at_most(discharge_kwh, stock_kwh * taper, "the discharge exceeds the taper")
        missing_kwh = np.zeros_like(soc_kwh)
        missing_kwh[-1] = self.bounds.final_kwh - soc_kwh[-1]
        check_at_most(missing_kwh, 0, "the state of charge ends below its target")

    def _cycle_eur(self, soc_kwh: Array) -> Array:
        stocks_kwh = self.settings.stocks_kwh(self.start, np.diff(self.settings.banded(soc_kwh)))
        stocks_kwh[:, 0] += np.maximum(soc_kwh - self.settings.capacity_kwh, 0)
        draws_kwh = np.maximum(-np.diff(stocks_kwh, axis=0), 0)
        return np.asarray(draws_kwh @ self._cycle_eur_kwh)
