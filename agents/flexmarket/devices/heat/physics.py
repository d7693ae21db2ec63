"""Simulate a heat store's temperature, and find the comfort limits that its heater can keep."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from flexmarket.base import Array

_PLAY_K = 5e-7
"""The slack added to a limit that only one schedule can meet, to allow for a solver's rounding."""
_NOISE_KWH = 1e-9


class Comfort(NamedTuple):
    """Temperature limits at each period's end, and the electricity of a plan that keeps them."""

    floor_c: Array
    ceiling_c: Array
    witness_kwh: Array


@dataclass(frozen=True, eq=False)
class HeatBalance:
    """T_t = kept·T_t−1 + drift_t + gain_t·electricity_t. The gain is negative while cooling."""

    start_c: float
    kept: float
    drift_c: Array
    gain_k_kwh: Array
    most_kwh: Array
    least_kwh: float
    """The least electricity in a period in which the heater is on."""
    run_periods: int
    """The minimum run time, in periods."""
    owed_periods: int
    """The periods for which the heater must still stay on at the start; −1 if it is off."""

    def temperatures_c(self, electricity_kwh: Array) -> Array:
        """Return the temperature at each period's end, given the electricity used."""
        steps_c = (self.drift_c + self.gain_k_kwh * electricity_kwh).tolist()
        path_c = accumulate(steps_c, lambda c, step: self.kept * c + step, initial=self.start_c)
        return np.array([*path_c][1:])

    def owed_after(self, electricity_kwh: Array) -> Array:
        """Return the remaining minimum run time after each period, in periods; −1 while off."""
        are_on = (electricity_kwh > self.least_kwh / 2).tolist()
        return np.array([*accumulate(are_on, self._owed, initial=self.owed_periods)][1:], float)

    def _owed(self, before: int, is_on: bool) -> int:
        """Advance the remaining minimum run time `before` by one period; −1 means off."""
        if not is_on:
            return -1
        return max(before - 1, 0) if before >= 0 else self.run_periods - 1

    def steer(self, aim_c: Array | float, low_c: Array | float, high_c: Array | float) -> Array:
        """Simulate a thermostat that aims at `aim_c`, and return its electricity in each period.

        The thermostat keeps between `low_c` and `high_c` where it can. A heater with a minimum
        power overshoots one limit only to keep the other, or to finish its minimum run time.
        """
        every = np.zeros(len(self.drift_c))
        lows_c, highs_c = (every + low_c).tolist(), (every + high_c).tolist()
        aims_c = np.maximum(np.minimum(every + aim_c, high_c), low_c).tolist()
        now_c, owed, found_kwh = self.start_c, self.owed_periods, []
        for t, (drift_c, gain, most_kwh) in enumerate(self._rows()):
            free_c = self.kept * now_c + drift_c
            kwh = (aims_c[t] - free_c) / gain
            kwh = 0.0 if kwh < 0 else most_kwh if kwh > most_kwh else kwh  # quicker than min, max
            if self.least_kwh:
                is_needed = ((lows_c[t] if gain > 0 else highs_c[t]) - free_c) / gain > _NOISE_KWH
                run = range(t, min(t + (1 if owed >= 0 else self.run_periods), len(aims_c)))
                is_wanted = kwh >= self.least_kwh / 2 and self._fits(
                    now_c, kwh, run, lows_c, highs_c
                )
                is_on = owed > 0 or (most_kwh >= self.least_kwh and (is_needed or is_wanted))
                kwh = max(kwh, self.least_kwh) * is_on
                owed = self._owed(owed, is_on)
            now_c = free_c + gain * kwh
            found_kwh.append(kwh)
        return np.array(found_kwh)

    def comfort(self, min_c: float, max_c: float, final_c: float | None) -> Comfort:
        """Return the temperature limits, relaxed where the heater cannot keep them.

        The lower limit has priority. If `final_c` is given, a plan ends at least that warm while
        heating, and at least that cool while cooling.
        """
        smooth = HeatBalance(
            self.start_c, self.kept, self.drift_c, self.gain_k_kwh, self.most_kwh, 0.0, 1, -1
        )
        floor_c, ceiling_c = np.full((2, len(self.drift_c)), [[min_c], [max_c]])
        if final_c is not None:
            (floor_c if self.gain_k_kwh[-1] > 0 else ceiling_c)[-1] = final_c
        warmest_c = smooth.temperatures_c(smooth.steer(max_c, -np.inf, np.inf))
        floor_c = _lowered_c(floor_c, warmest_c)
        needed_c = self.needed_c(floor_c)
        coolest_c = smooth.temperatures_c(smooth.steer(-np.inf, needed_c, np.inf))
        ceiling_c = _raised_c(ceiling_c, coolest_c)

        allowed_c, heats = self.allowed_c(ceiling_c), self.gain_k_kwh > 0
        idle_c = np.where(heats, -np.inf, np.inf)
        tries = []
        for aim_c in (idle_c, -idle_c):
            witness_kwh = self.steer(aim_c, needed_c, allowed_c)
            path_c = self.temperatures_c(witness_kwh)
            outside_k = np.maximum(floor_c - path_c, path_c - ceiling_c).clip(min=0)
            if outside_k.max() < _PLAY_K / 10:
                return Comfort(floor_c, ceiling_c, witness_kwh)
            low_c = _lowered_c(floor_c, path_c)
            high_c = _raised_c(ceiling_c, path_c)
            tries.append((outside_k.sum(), Comfort(low_c, high_c, witness_kwh)))
        return min(tries, key=lambda each: each[0])[1]

    def needed_c(self, floor_c: Array) -> Array:
        """The lowest temperatures from which the floor can be kept in all later periods."""
        return self._backwards(floor_c, 1)

    def allowed_c(self, ceiling_c: Array) -> Array:
        """The highest temperatures from which the ceiling can be kept in all later periods."""
        return self._backwards(ceiling_c, -1)

    def _backwards(self, limit_c: Array, sign: int) -> Array:
        """Tighten a floor (`sign` 1) or a ceiling (−1) by what each later period requires."""
        found_c, drifts_c = (sign * limit_c).tolist(), (sign * self.drift_c).tolist()
        helps_k = ((sign * self.gain_k_kwh).clip(min=0) * self.most_kwh).tolist()
        for t in range(len(found_c) - 1, 0, -1):
            if (before_c := (found_c[t] - drifts_c[t] - helps_k[t]) / self.kept) > found_c[t - 1]:
                found_c[t - 1] = before_c
        return np.asarray(sign * np.array(found_c))

    def _fits(
        self, now_c: float, kwh: float, run: range, lows_c: list[float], highs_c: list[float]
    ) -> bool:
        """Return whether a run that starts with `kwh`, then uses minimum power, stays in limits."""
        for t in run:
            drift_c, gain = self.drift_c.item(t), self.gain_k_kwh.item(t)
            now_c = self.kept * now_c + drift_c + gain * max(kwh * (t == run[0]), self.least_kwh)
            if (now_c - (highs_c[t] if gain > 0 else lows_c[t])) / gain > _NOISE_KWH:
                return False
        return True

    def _rows(self) -> Iterator[tuple[float, float, float]]:
        """Yield each period's drift, gain and most electricity."""
        series = self.drift_c, self.gain_k_kwh, self.most_kwh
        return zip(*(each.tolist() for each in series), strict=True)


def _lowered_c(floor_c: Array, path_c: Array) -> Array:
    """Lower the limit `floor_c` to just below the temperatures `path_c`, where they break it."""
    return np.where(path_c < floor_c, path_c - _PLAY_K, floor_c)


def _raised_c(ceiling_c: Array, path_c: Array) -> Array:
    """Raise the limit `ceiling_c` to just above the temperatures `path_c`, where they break it."""
    return np.where(path_c > ceiling_c, path_c + _PLAY_K, ceiling_c)
