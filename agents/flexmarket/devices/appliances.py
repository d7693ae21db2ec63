"""Appliances: fixed runs of power that each start once within a daily window."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from flexmarket.base import DAY_MINUTES, Array, Clock, Settings, minutes
from flexmarket.devices.device import (
    Columns,
    Detail,
    DeviceModel,
    DeviceRun,
    DeviceSettings,
    FlexibleLoad,
    Home,
    Trace,
    check_at_most,
)
from flexmarket.optimisation.program import Expression, Program, Solution

_WEEK = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_DAYS: dict[str, Sequence[int]] = {
    "all": range(7),
    "weekdays": range(5),
    "weekends": (5, 6),
    **{name: (day,) for day, whole in enumerate(_WEEK) for name in (whole, whole[:3])},
}
"""The days of the week that each word in `days` stands for. Monday is 0."""
_MONDAY = dt.date(2024, 1, 1)
"""The first day of a home that has no timestamps."""
_MISFITS = {
    "early": "is left out of a window that opens before the run starts, on {dates}. To include "
    "that use, start the run by {start} on that day",
    "late": "is left out of its window of {dates}, as its {length} minutes do not fit before the "
    "run ends. To include that use, end the run later (horizon.start or horizon.days), or give the "
    "appliance an earlier start than {start}",
    "short": "runs past {end} in its window of {dates}, which the clock change makes shorter than "
    "its {length} minutes. To avoid that, give the appliance an earlier start or a later end",
}
"""The warning for each reason why a window cannot hold an appliance's run."""


class Appliance(Settings):
    """A dishwasher, a washing machine or the like, which runs once on each of its days."""

    name: str = Field(min_length=1)
    """What it is called."""
    powers_kw: tuple[NonNegativeFloat, ...] = Field(min_length=1)
    """Its power in each step of a run."""
    step_minutes: int = Field(default=15, ge=1)
    """The length of those steps."""
    start: Clock = "00:00"
    """The wall-clock time from which it may start."""
    end: Clock = "24:00"
    """The time by which it must be done. If that is earlier, it is on the next day."""
    days: str | tuple[str, ...] = "all"
    """The days on which its window opens: `"all"`, `"weekdays"`, `"weekends"`, a day such as
    `"monday"` or `"mon"`, or a list of these."""
    share: float = Field(default=1.0, ge=0, le=1)
    """The share of the homes, drawn from the seed, that have it."""

    @field_validator("days", mode="before")
    @classmethod
    def _names_days(cls, days: object) -> object:
        words = days if isinstance(days, list | tuple) and days else [days]
        for word in words:
            if not isinstance(word, str) or word.lower() not in _DAYS:
                raise ValueError(
                    'should be "all", "weekdays", "weekends", a day such as "monday" or "mon", or '
                    f"a list of these, not {word!r}"
                )
        return days if isinstance(days, str) else tuple(words)

    @model_validator(mode="after")
    def _fits_its_window(self) -> Self:
        if (length := self.length_minutes) > self.window_minutes:
            raise ValueError(f"its {length} minutes do not fit between {self.start} and {self.end}")
        return self

    @property
    def window_minutes(self) -> int:
        return (minutes(self.end) - minutes(self.start)) % DAY_MINUTES or DAY_MINUTES

    @property
    def length_minutes(self) -> int:
        return len(self.powers_kw) * self.step_minutes

    @property
    def weekdays(self) -> set[int]:
        """The days of the week on which the window opens. Monday is 0."""
        words = (self.days,) if isinstance(self.days, str) else self.days
        return {day for word in words for day in _DAYS[word.lower()]}

    def energies_kwh(self, period_hours: float, late_minutes: int = 0) -> tuple[float, ...]:
        """Return the energy used in each period of a run that starts `late_minutes` into one."""
        by_minute_kw = np.repeat(self.powers_kw, self.step_minutes)
        by_minute_kwh = np.append(np.zeros(late_minutes), by_minute_kw) / 60
        firsts = np.arange(0, len(by_minute_kwh), round(60 * period_hours))
        return tuple(np.add.reduceat(by_minute_kwh, firsts).round(12).tolist())


class ApplianceSettings(DeviceSettings):
    """The `[appliances]` table."""

    runs: tuple[Appliance, ...] = Field(min_length=1)
    delay_eur_kwh_h: float = Field(default=1e-4, ge=0)
    """The cost of a kWh for each hour that its run waits. It breaks ties towards starting early."""

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len({run.name for run in self.runs}) < len(self.runs):
            raise ValueError("two runs have the same name")
        return self


class Job(NamedTuple):
    """One run of the appliance `runs[appliance]`, to start in a period from `first` to `last`."""

    appliance: int
    first: int
    last: int
    energies_kwh: tuple[float, ...]
    opened: int
    """The period from which the run's delay cost is counted."""
    is_running: bool = False
    """Whether this is the remainder of a run, which goes on whatever the setpoints say."""


