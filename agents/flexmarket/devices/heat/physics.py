"""Simulate a heat store's temperature, and find the comfort limits that its heater can keep."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.program import Mask

_PLAY_K = 5e-7
"""The slack added to a limit that only one schedule can meet, to allow for a solver's rounding."""
_NOISE_KWH = 1e-9
_REVERSING_K = 5e-6
"""A pump does not change its mode for a smaller breach of a limit, which is a solver's rounding."""


class Comfort(NamedTuple):
    """Temperature limits at each period's end, and the electricity of a plan that keeps them."""

    floor_c: Array
    ceiling_c: Array
    witness_kwh: Array
    lacking_k: Array
    """The `HeatBalance.lacking_k` of that plan. No plan may lack more."""


class OtherMode(NamedTuple):
    """What a heat pump that both heats and cools needs for changing between the two."""

    gain_k_kwh: Array
    """The gain in the mode that the pump is not set to."""
    widest_c: tuple[float, float]
    """The lowest `min_c` and the highest `max_c` of the day."""
    was_cooling: bool
    """The mode of the minimum run that is under way at the start, if one is."""


@dataclass(frozen=True, eq=False)
class HeatBalance:
    """T_t = max(kept·T_t−1 + drift_t + gain_t·electricity_t, lowest_c).

    The gain is negative in the periods in which the heater is set to cool.
    """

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
    lowest_c: float = -np.inf
    """The temperature below which the store cannot fall: for a tank, that of the mains."""
    other_mode: OtherMode | None = None
    """None for a heater that cannot cool."""

    @property
    def cools(self) -> Mask:
        """The periods in which the heater is set to cool."""
        return self.gain_k_kwh < 0

    def set_to(self, cools: Mask) -> Self:
        """Return the balance with the heater set to cool in `cools`, and else to heat."""
        if self.other_mode is None or not (changes := cools != self.cools).any():
            return self
        gains = self.gain_k_kwh, self.other_mode.gain_k_kwh
        other_mode = self.other_mode._replace(gain_k_kwh=np.where(changes, *gains))
        return replace(self, gain_k_kwh=np.where(~changes, *gains), other_mode=other_mode)

    def temperatures_c(self, electricity_kwh: Array) -> Array:
        """Return the temperature at each period's end, given the electricity used."""
        now_c, kept, lowest_c, path_c = self.start_c, self.kept, self.lowest_c, []
        for step_c in (self.drift_c + self.gain_k_kwh * electricity_kwh).tolist():
            now_c = kept * now_c + step_c
            now_c = lowest_c if now_c < lowest_c else now_c  # quicker than max
            path_c.append(now_c)
        return np.array(path_c)

    def lacking_k(self, electricity_kwh: Array, path_c: Array) -> Array:
        """Return how far below `lowest_c` each period would end if all heat asked for were drawn.

        Args:
            electricity_kwh: The electricity used in each period.
            path_c: The `temperatures_c` that result from it.
        """
        if not (path_c <= self.lowest_c).any():
            return np.zeros(len(path_c))
        kept_c = self.kept * np.append(self.start_c, path_c[:-1])
        unlimited_c = kept_c + self.drift_c + self.gain_k_kwh * electricity_kwh
        return np.asarray((self.lowest_c - unlimited_c).clip(min=0))

    def without(self, lacking_k: Array) -> Self:
        """Return the balance in which the heat `lacking_k` is not drawn."""
        return replace(self, drift_c=self.drift_c + lacking_k) if lacking_k.any() else self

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
        """Return the electricity of a `thermostat` that never changes the mode set for a period."""
        return replace(self, other_mode=None).thermostat(aim_c, low_c, high_c)[0]

    def thermostat(
        self, aim_c: Array | float, low_c: Array | float, high_c: Array | float
    ) -> tuple[Array, Mask]:
        """Simulate a thermostat that aims at `aim_c`. Return its electricity, and when it cools.

        The thermostat keeps between `low_c` and `high_c` where it can. It uses the other mode only
        to keep one of those limits. A heater with a minimum power overshoots one limit only to
        keep the other, or to finish its minimum run time.
        """
        every = np.zeros(len(self.drift_c))
        lows_c, highs_c = (every + low_c).tolist(), (every + high_c).tolist()
        aims_c = np.maximum(np.minimum(every + aim_c, high_c), low_c).tolist()
        now_c, owed, found_kwh = self.start_c, self.owed_periods, []
        other, cools = self.other_mode, self.cools.tolist()
        for t, (drift_c, gain, most_kwh) in enumerate(self._rows()):
            free_c, target_c = self.kept * now_c + drift_c, aims_c[t]
            if other is not None:
                limit_c = lows_c[t] if cools[t] else max(highs_c[t], lows_c[t])
                if owed > 0:
                    was_cooling = cools[t - 1] if t else other.was_cooling
                    goes_on_cooling = self._run_cools(t, now_c, was_cooling, lows_c[t], highs_c[t])
                    reverses = cools[t] != goes_on_cooling
                else:
                    reverses = self._must_reverse(t, now_c, limit_c, other.widest_c)
                if reverses:
                    gain, target_c, cools[t] = other.gain_k_kwh.item(t), limit_c, not cools[t]
            kwh = (target_c - free_c) / gain
            kwh = 0.0 if kwh < 0 else most_kwh if kwh > most_kwh else kwh  # quicker than min, max
            if self.least_kwh:
                is_needed = ((lows_c[t] if gain > 0 else highs_c[t]) - free_c) / gain > _NOISE_KWH
                run = range(t, min(t + (1 if owed >= 0 else self.run_periods), len(aims_c)))
                is_wanted = kwh >= self.least_kwh / 2 and self._fits(
                    now_c, kwh, run, (lows_c, highs_c), cools[t]
                )
                is_on = owed > 0 or (most_kwh >= self.least_kwh and (is_needed or is_wanted))
                kwh = max(kwh, self.least_kwh) * is_on
                owed = self._owed(owed, is_on)
            now_c = free_c + gain * kwh
            now_c = self.lowest_c if now_c < self.lowest_c else now_c
            found_kwh.append(kwh)
        return np.array(found_kwh), np.array(cools, dtype=bool)

    def _gain(self, t: int, cools: bool) -> float:
        """Return period `t`'s gain in the given mode, or in the only mode that the heater has."""
        gain = self.gain_k_kwh.item(t)
        if self.other_mode is None or (gain < 0) == cools:
            return gain
        return self.other_mode.gain_k_kwh.item(t)

    def _run_cools(
        self, t: int, now_c: float, was_cooling: bool, low_c: float, high_c: float
    ) -> bool:
        """Return whether a minimum run that is under way cools in period `t`.

        The run keeps its mode, unless only the other mode keeps the band and the weather alone
        would keep the room from the limit that the run serves.
        """
        drift_c, lost = self.drift_c.item(t), 1 - self.kept
        heated_c, cooled_c = (
            self.kept * now_c + drift_c + self._gain(t, cools) * self.least_kwh
            for cools in (False, True)
        )
        if was_cooling:
            must_heat = cooled_c < low_c - _REVERSING_K and heated_c <= high_c
            return not (must_heat and drift_c < lost * high_c)
        return heated_c > high_c + _REVERSING_K and cooled_c >= low_c and drift_c > lost * low_c

    def _must_reverse(
        self, t: int, now_c: float, limit_c: float, widest_c: tuple[float, float]
    ) -> bool:
        """Return whether only the other mode can keep `limit_c` in period `t`.

        A room that is already outside the day's widest band is left to the weather, if the weather
        brings it back. So a pump does not cool a room that starts too warm in winter.
        """
        drift_c, heats = self.drift_c.item(t), self.gain_k_kwh.item(t) > 0
        sign = 1 if heats else -1
        if sign * (self.kept * now_c + drift_c - limit_c) <= _REVERSING_K:
            return False
        is_inside = sign * (now_c - widest_c[heats]) <= 2 * _REVERSING_K
        return is_inside or sign * (self.kept * limit_c + drift_c - limit_c) > 0

    def with_modes_for(self, min_c: Array, max_c: Array) -> Self:
        """Return the balance with each period's mode set so that a plan can keep the band.

        A thermostat that looks ahead, and runs only when it must, shows where the other mode is
        needed. That mode is then set for the whole spell of cold or warm weather around such a
        period, which leaves a plan the choice of when to run.
        """
        if (other := self.other_mode) is None:
            return self
        cools, (bottom_c, top_c) = self.cools, other.widest_c
        may_leave = np.where(
            cools,
            self.kept * bottom_c + self.drift_c < min_c,
            self.kept * top_c + self.drift_c > max_c,
        )
        if self.owed_periods <= 0 and not may_leave.any():
            return self
        idle_c = np.where(cools, np.inf, -np.inf)
        kwh, needs_cooling = self.thermostat(idle_c, *self.band_in_time_c(min_c, max_c))
        is_warm = self.drift_c > (1 - self.kept) * (min_c + max_c) / 2
        spells = np.append(0, np.diff(is_warm).cumsum())
        is_reversed = np.isin(spells, spells[(needs_cooling != cools) & (needs_cooling == is_warm)])
        return self.set_to(np.where(is_reversed & (kwh <= _NOISE_KWH), is_warm, needs_cooling))

    def band_in_time_c(self, min_c: Array, max_c: Array) -> tuple[Array, Array]:
        """Narrow a band to the temperatures from which later periods' band can be reached.

        The heater may use either mode. Neither limit moves past the other.
        """
        heating, cooling = (self.set_to(np.full(len(min_c), cools)) for cools in (False, True))
        low_c = heating._backwards(min_c, 1, max_c)
        return low_c, cooling._backwards(max_c, -1, low_c)

    def comfort(self, min_c: Array, max_c: Array, final_c: float | None) -> Comfort:
        """Return the temperature limits, relaxed where the heater cannot keep them.

        The lower limit has priority. If `final_c` is given, a plan ends at least that warm while
        heating, and at least that cool while cooling.
        """
        smooth = replace(self, least_kwh=0.0, run_periods=1, owed_periods=-1)
        floor_c, ceiling_c = np.maximum(min_c, self.lowest_c), max_c.copy()
        if final_c is not None and self.gain_k_kwh[-1] > 0:
            floor_c[-1] = max(final_c, floor_c[-1])
        elif final_c is not None:
            ceiling_c[-1] = final_c
        warmest_kwh = smooth.steer(max_c, -np.inf, np.inf)
        warmest_c = smooth.temperatures_c(warmest_kwh)
        forced_k = smooth.lacking_k(warmest_kwh, warmest_c)
        floor_c = _lowered_c(floor_c, warmest_c - _PLAY_K * (forced_k > 0))
        served = smooth.without(forced_k)
        needed_c = served.needed_c(floor_c)
        coolest_c = served.temperatures_c(served.steer(-np.inf, needed_c, np.inf))
        ceiling_c = _raised_c(ceiling_c, coolest_c)

        allowed_c, heats = served.allowed_c(ceiling_c), self.gain_k_kwh > 0
        idle_c = np.where(heats, -np.inf, np.inf)
        tries = []
        for aim_c in (idle_c, -idle_c):
            witness_kwh = self.without(forced_k).steer(aim_c, needed_c, allowed_c)
            path_c = self.temperatures_c(witness_kwh)
            lacking_k = self.lacking_k(witness_kwh, path_c)
            more_k = (lacking_k - forced_k - 4 * _PLAY_K).clip(min=0)
            outside_k = np.maximum(floor_c - path_c, path_c - ceiling_c).clip(min=0)
            if outside_k.max() < _PLAY_K / 10 and not more_k.any():
                return Comfort(floor_c, ceiling_c, witness_kwh, lacking_k)
            low_c = _lowered_c(floor_c, path_c)
            high_c = _raised_c(ceiling_c, path_c)
            found = Comfort(low_c, high_c, witness_kwh, lacking_k)
            tries.append(((more_k.sum(), outside_k.sum()), found))
        return min(tries, key=lambda each: each[0])[1]

    def needed_c(self, floor_c: Array) -> Array:
        """The lowest temperatures from which the floor can be kept in all later periods."""
        return self._backwards(floor_c, 1)

    def allowed_c(self, ceiling_c: Array) -> Array:
        """The highest temperatures from which the ceiling can be kept in all later periods."""
        return self._backwards(ceiling_c, -1)

    def _backwards(self, limit_c: Array, sign: int, stop_c: Array | None = None) -> Array:
        """Tighten a floor (`sign` 1) or a ceiling (−1) by what each later period requires.

        The limit is never tightened beyond `stop_c`.
        """
        found_c, drifts_c = (sign * limit_c).tolist(), (sign * self.drift_c).tolist()
        stops_c = [np.inf] * len(found_c) if stop_c is None else (sign * stop_c).tolist()
        helps_k = ((sign * self.gain_k_kwh).clip(min=0) * self.most_kwh).tolist()
        for t in range(len(found_c) - 1, 0, -1):
            if (before_c := (found_c[t] - drifts_c[t] - helps_k[t]) / self.kept) > found_c[t - 1]:
                found_c[t - 1] = min(before_c, stops_c[t - 1])
        return np.asarray(sign * np.array(found_c))

    def _fits(
        self, now_c: float, kwh: float, run: range, limits_c: tuple[list[float], ...], cools: bool
    ) -> bool:
        """Return whether a run that starts with `kwh`, then uses minimum power, stays in limits.

        Args:
            now_c: The temperature before the run.
            kwh: The electricity of the run's first period.
            run: The run's periods.
            limits_c: The lower and the upper limit in every period.
            cools: The run's mode, if the heater is free to choose one.
        """
        for t in run:
            drift_c, gain = self.drift_c.item(t), self._gain(t, cools)
            now_c = self.kept * now_c + drift_c + gain * max(kwh * (t == run[0]), self.least_kwh)
            if (now_c - limits_c[gain > 0][t]) / gain > _NOISE_KWH:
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
