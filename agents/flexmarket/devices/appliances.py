"""Appliances: fixed runs of power that each start once within a daily window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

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


class Appliance(Settings):
    """A dishwasher, a washing machine or the like, which runs once a day."""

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
    share: float = Field(default=1.0, ge=0, le=1)
    """The share of the homes, drawn from the seed, that have it."""

    @model_validator(mode="after")
    def _fits_its_window(self) -> Self:
        if (length := len(self.powers_kw) * self.step_minutes) > self.window_minutes:
            raise ValueError(f"its {length} minutes do not fit between {self.start} and {self.end}")
        return self

    @property
    def window_minutes(self) -> int:
        return (minutes(self.end) - minutes(self.start)) % DAY_MINUTES or DAY_MINUTES

    def energies_kwh(self, period_hours: float) -> tuple[float, ...]:
        """Return the energy used in each period of a run that starts on a period boundary."""
        by_minute_kwh = np.repeat(self.powers_kw, self.step_minutes) / 60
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

    @classmethod
    def of_home(cls, settings: ApplianceSettings, home: Home) -> Self:
        jobs = [
            job
            for index, run in enumerate(settings.runs)
            if home.draw(f"{cls.name}/{run.name}") < run.share
            for job in _jobs(index, run, home)
        ]
        return cls._for_run(settings, home, jobs=tuple(jobs))

    def until(self, periods: int) -> Self:
        jobs = tuple(job for job in self.jobs if job.first < periods)
        return replace(super().until(periods), jobs=jobs)

    def after(self, run: DeviceRun) -> Self:
        passed, jobs = len(run.net_kwh), []
        for job in self.jobs:
            appliance, first, last, energies_kwh, opened = job
            if (start := self._start(job, run.columns)) is None:
                first, last = max(first - passed, 0), last - passed
                jobs.append(Job(appliance, first, last, energies_kwh, opened - passed))
            elif left_kwh := energies_kwh[passed - start :]:
                jobs.append(Job(appliance, 0, 0, left_kwh, opened - start))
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
            columns[job.appliance, start : start + 1] = 1.0
        return {f"appliance{index}_starts": column for index, column in enumerate(columns)}

    @staticmethod
    def _start(job: Job, columns: Columns) -> int | None:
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


def _jobs(index: int, run: Appliance, home: Home) -> Iterator[Job]:
    """Yield a job for each daily window in which the appliance can finish before the horizon ends.

    Jobs start on period boundaries. If none leaves enough time, the window's first period is used.
    """
    step = round(60 * home.period_hours)
    clock = (60 * home.clock_hours).round().astype(int)
    wall = clock + DAY_MINUTES * np.cumsum(np.diff(clock, prepend=clock[0]) < -DAY_MINUTES // 2)
    wall = np.maximum.accumulate(wall)
    energies_kwh = run.energies_kwh(home.period_hours)
    length = len(run.powers_kw) * run.step_minutes
    for opens in range(minutes(run.start) % DAY_MINUTES, wall[-1] + 1, DAY_MINUTES):
        first = int(np.searchsorted(wall, opens))
        closes = int(np.searchsorted(wall, opens + run.window_minutes))
        overhang = -(opens + run.window_minutes) % step
        last = max(closes + (-length - overhang) // step, first)
        last = min(last, len(wall) - len(energies_kwh))
        if opens >= wall[0] and first <= last:
            yield Job(index, first, last, energies_kwh, first)