class Misfit(NamedTuple):
    """A window, opening on `date`, that cannot hold a run of the appliance `runs[appliance]`."""

    appliance: int
    reason: Literal["early", "late", "short"]
    date: dt.date


@dataclass(frozen=True, eq=False, kw_only=True)
class Appliances(FlexibleLoad):
    """All of a home's appliances. The remainder of an unfinished run is a job that starts at once.

    The setpoints have a column for each appliance, with 1 in the periods in which it starts.
    """

    name = "appliances"
    title = "Appliances"
    priority = -1
    is_capped = False
    repairs_fractions = True
    Table = ApplianceSettings
    result_columns: ClassVar = {"appliances_kwh": 0.0}
    figure: ClassVar = {"Appliances (kWh)": (Trace("appliances_kwh", "Electricity"),)}

    settings: ApplianceSettings
    jobs: tuple[Job, ...]
    misfits: tuple[Misfit, ...] = ()

    @classmethod
    def of_home(cls, settings: ApplianceSettings, home: Home) -> Self:
        found = [
            each
            for index, run in enumerate(settings.runs)
            if home.draw(f"{cls.name}/{run.name}") < run.share
            for each in _jobs(index, run, home)
        ]
        jobs = tuple(each for each in found if isinstance(each, Job))
        misfits = tuple(each for each in found if isinstance(each, Misfit))
        return cls._for_run(settings, home, jobs=jobs, misfits=misfits)

    def until(self, periods: int) -> Self:
        jobs = tuple(job for job in self.jobs if job.first < periods)
        return replace(super().until(periods), jobs=jobs)

    def after(self, run: DeviceRun) -> Self:
        passed, jobs = len(run.net_kwh), []
        for job in self.jobs:
            appliance, first, last, energies_kwh, opened, _ = job
            if first >= passed or (start := self._start(job, run.columns)) is None:
                first, last = max(first - passed, 0), last - passed
                jobs.append(Job(appliance, first, last, energies_kwh, opened - passed))
            elif left_kwh := energies_kwh[passed - start :]:
                jobs.append(Job(appliance, 0, 0, left_kwh, opened - start, is_running=True))
        return replace(super().after(run), jobs=tuple(jobs))

    def resting(self) -> Columns:
        """Start each run as early as its window and the grid connection allow."""
        spare_kwh, starts = self.spare_kwh, []
        for job in self.jobs:
            excesses_kwh = [
                (self._load_kwh(job, start) - spare_kwh.clip(min=0)).clip(min=0).sum()
                for start in self._choices(job)
            ]
            starts.append(job.first + int(np.argmin(excesses_kwh)))
            spare_kwh = spare_kwh - self._load_kwh(job, starts[-1])
        return self._as_columns(starts)

    @property
    def reserved_kwh(self) -> Array:
        return self.replay(self.resting()).net_kwh

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        jobs = [job for device in devices for job in device.jobs]
        energy_kwh = sum(sum(job.energies_kwh) for job in jobs)
        homes = super().describe([device for device in devices if device.jobs])
        return f"{homes}, with {len(jobs):,} runs of {energy_kwh:,.6g} kWh in all"

    @classmethod
    def misfit_warnings(cls, devices: Sequence[Self]) -> Iterator[str]:
        """Yield one warning over all homes for each appliance and reason for a `Misfit`."""
        found: dict[tuple[Appliance, str], tuple[set[int], set[dt.date]]] = {}
        for home, device in enumerate(devices):
            for appliance, reason, date in device.misfits:
                key = device.settings.runs[appliance], reason
                homes, dates = found.setdefault(key, (set(), set()))
                homes.add(home)
                dates.add(date)
        for (run, why), (homes, dates) in found.items():
            days = " and ".join(map(str, sorted(dates)))
            text = _MISFITS[why].format(
                dates=days, start=run.start, end=run.end, length=run.length_minutes
            )
            yield f"In {len(homes):,} of the homes, the appliance {run.name!r} {text}."

    def _choices(self, job: Job) -> range:
        """Return the job's possible start periods. The period after the last means a later plan.

        If the whole run fits into the plan it must be inside, or deferring it would always look
        free.
        """
        last = self.periods - len(job.energies_kwh)
        if self.is_open_ended or self.uncontrolled or last < job.first:
            last = self.periods
        return range(job.first, max(min(job.last, last), job.first) + 1)

    def _load_kwh(self, job: Job, start: int) -> Array:
        load_kwh = np.zeros(self.periods)
        inside = load_kwh[start : start + len(job.energies_kwh)]
        inside[:] = job.energies_kwh[: len(inside)]
        return load_kwh

    def _delay_eur_kwh(self, job: Job, start: int) -> float:
        return self.settings.delay_eur_kwh_h * self.period_hours * (start - job.opened)

    def _as_columns(self, starts: Sequence[int]) -> Columns:
        columns = np.zeros((len(self.settings.runs), self.periods))
        for job, start in zip(self.jobs, starts, strict=True):
            if not job.is_running:
                columns[job.appliance, start : start + 1] = 1.0
        return {f"appliance{index}_starts": column for index, column in enumerate(columns)}

    @staticmethod
    def _start(job: Job, columns: Columns) -> int | None:
        if job.is_running:
            return 0
        starts = np.flatnonzero(
            columns[f"appliance{job.appliance}_starts"][job.first : job.last + 1]
        )
        return job.first + int(starts[0]) if starts.size else None

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        net = cost_eur = Expression.of(np.zeros(self.periods))
        most_kwh, starts = np.zeros(self.periods), []
        for index, job in enumerate(self.jobs, start=1):
            own, choices = program.part(f"run{index}"), np.array(self._choices(job))
            is_choice = np.isin(np.arange(self.periods + 1), choices)
            starts.append(start := own.during(is_choice).binaries("start", len(choices)))
            own.equal("once", start.sum(), 1.0)
            delay_eur_kwh = np.array([self._delay_eur_kwh(job, each) for each in choices])
            for step, kwh in enumerate(job.energies_kwh):
                inside = choices + step < self.periods
                load, places = start[inside] * kwh, choices[inside] + step
                net += load.gathered(places, self.periods)
                cost_eur += (load * delay_eur_kwh[inside]).gathered(places, self.periods)
            most_kwh[job.first : choices[-1] + len(job.energies_kwh)] += max(job.energies_kwh)
        return DeviceModel(net, 0.0, most_kwh, partial(self._setpoints, starts), cost_eur)

    def _setpoints(self, starts: Sequence[Expression], solution: Solution) -> Columns:
        """Start each job in the period whose start variable is largest, which repairs fractions."""
        pairs = zip(self.jobs, starts, strict=True)
        return self._as_columns([job.first + int(solution.value(s).argmax()) for job, s in pairs])

    def replay(self, setpoints: Columns) -> DeviceRun:
        net_kwh, delay_eur, missed_kwh = np.zeros((3, self.periods))
        starts = [self._start(job, setpoints) for job in self.jobs]
        for job, start in zip(self.jobs, starts, strict=True):
            if start is not None:
                net_kwh += (load_kwh := self._load_kwh(job, start))
                delay_eur += load_kwh * self._delay_eur_kwh(job, start)
            elif job.last < self.periods:
                missed_kwh[job.last] += sum(job.energies_kwh)
        check_at_most(missed_kwh, 0, "an appliance misses its run")
        columns = self._as_columns([self.periods if each is None else each for each in starts])
        return DeviceRun(net_kwh, {"appliances_kwh": net_kwh, **columns}, delay_eur)


