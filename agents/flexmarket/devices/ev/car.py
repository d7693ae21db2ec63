"""A home's electric cars, each at its own charger, through a series of charging sessions."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, takewhile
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
    Weight,
    check_at_most,
)
from flexmarket.devices.ev.model import add_elastic_stays, add_stays, by_stay, last_slots, slots
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.ev.sharing import shared_out
from flexmarket.devices.ev.stay import Stay, stays_of
from flexmarket.optimisation.program import Expression, Indices, Mask, Program, Solution

_WASTE_KWH = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Car(FlexibleLoad):
    """A home's cars, whose state is the AC energy that each session still needs.

    The setpoint `ev_kwh` is the total of all sessions. Where sessions can share a period, further
    setpoints tell them apart. A session's lane in a period is its car + `car_count` × the number of
    that car's earlier sessions in the period. Lane n has the column `ev_lane{n}_kwh`, except that
    lane 0 has the rest of the total.
    """

    name = "ev"
    title = "Cars"
    Table = Charger
    repairs_fractions = True
    service_rank = 1
    result_columns: ClassVar = dict.fromkeys(("ev_kwh", "ev_due_kwh", "ev_short_kwh"), 0.0)
    shortfalls: ClassVar = {"ev_short_kwh": Shortfall("kWh", "charging")}
    figure: ClassVar = {
        "Car (kWh)": (Trace("ev_kwh", "Charging"), Trace("ev_due_kwh", "Still due", "state"))
    }

    settings: Charger
    sessions: tuple[ChargingSession, ...]
    """The sessions in order of arrival, each with the energy that it still needs.

    They may outlast the last period. Their times count from `passed` periods before the first.
    """
    cars: tuple[int, ...] = ()
    """The number of each session's car, from 0; empty if the home has one car."""
    car_count: int = 1
    lanes: int = 1
    """The number of lanes in the whole run, so that each plan has the same columns."""
    passed: int = 0
    """The periods carried out so far. Counting them saves rewriting all sessions at each step."""
    stopped: tuple[int, ...] = ()
    """The indices of the sessions that a period below the least power has completed."""

    @classmethod
    def of_home(cls, settings: Charger, home: Home) -> Self:
        """Create the cars, scaling each session's energy by the share of its stay in the run."""
        end_h, sessions = home.periods * home.period_hours, []
        for (arrival_h, departure_h, energy_kwh), car in _paired(home.sessions, home.cars):
            first_h, last_h = max(arrival_h, 0.0), min(departure_h, end_h)
            if first_h < last_h:
                share = (last_h - first_h) / (departure_h - arrival_h)
                sessions.append((ChargingSession(first_h, last_h, energy_kwh * share), car))
        charger = Charger(**settings.model_dump(include=set(Charger.model_fields)))
        car_count = max(home.cars, default=0) + 1
        device = cls._for_run(charger, home, sessions=(), car_count=car_count)._with(sessions)
        unconnected = replace(device, spare_kwh=np.zeros(home.periods))
        return replace(device, lanes=unconnected._lane_count)

    def until(self, periods: int) -> Self:
        return super().until(periods)._with(self._from_now(self._arrivals_within(periods)))

    def after(self, run: DeviceRun) -> Self:
        passed = len(run.net_kwh)
        begun, done = self._arrivals_within(passed), self.until(passed)
        present, stopped = dict(enumerate(self.sessions[:begun])), set(self.stopped)
        for stay, steps_kwh in zip(done._alone, done._steps_kwh(run.columns), strict=True):
            due_kwh = max(float(stay.due_after(steps_kwh)[-1]), 0.0)
            present[stay.session] = present[stay.session]._replace(energy_kwh=due_kwh)
            if self.settings.v2g and stay.cut_short(steps_kwh) is not None:
                stopped.add(stay.session)
            if not stay.later_hours:
                del present[stay.session]
        now_h = (self.passed + passed) * self.period_hours
        kept = [index for index, session in present.items() if session.departure_h > now_h]
        return replace(
            super().after(run),
            sessions=tuple(present[index] for index in kept) + self.sessions[begun:],
            cars=self.cars and tuple(self.cars[index] for index in kept) + self.cars[begun:],
            passed=self.passed + passed,
            stopped=tuple(new for new, index in enumerate(kept) if index in stopped),
        )

    def forecast(self, errors: Columns) -> Self:
        """Shift each future arrival and departure by the forecast error of its period."""

        def expected_h(event: str, time_h: float) -> float:
            period = int(time_h // self.period_hours)
            is_ahead = time_h > 0 and period < self.periods
            return max(time_h + float(errors[event][period]), 0.0) if is_ahead else time_h

        sessions, free_h = [], defaultdict[int, float](lambda: -np.inf)
        for (arrival_h, departure_h, energy_kwh), car in self._from_now():
            first_h = max(expected_h("arrival", arrival_h), free_h[car])
            shortest_h = min(departure_h - max(arrival_h, 0.0), self.period_hours)
            free_h[car] = max(expected_h("departure", departure_h), max(first_h, 0.0) + shortest_h)
            sessions.append((ChargingSession(first_h, free_h[car], energy_kwh), car))
        return self._with(sessions)

    def catching_up(self, planned: DeviceRun, behind: Columns) -> DeviceRun:
        """Add what each car that is plugged in has missed in its stay to the first period."""
        lanes_kwh, behind_kwh = (_lanes_kwh(c, self._lane_count) for c in (planned.columns, behind))
        for stay in self._alone:
            past = math.ceil(round(stay.waited_hours[0] / self.period_hours, 9))
            if past and not stay.periods[0]:
                lanes_kwh[stay.car, 0] += behind_kwh[stay.car :: self.car_count, -past:].sum()
        return replace(planned, columns=_as_columns(lanes_kwh))

    def follow(self, planned: DeviceRun) -> Columns:
        """Charge each car to catch up with its planned cumulative energy while it is plugged in."""
        lanes_kwh, steps = _lanes_kwh(planned.columns), {}
        for car in {stay.car for stay in self._alone}:
            own = [stay for stay in self._alone if stay.car == car]
            planned_kwh = np.append(0.0, lanes_kwh[car :: self.car_count].sum(axis=0).cumsum())
            first = 0
            for stay, later in zip(own, (*own[1:], None), strict=True):
                steps[stay] = stay.tracking(planned_kwh[stay.periods + 1] - planned_kwh[first])
                if later is not None:
                    first = int(stay.periods[-1] + later.periods[0] + 1) // 2
        return self._by_period([steps[stay] for stay in self._alone])

    def resting(self) -> Columns:
        """Charge as early as possible after each arrival."""
        return self._by_period([stay.earliest_kwh for stay in self._stays])

    @property
    def reserved_kwh(self) -> Array:
        return self.resting()["ev_kwh"]

    @property
    def is_rationed(self) -> bool:
        return any(
            ceiling_kwh[-1] > stay.unlimited.ceiling_kwh(self.is_open_ended)[-1] + TOLERANCE_KWH
            for stay, ceiling_kwh in zip(self._stays, self._ceilings_kwh, strict=True)
            if (stay.spare_kwh < stay.most_kwh).any()
        )

    @property
    def wear_eur_kwh(self) -> float:
        return self.settings.wear_eur_kwh * self.settings.v2g

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        stays = [stay for device in devices for stay in device._alone]
        due_kwh = sum(stay.due_kwh for stay in stays)
        short = sum(stay.due_kwh - stay.most_kwh.sum() > TOLERANCE_KWH for stay in stays)
        sessions = f"{len(stays):,} charging sessions that are due {due_kwh:,.6g} kWh"
        return f"{super().describe(devices)}, with {sessions}; {short:,} are too short for that"

    # The sessions

    def _arrivals_within(self, periods: int) -> int:
        """Return the number of sessions that begin before the end of the next `periods` periods."""
        end_h = (self.passed + periods) * self.period_hours
        return bisect_left(self.sessions, end_h, key=lambda session: session.arrival_h)

    def _from_now(self, first: int | None = None) -> list[tuple[ChargingSession, int]]:
        """Return the `first` sessions, or all, with their cars and timed from the first period."""
        now_h = self.passed * self.period_hours
        return [
            (ChargingSession(arrival_h - now_h, departure_h - now_h, kwh), car)
            for (arrival_h, departure_h, kwh), car in _paired(
                self.sessions[:first], self.cars[:first]
            )
        ]

    def _with(self, sessions: Sequence[tuple[ChargingSession, int]]) -> Self:
        """Return a copy with these sessions and their cars, timed from the first period."""
        in_order = sorted(sessions, key=lambda pair: pair[0].arrival_h)
        cars = tuple(car for _, car in in_order) if self.car_count > 1 else ()
        return replace(self, sessions=tuple(each for each, _ in in_order), cars=cars, passed=0)

    @cached_property
    def _alone(self) -> list[Stay]:
        """The stays, each as if it had the connection to itself."""
        return stays_of(
            self._from_now(), self.period_hours, self.spare_kwh, self.settings, self.stopped
        )

    @cached_property
    def _stays(self) -> list[Stay]:
        """The stays, each with its share of the connection."""
        return shared_out(self._alone)

    @cached_property
    def _lanes(self) -> list[Indices]:
        """For each stay, its lane in each of its periods."""
        return [stay.car + self.car_count * stay.turns for stay in self._alone]

    @cached_property
    def _lane_count(self) -> int:
        return max([self.lanes, *(int(lanes.max()) + 1 for lanes in self._lanes)])

    def _by_period(self, steps_kwh: Sequence[Array]) -> Columns:
        """Convert each stay's energies to setpoints."""
        lanes_kwh = np.zeros((self._lane_count, self.periods))
        for stay, lanes, kwh in zip(self._alone, self._lanes, steps_kwh, strict=True):
            lanes_kwh[lanes, stay.periods] = kwh
        return _as_columns(lanes_kwh)

    def _steps_kwh(self, setpoints: Columns) -> list[Array]:
        """Convert setpoints to each stay's energies."""
        lanes_kwh = _lanes_kwh(setpoints, self._lane_count)
        pairs = zip(self._alone, self._lanes, strict=True)
        return [lanes_kwh[lanes, stay.periods] for stay, lanes in pairs]

    @cached_property
    def _ceilings_kwh(self) -> list[Array]:
        """For each stay, the most energy that may still be needed after each period."""
        return [stay.ceiling_kwh(self.is_open_ended) for stay in self._stays]

    # The program

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        nothing = Expression.of(np.zeros(self.periods))
        if not self._stays:
            return DeviceModel(nothing, 0.0, 0.0, lambda _: self.resting())
        stays = self._stays
        periods: Indices = slots(stays, "periods").astype(np.intp)
        most_kwh, given_kwh = slots(stays, "most_kwh"), slots(stays, "most_given_kwh")
        ceiling_kwh = np.concatenate(self._ceilings_kwh)
        charge, discharge, _ = add_stays(program, stays, ceiling_kwh, detail.exact[periods])
        cost_eur = charge * slots(stays, "delay_eur_kwh") + discharge * self.settings.wear_eur_kwh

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

    def add_elastic(self, program: Program, detail: Detail) -> DeviceModel:
        if not (stays := [stay.unlimited for stay in self._alone]):
            return self.add_to(program, detail)
        periods, lasts = slots(stays, "periods").astype(np.intp), last_slots(stays)
        (charge, _, due), lost = add_elastic_stays(program, stays)
        behind = program.variables("behind", len(stays))
        goals_kwh = np.array([stay.ceiling_kwh(self.is_open_ended)[-1] for stay in stays])
        program.at_least("share", behind, due[lasts] - goals_kwh)
        shortfall = lost * Weight.CHARGING + behind * Weight.SHARE

        def setpoints(solution: Solution) -> Columns:
            parts = zip(stays, by_stay(stays, solution.value(charge).clip(min=0)), strict=True)
            return self._by_period([s.nearest(kwh, s.due_kwh - kwh.sum()) for s, kwh in parts])

        most_kwh = np.bincount(periods, slots(stays, "most_kwh"), self.periods).astype(float)
        net, cost = (
            charge.gathered(periods, self.periods),
            shortfall.gathered(periods[lasts], self.periods),
        )
        return DeviceModel(net, 0.0, most_kwh, setpoints, cost)

    def _setpoints(self, net: Expression, solution: Solution) -> Columns:
        wanted_kwh = by_stay(self._stays, solution.value(net))
        parts = zip(self._stays, wanted_kwh, self._ceilings_kwh, strict=True)
        return self._by_period([stay.nearest(kwh, ceiling[-1]) for stay, kwh, ceiling in parts])

    # The replay

    def replay(self, setpoints: Columns) -> DeviceRun:
        """Simulate the charging. What a car lacks on leaving includes what V2G took out of it."""
        net_kwh, wanted_kwh = setpoints["ev_kwh"], self._steps_kwh(setpoints)
        due_kwh, short_kwh, given_kwh, delay_eur = np.zeros((4, self.periods))
        beyond_kwh, under_kwh, over_kwh, late_kwh = np.zeros((4, self.periods))
        for stay, kwh, ceiling_kwh in zip(self._stays, wanted_kwh, self._ceilings_kwh, strict=True):
            periods, own_kwh = stay.periods, stay.due_after(kwh)
            delay_eur[periods] += kwh.clip(min=0) * stay.delay_eur_kwh
            given_kwh[periods] -= kwh.clip(max=0)
            beyond_kwh[periods] += abs(kwh - kwh.clip(-stay.most_given_kwh, stay.most_kwh))
            if self.settings.min_power_kw:
                under_kwh[periods] += stay.under_least_kwh(kwh)
            over_kwh[periods] += (-own_kwh).clip(min=0)
            late_kwh[periods] += (own_kwh - ceiling_kwh).clip(min=0)
            if not stay.later_hours:
                short_kwh[periods[-1]] += own_kwh[-1] * (own_kwh[-1] > TOLERANCE_KWH)
                own_kwh[-1] = 0.0
            due_kwh[periods] += own_kwh.clip(min=0)
        columns = self._by_period(wanted_kwh)
        beyond_kwh += abs(net_kwh - columns["ev_kwh"])
        check_at_most(beyond_kwh, 0, "the car's energy exceeds what its charger can move")
        check_at_most(under_kwh, 0, "the car's power is below the least")
        check_at_most(over_kwh, 0, "the car gets more than it is due")
        check_at_most(late_kwh * (not self.is_open_ended), 0, "the car is behind its due")
        columns = {**columns, "ev_kwh": net_kwh, "ev_due_kwh": due_kwh, "ev_short_kwh": short_kwh}
        return DeviceRun(net_kwh, columns, delay_eur, given_kwh * self.wear_eur_kwh)


def _paired(
    sessions: Sequence[ChargingSession], cars: Sequence[int]
) -> list[tuple[ChargingSession, int]]:
    """Pair each session with its car, which is car 0 if `cars` is empty."""
    return list(zip(sessions, cars or [0] * len(sessions), strict=True))


def _lane_column(lane: int) -> str:
    return f"ev_lane{lane}_kwh"


def _as_columns(lanes_kwh: Array) -> Columns:
    """Convert the energy of each lane in each period to setpoints."""
    further = {_lane_column(lane): lanes_kwh[lane] for lane in range(1, len(lanes_kwh))}
    return {"ev_kwh": lanes_kwh.sum(axis=0), **further}


def _lanes_kwh(setpoints: Columns, least: int = 1) -> Array:
    """Return the energy of each lane in each period, padded with zeros to `least` lanes."""
    names = list(takewhile(setpoints.__contains__, map(_lane_column, count(1))))
    lanes_kwh = np.zeros((max(len(names) + 1, least), len(setpoints["ev_kwh"])))
    for lane, name in enumerate(names, start=1):
        lanes_kwh[lane] = setpoints[name]
    lanes_kwh[0] = setpoints["ev_kwh"] - lanes_kwh.sum(axis=0)
    return lanes_kwh
