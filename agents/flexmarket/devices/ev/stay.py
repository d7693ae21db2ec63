"""The charging limits and energy needs of one charging session, in the periods of a plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import ChargingSession
from flexmarket.devices.ev.settings import Charger
from flexmarket.optimisation.program import Indices, Mask

_NOISE_KWH = 1e-7
_NOISE_H = 1e-9

Intervals: TypeAlias = list[tuple[float, float]]
"""A set of energies, as disjoint closed intervals in rising order."""


@dataclass(frozen=True, eq=False)
class Stay:
    """One charging session within a plan. Arrays have a value for each period plugged in."""

    charger: Charger
    due_kwh: float
    periods: Indices
    plugged_hours: Array
    waited_hours: Array
    """The time from the car's arrival to each period's start."""
    spare_kwh: Array
    """The connection capacity that is guaranteed to the session in each period."""
    is_shared: Mask
    """Whether another session has a part of the period."""
    beyond_hours: Array
    """The plugged hours of each period after the plan's end."""

    @property
    def later_hours(self) -> float:
        return float(self.beyond_hours.sum())

    @cached_property
    def most_kwh(self) -> Array:
        return self.charger.power_kw * self.plugged_hours

    @cached_property
    def least_kwh(self) -> Array:
        return self.charger.min_power_kw * self.plugged_hours

    @cached_property
    def most_given_kwh(self) -> Array:
        """The discharge limit in each period: 0 without V2G, or where sessions share a period."""
        return self.most_kwh * (self.charger.v2g & ~self.is_shared)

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
        steps = _Steps(self.charger.min_power_kw * hours, most_kwh)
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
            later_kwh = charger.power_kw * later_hours
        ceiling_kwh[-1] = min(ceiling_kwh[-1], later_kwh)
        return np.asarray(np.maximum(ceiling_kwh, self.due_after(self.earliest_kwh)))

    def claim(self, offered_kwh: Array) -> Array:
        """Return this session's part of the charger's energy `offered_kwh` in each period.

        In a last period shared with the next session, it takes only what it still needs.
        """
        steps_kwh = offered_kwh.clip(-self.most_given_kwh, self.most_kwh)
        if self.is_shared[-1]:
            due_kwh = self.due_after(steps_kwh)[-1] + steps_kwh[-1]
            steps_kwh[-1] = min(steps_kwh[-1], max(due_kwh, 0.0))
            steps_kwh[-1] *= steps_kwh[-1] >= self.least_kwh[-1] - _NOISE_KWH
        return steps_kwh

    def nearest(self, wanted_kwh: Array, ceiling_kwh: float) -> Array:
        """Return feasible energies near `wanted_kwh` that leave at most `ceiling_kwh` uncharged."""
        size_kwh = np.abs(wanted_kwh)
        if ((size_kwh < _NOISE_KWH) | (size_kwh > self.least_kwh - _NOISE_KWH)).all():
            steps_kwh = wanted_kwh.clip(-self.most_given_kwh, self.most_kwh)
            return np.where(size_kwh < _NOISE_KWH, 0.0, steps_kwh)
        total_kwh = max(self.due_kwh - ceiling_kwh, 0.0)
        fitting_kwh = self._steps.largest(min(max(wanted_kwh.sum(), total_kwh), self.due_kwh))
        if fitting_kwh < total_kwh - _NOISE_KWH:
            fitting_kwh = self._steps.largest(self.due_kwh)
        return self._steps.nearest(wanted_kwh.cumsum(), fitting_kwh)

    def tracking(self, planned_kwh: Array) -> Array:
        """Return feasible energies per period whose cumulative sum tracks `planned_kwh`."""
        charger, steps_kwh = self.charger, np.zeros(len(self.periods))
        done_kwh, due_kwh = 0.0, self.due_kwh
        for slot, goal_kwh in enumerate(planned_kwh):
            stock_kwh = max(self._due_at_floor_kwh - due_kwh, 0.0) * charger.efficiency**2
            lowest_kwh = -min(self.most_given_kwh[slot], stock_kwh)
            kwh = min(max(goal_kwh - done_kwh, lowest_kwh), self.most_kwh[slot], due_kwh)
            if abs(kwh) > max(self.least_kwh[slot] - _NOISE_KWH, _NOISE_KWH):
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
        return _Steps(self.least_kwh, self.most_kwh)


def stays_of(
    sessions: Sequence[ChargingSession], period_hours: float, spare_kwh: Array, charger: Charger
) -> list[Stay]:
    """Return a Stay for each session that overlaps a plan of `len(spare_kwh)` periods."""
    periods, spans = len(spare_kwh), []
    all_hours, cars = np.zeros((2, periods))
    for session in sessions:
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
            spans.append((session, span[inside], hours[inside], hours[beyond]))
            all_hours[span[inside]] += hours[inside]
            cars[span[inside]] += 1
    return [
        Stay(
            charger,
            session.energy_kwh,
            span,
            hours,
            waited_hours=(span * period_hours - session.arrival_h).clip(min=0),
            spare_kwh=spare_kwh[span].clip(min=0) * hours / all_hours[span],
            is_shared=cars[span] > 1,
            beyond_hours=beyond_hours,
        )
        for session, span, hours, beyond_hours in spans
    ]


class _Steps:
    """The totals reachable if each period's energy is zero or between a minimum and a maximum."""

    def __init__(self, least_kwh: Array, most_kwh: Array) -> None:
        pairs = zip(least_kwh.tolist(), most_kwh.tolist(), strict=True)
        self._choices = [[(0.0, 0.0), *[(low, high)] * (low <= high)] for low, high in pairs]
        #: What the steps from each one on can add up to.
        self._sums: list[Intervals] = [[(0.0, 0.0)]]
        for choices in reversed(self._choices):
            sums = [(a + low, b + high) for a, b in self._sums[0] for low, high in choices]
            self._sums.insert(0, _merged(sums))

    def largest(self, limit_kwh: float) -> float:
        """Return the largest reachable total that is at most `limit_kwh`."""
        return max(min(b, limit_kwh) for a, b in self._sums[0] if a <= limit_kwh + _NOISE_KWH)

    def nearest(self, running_kwh: Array, total_kwh: float) -> Array:
        """Return energies that sum to `total_kwh`, with cumulative sums near `running_kwh`."""
        steps_kwh, done_kwh = [], 0.0
        for choices, sums, goal_kwh in zip(self._choices, self._sums[1:], running_kwh, strict=True):
            left_kwh = total_kwh - done_kwh
            wish_kwh = min(goal_kwh - done_kwh, left_kwh)
            options_kwh = [
                min(max(wish_kwh, low, left_kwh - b), high, max(left_kwh - a, low))
                for low, high in choices
                for a, b in sums
                if max(low, left_kwh - b) <= min(high, left_kwh - a) + 2 * _NOISE_KWH
            ]
            distances_kwh = [abs(kwh - wish_kwh) for kwh in options_kwh]
            steps_kwh.append(options_kwh[distances_kwh.index(min(distances_kwh))])
            done_kwh += steps_kwh[-1]
        return np.array(steps_kwh)


def _merged(intervals: Intervals) -> Intervals:
    merged: Intervals = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1] + _NOISE_KWH / 100:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return merged
