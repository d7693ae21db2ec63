"""The charging limits and energy needs of one charging session, in the periods of a plan."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import TOLERANCE_KWH, ChargingSession
from flexmarket.devices.ev.settings import Charger
from flexmarket.optimisation.program import Indices, Mask

_NOISE_KWH = 1e-7
_NOISE_H = 1e-9
_PLAY_KWH = 2e-6
"""The slack added to a limit that only one schedule can meet, to allow for a solver's rounding."""

Intervals: TypeAlias = list[tuple[float, float]]
"""A set of energies, as disjoint closed intervals in rising order."""


@dataclass(frozen=True, eq=False)
class Stay:
    """One charging session within a plan. Arrays have a value for each period plugged in."""

    charger: Charger
    session: int
    """The session's index among the home's sessions."""
    car: int
    due_kwh: float
    periods: Indices
    plugged_hours: Array
    waited_hours: Array
    """The time from the car's arrival to each period's start."""
    spare_kwh: Array
    """The connection capacity that is guaranteed to the session in each period."""
    turns: Indices
    """The number of the car's earlier sessions that have a part of the period."""
    may_give: Mask
    """False where V2G is ruled out: the car has another session in the period, or has stopped."""
    beyond_hours: Array
    """The plugged hours of each period after the plan's end."""

    @property
    def later_hours(self) -> float:
        return float(self.beyond_hours.sum())

    @property
    def later_kwh(self) -> float:
        """The most energy that the charger can give after the plan's end."""
        return self.charger.power_kw * self.later_hours

    @cached_property
    def most_kwh(self) -> Array:
        return self.charger.power_kw * self.plugged_hours

    @cached_property
    def least_kwh(self) -> Array:
        return self.charger.min_power_kw * self.plugged_hours

    @cached_property
    def most_given_kwh(self) -> Array:
        """The discharge limit in each period; 0 without V2G."""
        return self.most_kwh * (self.charger.v2g & self.may_give)

    @cached_property
    def delay_eur_kwh(self) -> Array:
        return self.charger.delay_eur_kwh_h * self.waited_hours

    @cached_property
    def earliest_kwh(self) -> Array:
        """The energy charged in each period if the car charges as early as possible."""
        if not self.charger.min_power_kw:
            free_kwh = np.minimum(self.most_kwh, self.spare_kwh)
            before_kwh = np.append(0.0, free_kwh[:-1].cumsum())
            return np.asarray((self.due_kwh - before_kwh).clip(0, free_kwh))
        hours = np.append(self.plugged_hours, self.beyond_hours)
        most_kwh = self.charger.power_kw * hours
        most_kwh[: len(self.periods)] = np.minimum(self.most_kwh, self.spare_kwh)
        steps = _Steps(self.charger.min_power_kw * hours, most_kwh, self.due_kwh)
        total_kwh = steps.largest(self.due_kwh)
        return steps.nearest(np.full(len(hours), np.inf), total_kwh)[: len(self.periods)]

    def due_after(self, steps_kwh: Array) -> Array:
        """Return the energy still needed after each period, if the car charges `steps_kwh`."""
        return np.asarray(self.due_kwh - self._gain_kwh(steps_kwh).cumsum())

    def ceiling_kwh(self, is_open_ended: bool) -> Array:
        """Return the most energy that may still be needed after each period.

        A stay that outlasts the plan must get a proportional share of its energy within the plan.
        If `is_open_ended`, all that can be charged later may be left. The limits are relaxed where
        even the earliest charging misses them.
        """
        charger, later_hours = self.charger, self.later_hours
        ceiling_kwh = np.full(
            len(self.periods), self._due_at_floor_kwh if charger.v2g else self.due_kwh
        )
        later_kwh = self.due_kwh * later_hours / (later_hours + self.plugged_hours.sum())
        if is_open_ended:
            later_kwh = self.later_kwh
        ceiling_kwh[-1] = min(ceiling_kwh[-1], later_kwh)
        reach_kwh = self.due_after(self.earliest_kwh)
        if reach_kwh[-1] > ceiling_kwh[-1] + _NOISE_KWH and (self.spare_kwh < self.most_kwh).any():
            reach_kwh[-1] = min(reach_kwh[-1] + _PLAY_KWH, self.due_kwh)
        return np.asarray(np.maximum(ceiling_kwh, reach_kwh))

    @property
    def unlimited(self) -> Self:
        """The stay as it would be if the connection always allowed the charger's full power."""
        return replace(self, spare_kwh=self.most_kwh)

    def under_least_kwh(self, steps_kwh: Array) -> Array:
        """Return how far each period's energy is from being either zero or at least `least_kwh`.

        A charger stops when the car is full, so a last flow that completes the session is exempt.
        """
        moved_kwh = np.abs(steps_kwh)
        under_kwh = np.minimum(moved_kwh, self.least_kwh - moved_kwh).clip(min=0)
        if (last := self.cut_short(steps_kwh)) is not None:
            under_kwh[last] = 0.0
        return np.asarray(under_kwh)

    def cut_short(self, steps_kwh: Array) -> int | None:
        """Return the index of the last flow if that fills the car with less than `least_kwh`."""
        if not self.charger.min_power_kw:
            return None
        for last in np.flatnonzero(np.abs(steps_kwh) > TOLERANCE_KWH)[-1:]:
            is_full = self.due_after(steps_kwh)[last] <= 2 * TOLERANCE_KWH
            if is_full and 0 < steps_kwh[last] < self.least_kwh[last] - _NOISE_KWH:
                return int(last)
        return None

    def nearest(self, wanted_kwh: Array, ceiling_kwh: float) -> Array:
        """Return feasible energies near `wanted_kwh` that leave at most `ceiling_kwh` uncharged."""
        size_kwh = np.abs(wanted_kwh)
        if not self.charger.min_power_kw or self.under_least_kwh(wanted_kwh).max() < _NOISE_KWH:
            steps_kwh = wanted_kwh.clip(-self.most_given_kwh, self.most_kwh)
            return np.where(size_kwh < _NOISE_KWH, 0.0, steps_kwh)
        total_kwh = max(self.due_kwh - ceiling_kwh, 0.0)
        fitting_kwh = self._steps.largest(min(max(wanted_kwh.sum(), total_kwh), self.due_kwh))
        if fitting_kwh < total_kwh - _NOISE_KWH:
            fitting_kwh = self._steps.largest(self.due_kwh)
        return self._steps.nearest(wanted_kwh.cumsum(), fitting_kwh)

    def tracking(self, planned_kwh: Array) -> Array:
        """Return feasible energies per period whose cumulative sum tracks `planned_kwh`.

        A charge below the least power waits, unless it fills the car or cannot be made up later.
        """
        charger, steps_kwh = self.charger, np.zeros(len(self.periods))
        done_kwh, due_kwh = 0.0, self.due_kwh
        later_kwh = self.later_kwh + self.most_kwh.sum() - self.most_kwh.cumsum()
        for slot, goal_kwh in enumerate(planned_kwh):
            stock_kwh = max(self._due_at_floor_kwh - due_kwh, 0.0) * charger.efficiency**2
            lowest_kwh, least_kwh = -min(self.most_given_kwh[slot], stock_kwh), self.least_kwh[slot]
            kwh = min(max(goal_kwh - done_kwh, lowest_kwh), self.most_kwh[slot], due_kwh)
            if abs(kwh) <= _NOISE_KWH:
                continue
            if abs(kwh) <= least_kwh - _NOISE_KWH:
                fills = kwh >= due_kwh - TOLERANCE_KWH
                if kwh < 0 or not (fills or due_kwh > later_kwh[slot] + TOLERANCE_KWH):
                    continue
                if due_kwh < least_kwh:
                    steps_kwh[slot] = due_kwh
                    break
                kwh = least_kwh
            steps_kwh[slot] = kwh
            done_kwh, due_kwh = done_kwh + kwh, due_kwh - float(self._gain_kwh(kwh))
        return steps_kwh

    def _gain_kwh(self, steps_kwh: Array | float) -> Array:
        """Return how much each flow lowers the energy needed. A discharge raises it by kWh / η²."""
        return np.where(steps_kwh < 0, steps_kwh / self.charger.efficiency**2, steps_kwh)

    @property
    def _due_at_floor_kwh(self) -> float:
        """The AC energy that the car needs when it has discharged to `min_soc_kwh`."""
        return (self.charger.capacity_kwh - self.charger.min_soc_kwh) / self.charger.efficiency

    @cached_property
    def _steps(self) -> "_Steps":
        return _Steps(self.least_kwh, self.most_kwh, self.due_kwh)