def _jobs(index: int, run: Appliance, home: Home) -> Iterator[Job | Misfit]:
    """Yield a job for each of the appliance's windows, and a misfit for each that cannot hold it.

    A job starts on a period boundary or, if none leaves enough time, as its window opens. A window
    that a clock change makes too short has both a job and a misfit.
    """
    step, length = round(60 * home.period_hours), run.length_minutes
    end, energies_kwh = home.periods * step, run.energies_kwh(home.period_hours)
    for date, opens, closes in _windows(run, home):
        first, last = -(-opens // step), (min(closes, end) - length) // step
        if opens < 0:
            if closes >= length:  # or else the appliance had to start before the horizon
                yield Misfit(index, "early", date)
        elif opens + length > end:
            yield Misfit(index, "late", date)
        elif first <= last:
            yield Job(index, first, last, energies_kwh, first)
        else:
            first, late_minutes = divmod(opens, step)
            yield Job(index, first, first, run.energies_kwh(home.period_hours, late_minutes), first)
            if opens + length > closes:
                yield Misfit(index, "short", date)


def _windows(run: Appliance, home: Home) -> Iterator[tuple[dt.date, int, int]]:
    """Yield the date, opening and closing of each window from the eve of the horizon to its end.

    The times are minutes elapsed since the horizon's start. A time that the clocks repeat counts at
    its first occurrence, and one that they skip counts at the moment of the change.
    """
    step = round(60 * home.period_hours)
    clock = (60 * home.clock_hours).round().astype(int)
    wall = clock + DAY_MINUTES * np.cumsum(np.diff(clock, prepend=clock[0]) < -DAY_MINUTES // 2)
    wall = np.maximum.accumulate(np.append(wall, wall[-1] + step))

    def elapsed(wall_minute: int) -> int:
        period = min(int(np.searchsorted(wall, wall_minute - step, "right")), home.periods)
        within = wall_minute - int(wall[period])
        return period * step + (max(within, 0) if period else within)

    today, weekdays = home.timestamps[0].date() if home.timestamps else _MONDAY, run.weekdays
    for opens in range(minutes(run.start) % DAY_MINUTES - DAY_MINUTES, wall[-1], DAY_MINUTES):
        if (date := today + dt.timedelta(days=opens // DAY_MINUTES)).weekday() in weekdays:
            yield date, elapsed(opens), elapsed(opens + run.window_minutes)
