"""A device with binaries: an on/off pool pump that must run for so many hours each day."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from flexmarket.devices import (
    Device,
    DeviceModel,
    DeviceRun,
    Profile,
    Settings,
    Trace,
    check_at_most,
)


class PoolPumpTable(Settings):
    """The `[pool_pump]` table."""

    power_kw: float = Field(1.0, ge=0)
    hours_per_day: float = Field(6.0, ge=0, le=23)
    min_run_hours: float = Field(2.0, ge=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolPump(Device):
    name = "pool_pump"
    Table = PoolPumpTable
    result_columns: ClassVar = {"pool_pump_kwh": 0.0}
    figure: ClassVar = {"Pool pump (kWh)": (Trace("pool_pump_kwh", "Electricity"),)}

    day: Profile
    """The calendar day of each period, as an ordinal."""
    left_today: Profile
    """The number of periods that follow each period on its day, within the run."""
    done_today: int = 0
    """State: the periods for which the pump ran on the first day, before the first period."""
    streak: int = 0
    """State: the periods for which the pump has been on without a break; 0 while it is off."""

    @classmethod
    def of_home(cls, settings, home):
        day = np.array([stamp.toordinal() for stamp in home.timestamps])
        left_today = np.searchsorted(day, day, side="right") - np.arange(home.periods) - 1
        return cls(
            settings=settings,
            period_hours=home.period_hours,
            periods=home.periods,
            day=day,
            left_today=left_today,
        )

    def add_to(self, program, detail):
        on = program.binaries("on", self.periods)
        for today, due in self.daily_needs():
            program.at_least("daily_hours", on[today].sum(), due)

        # The pump is on in each period that lies within the least run time of a start.
        start = program.variables("start", self.periods, upper=1)
        program.at_least("starts", start, on - on.previous(float(self.streak > 0)))
        recent_starts = earlier = start
        for _ in range(self.min_run - 1):
            earlier = earlier.previous(0)
            recent_starts = recent_starts + earlier
        owed = self.min_run - self.streak if self.streak else 0
        program.at_least("min_run", on, recent_starts + (np.arange(self.periods) < owed))

        def setpoints(solution):
            return {"pool_pump_kwh": solution.value(on).round() * self.rated_kwh}

        return DeviceModel(on * self.rated_kwh, 0.0, self.rated_kwh, setpoints)

    def replay(self, setpoints):
        used_kwh = setpoints["pool_pump_kwh"]
        is_on = used_kwh > self.rated_kwh / 2
        check_at_most(abs(used_kwh - is_on * self.rated_kwh), 0, "the pump is neither on nor off")
        for today, due in self.daily_needs():
            check_at_most(today * (due - is_on[today].sum()), 0, "the day is short", "periods")
        before = self.streaks(is_on)[:-1]
        stops = (before > 0) & ~is_on
        check_at_most(stops * (self.min_run - before), 0, "a run is short", "periods")
        return DeviceRun(used_kwh, {"pool_pump_kwh": used_kwh})

    def after(self, run):
        later, is_on = super().after(run), run.net_kwh > 0
        days = self.day[: len(is_on)]
        done = is_on[days == days[-1]].sum() + self.done_today * (days[0] == days[-1])
        is_midnight = self.left_today[len(is_on) - 1] == 0
        streak = int(self.streaks(is_on)[-1])
        return replace(later, done_today=0 if is_midnight else int(done), streak=streak)

    def daily_needs(self):
        """Yield each day's periods as a mask, and the number of them in which the pump must run.

        Where a plan ends before its day does, the periods after the plan can still be used. A day
        that the run covers only in part may have too few periods, and then needs them all.
        """
        for day in np.unique(self.day):
            today = self.day == day
            done = self.done_today if day == self.day[0] else 0
            due = self.in_periods(self.settings.hours_per_day) - done
            yield today, min(due - self.left_today[today][-1], today.sum())

    def streaks(self, is_on):
        """Return the periods run without a break, before the first period and after each."""
        streaks = [self.streak]
        for on in is_on:
            streaks.append(streaks[-1] + 1 if on else 0)
        return np.array(streaks)

    def in_periods(self, hours):
        return math.ceil(hours / self.period_hours - 1e-9)

    @property
    def min_run(self):
        return self.in_periods(self.settings.min_run_hours)

    @property
    def rated_kwh(self):
        return self.settings.power_kw * self.period_hours