def stays_of(
    sessions: Sequence[tuple[ChargingSession, int]],
    period_hours: float,
    spare_kwh: Array,
    charger: Charger,
    stopped: Collection[int],
) -> list[Stay]:
    """Return a Stay for each session that overlaps a plan of `len(spare_kwh)` periods.

    Args:
        sessions: Each session with the number of its car, in order of arrival.
        period_hours: The length of a period.
        spare_kwh: The connection's spare capacity. Each stay gets all of it.
        charger: The settings of each car's charger.
        stopped: The indices of the sessions whose charger has stopped for good.
    """
    periods, spans = len(spare_kwh), []
    counts: dict[int, Indices] = defaultdict(lambda: np.zeros(periods, dtype=np.intp))
    for index, (session, car) in enumerate(sessions):
        first = max(int(session.arrival_h // period_hours), 0)
        span = np.arange(first, np.ceil(session.departure_h / period_hours), dtype=np.intp)
        starts_h = span * period_hours
        hours = np.minimum(starts_h + period_hours, session.departure_h)
        hours -= np.maximum(starts_h, session.arrival_h)
        inside, beyond = (
            (hours > _NOISE_H) & (span < periods),
            (hours > _NOISE_H) & (span >= periods),
        )
        if inside.any():
            span = span[inside]
            spans.append(
                (index, session, car, span, hours[inside], counts[car][span], hours[beyond])
            )
            counts[car][span] += 1
    return [
        Stay(
            charger,
            index,
            car,
            session.energy_kwh,
            span,
            hours,
            waited_hours=(span * period_hours - session.arrival_h).clip(min=0),
            spare_kwh=spare_kwh[span].clip(min=0),
            turns=turns,
            may_give=(counts[car][span] == 1) & (index not in stopped),
            beyond_hours=beyond_hours,
        )
        for index, session, car, span, hours, turns, beyond_hours in spans
    ]


class _Steps:
    """The totals reachable if each period's energy is zero or between a minimum and a maximum.

    The step that brings the total to `full_kwh` may be below its minimum.
    """

    def __init__(self, least_kwh: Array, most_kwh: Array, full_kwh: float) -> None:
        self._most_kwh, self._full_kwh = most_kwh.tolist(), full_kwh
        self._choices = [
            [(0.0, 0.0), *[(min(low, high), high)] * (low <= high + _NOISE_KWH / 2)]
            for low, high in zip(least_kwh.tolist(), self._most_kwh, strict=True)
        ]

    def largest(self, limit_kwh: float) -> float:
        """Return the largest reachable total that is at most `limit_kwh`, itself ≤ `full_kwh`."""
        full_kwh = self._full_kwh
        if limit_kwh >= full_kwh - _NOISE_KWH and any(
            a - _NOISE_KWH <= full_kwh <= b + _NOISE_KWH for a, b in self._filling_sums[0]
        ):
            return full_kwh
        return max(min(b, limit_kwh) for a, b in self._plain_sums[0] if a <= limit_kwh + _NOISE_KWH)

    def nearest(self, running_kwh: Array, total_kwh: float) -> Array:
        """Return energies that sum to `total_kwh`, with cumulative sums near `running_kwh`."""
        steps_kwh, done_kwh, fills = [], 0.0, total_kwh >= self._full_kwh
        later = (self._filling_sums if fills else self._plain_sums)[1:]
        for choices, most_kwh, sums, goal_kwh in zip(
            self._choices, self._most_kwh, later, running_kwh, strict=True
        ):
            left_kwh = total_kwh - done_kwh
            wish_kwh = min(goal_kwh - done_kwh, left_kwh)
            options_kwh = [
                min(max(wish_kwh, low, left_kwh - b), high, max(left_kwh - a, low))
                for low, high in choices
                for a, b in sums
                if max(low, left_kwh - b) <= min(high, left_kwh - a) + 2 * _NOISE_KWH
            ]
            if fills and left_kwh <= most_kwh + 2 * _NOISE_KWH:
                options_kwh.append(min(max(left_kwh, 0.0), most_kwh))
            distances_kwh = [abs(kwh - wish_kwh) for kwh in options_kwh]
            steps_kwh.append(options_kwh[distances_kwh.index(min(distances_kwh))])
            done_kwh += steps_kwh[-1]
        return np.array(steps_kwh)

    @cached_property
    def _plain_sums(self) -> list[Intervals]:
        return self._sums(fills=False)

    @cached_property
    def _filling_sums(self) -> list[Intervals]:
        return self._sums(fills=True)

    def _sums(self, fills: bool) -> list[Intervals]:
        """Return what the steps from each one on can add up to; if `fills`, with any last step."""
        found: list[Intervals] = [[(0.0, 0.0)]]
        for choices, most_kwh in zip(self._choices[::-1], self._most_kwh[::-1], strict=True):
            sums = [(a + low, b + high) for a, b in found[-1] for low, high in choices]
            found.append(_merged(sums + [(0.0, most_kwh)] * fills))
        return found[::-1]


def _merged(intervals: Intervals) -> Intervals:
    merged: Intervals = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1] + _NOISE_KWH / 100:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return merged
