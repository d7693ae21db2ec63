"""An electric car at its charger, through a series of charging sessions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import (
    TOLERANCE_KWH,
    ChargingSession,
    Columns,
    Detail,
    DeviceModel,
    DeviceRun,
    FlexibleLoad,
    Home,
    Shortfall,
    Trace,
    check_at_most,
)
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.ev.stay import Stay, stays_of
from flexmarket.optimisation.program import Expression, Indices, Mask, Program, Solution

_WASTE_KWH = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Car(FlexibleLoad):
    """A car at its charger, whose state is the AC energy that each session still needs.

    The program has one entry for each slot: a period of one session. Sessions may share a period.
    """

    name = "ev"
    title = "Cars"
    Table = Charger
    repairs_fractions = True
    result_columns: ClassVar = dict.fromkeys(("ev_kwh", "ev_due_kwh", "ev_short_kwh"), 0.0)
    shortfalls: ClassVar = {"ev_short_kwh": Shortfall("kWh", "charging")}
    figure: ClassVar = {
        "Car (kWh)": (Trace("ev_kwh", "Charging"), Trace("ev_due_kwh", "Still due", "state"))
    }

    settings: Charger
    sessions: tuple[ChargingSession, ...]
    """The sessions, each with the energy that it still needs. They may outlast the last period."""

    @classmethod
    def of_home(cls, settings: Charger, home: Home) -> Self:
        """Create the car, scaling each session's energy by the share of its stay inside the run."""
        periods, sessions = home.periods, []
        for arrival_h, departure_h, energy_kwh in home.sessions:
            first_h, last_h = max(arrival_h, 0.0), min(departure_h, periods * home.period_hours)
            if first_h < last_h:
                share = (last_h - first_h) / (departure_h - arrival_h)
                sessions.append(ChargingSession(first_h, last_h, energy_kwh * share))
        charger = Charger(**settings.model_dump(include=set(Charger.model_fields)))
        return cls._for_run(charger, home, sessions=tuple(sessions))

    def until(self, periods: int) -> Self:
        end_h = periods * self.period_hours
        sessions = tuple(each for each in self.sessions if each.arrival_h < end_h)
        return replace(super().until(periods), sessions=sessions)

    def after(self, run: DeviceRun) -> Self:
        passed_h = len(run.net_kwh) * self.period_hours
        due_kwh = max(float(run.columns["ev_due_kwh"][-1]), 0.0)
        sessions = tuple(
            ChargingSession(
                arrival - passed_h, left - passed_h, due_kwh if arrival < passed_h else kwh
            )
            for arrival, left, kwh in self.sessions
            if left > passed_h
        )
        return replace(super().after(run), sessions=sessions)

    def forecast(self, errors: Columns) -> Self:
        """Shift each future arrival and departure by the forecast error of its period."""

        def expected_h(event: str, time_h: float) -> float:
            period = int(time_h // self.period_hours)
            is_ahead = time_h > 0 and period < self.periods
            return max(time_h + float(errors[event][period]), 0.0) if is_ahead else time_h

        sessions, free_h = [], -np.inf
        for arrival_h, departure_h, energy_kwh in self.sessions:
            first_h = max(expected_h("arrival", arrival_h), free_h)
            shortest_h = min(departure_h - max(arrival_h, 0.0), self.period_hours)
            free_h = max(expected_h("departure", departure_h), max(first_h, 0.0) + shortest_h)
            sessions.append(ChargingSession(first_h, free_h, energy_kwh))
        return replace(self, sessions=tuple(sessions))

    def follow(self, planned: DeviceRun) -> Columns:
        """Charge to catch up with the plan's cumulative energy while the car is plugged in."""
        planned_kwh, first, steps = np.append(0.0, planned.net_kwh.cumsum()), 0, []
        for stay, later in zip(self._stays, (*self._stays[1:], None), strict=False):
            steps.append(stay.tracking(planned_kwh[stay.periods + 1] - planned_kwh[first]))
            if later is not None:
                first = int(stay.periods[-1] + later.periods[0] + 1) // 2
        return self._by_period(steps)

    def resting(self) -> Columns:
        """Charge as early as possible after each arrival."""
        return self._by_period([stay.earliest_kwh for stay in self._stays])

    @property
    def reserved_kwh(self) -> Array:
        return self.resting()["ev_kwh"]

    @property
    def wear_eur_kwh(self) -> float:
        return self.settings.wear_eur_kwh * self.settings.v2g

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        stays = [stay for device in devices for stay in device._stays]
        due_kwh = sum(stay.due_kwh for stay in stays)
        short = sum(stay.due_kwh - stay.earliest_kwh.sum() > TOLERANCE_KWH for stay in stays)
        sessions = f"{len(stays):,} charging sessions that are due {due_kwh:,.6g} kWh"
        return f"{super().describe(devices)}, with {sessions}; {short:,} cannot get it all"

    @cached_property
    def _stays(self) -> list[Stay]:
        return stays_of(self.sessions, self.period_hours, self.spare_kwh, self.settings)

    def _slots(self, name: str) -> Array:
        """Concatenate the array attribute `name` of all stays."""
        return np.concatenate([getattr(stay, name) for stay in self._stays])

    def _by_period(self, steps_kwh: Sequence[Array]) -> Columns:
        net_kwh = np.zeros(self.periods)
        for stay, kwh in zip(self._stays, steps_kwh, strict=True):
            net_kwh[stay.periods] += kwh
        return {"ev_kwh": net_kwh}

    @cached_property
    def _ceilings_kwh(self) -> list[Array]:
        """For each stay, the most energy that may still be needed after each period."""
        return [stay.ceiling_kwh(self.is_open_ended) for stay in self._stays]

    # The program

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        nothing = Expression.of(np.zeros(self.periods))
        if not self._stays:
            return DeviceModel(nothing, 0.0, 0.0, lambda _: self.resting())
        periods: Indices = self._slots("periods").astype(np.intp)
        most_kwh, given_kwh = self._slots("most_kwh"), self._slots("most_given_kwh")
        charge = program.variables("charge", len(periods), upper=most_kwh)
        discharge = Expression.of(np.zeros(len(periods)))
        if self.settings.v2g:
            discharge = program.variables("discharge", len(periods), upper=given_kwh)
        self._due_evolution(program, charge - discharge * self.settings.efficiency**-2)
        self._switches(program, charge, discharge, detail.exact[periods])
        cost_eur = charge * self._slots("delay_eur_kwh") + discharge * self.settings.wear_eur_kwh

        def wastes(solution: Solution) -> Mask:
            both_kwh = np.minimum(solution.value(charge), solution.value(discharge))
            return np.bincount(periods, both_kwh, self.periods) > _WASTE_KWH

        return DeviceModel(
            (charge - discharge).gathered(periods, self.periods),
            -np.bincount(periods, given_kwh, self.periods).astype(float),
            np.bincount(periods, most_kwh, self.periods).astype(float),
            partial(self._setpoints, charge - discharge),
            cost_eur.gathered(periods, self.periods),
            wastes=wastes,
        )

    def _due_evolution(self, program: Program, gain: Expression) -> None:
        """due_t = due_t−1 − charge + discharge/η², from the session's energy down to its target."""
        due = program.variables("due", len(gain), upper=np.concatenate(self._ceilings_kwh))
        goes_on, new_kwh = np.ones(len(gain)), np.zeros(len(gain))
        firsts = np.cumsum([0, *(len(stay.periods) for stay in self._stays[:-1])])
        goes_on[firsts], new_kwh[firsts] = 0.0, [stay.due_kwh for stay in self._stays]
        program.equal("due_evolution", due, due.previous(0.0) * goes_on + new_kwh - gain)

    def _switches(
        self, program: Program, charge: Expression, discharge: Expression, exact: Mask
    ) -> None:
        """Add binaries that forbid two directions at once, and any power below `min_power_kw`."""
        has_least, is_v2g = self.settings.min_power_kw > 0, self.settings.v2g
        switched = np.full(len(exact), True) if has_least else exact & is_v2g
        if not switched.any():
            return
        program, used = program.during(switched), []
        least_kwh, most_kwh = self._slots("least_kwh")[switched], self._slots("most_kwh")[switched]
        for name, flow in (("charge", charge), ("discharge", discharge))[: 1 + is_v2g]:
            used.append(on := program.binaries(f"{name}_on", len(most_kwh)))
            program.at_most(f"{name}_limit", flow[switched], on * most_kwh)
            program.at_least(f"{name}_least", flow[switched], on * least_kwh)
        if is_v2g:
            program.at_most("one_direction", used[0] + used[1], 1.0)

    def _setpoints(self, net: Expression, solution: Solution) -> Columns:
        ends = np.cumsum([len(stay.periods) for stay in self._stays])[:-1]
        parts = zip(
            self._stays, np.split(solution.value(net), ends), self._ceilings_kwh, strict=True
        )
        return self._by_period([stay.nearest(kwh, ceiling[-1]) for stay, kwh, ceiling in parts])

    # The replay

    def replay(self, setpoints: Columns) -> DeviceRun:
        """Simulate the charging. Where two sessions share a period, the earlier goes first."""
        net_kwh = setpoints["ev_kwh"]
        left_kwh = net_kwh.copy()
        due_kwh, short_kwh, delay_eur, under_kwh, over_kwh, late_kwh = np.zeros((6, self.periods))
        for stay, ceiling_kwh in zip(self._stays, self._ceilings_kwh, strict=True):
            periods, steps_kwh = stay.periods, stay.claim(left_kwh[stay.periods])
            left_kwh[periods] -= steps_kwh
            due_kwh[periods] = own_kwh = stay.due_after(steps_kwh)
            delay_eur[periods] += steps_kwh.clip(min=0) * stay.delay_eur_kwh
            moved_kwh = abs(steps_kwh)
            under_kwh[periods] += np.minimum(moved_kwh, stay.least_kwh - moved_kwh).clip(0)
            over_kwh[periods] += (-own_kwh).clip(min=0)
            late_kwh[periods] += (own_kwh - ceiling_kwh).clip(min=0)
            if not stay.later_hours:
                short_kwh[periods[-1]] += own_kwh[-1] * (own_kwh[-1] > TOLERANCE_KWH)
                due_kwh[periods[-1]] = 0.0
        check_at_most(np.abs(left_kwh), 0, "the car's energy exceeds what its charger can move")
        check_at_most(under_kwh, 0, "the car's power is below the least")
        check_at_most(over_kwh, 0, "the car gets more than it is due")
        check_at_most(late_kwh * (not self.is_open_ended), 0, "the car is behind its due")
        columns = {"ev_kwh": net_kwh, "ev_due_kwh": due_kwh.clip(min=0), "ev_short_kwh": short_kwh}
        return DeviceRun(net_kwh, columns, delay_eur, (-net_kwh).clip(min=0) * self.wear_eur_kwh)
