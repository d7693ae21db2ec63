"""One run of a study, which may fail without ending the study."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd

from flexmarket.api import Market
from flexmarket.errors import FlexmarketError
from flexmarket.report.result import Result
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.progress import Listener, Progress

Watcher: TypeAlias = Callable[[str], AbstractContextManager[Listener | None]]
"""Given a run's label, returns a context that lasts for the run and holds its listener."""

_SEARCH_STAGES = frozenset({"offer", "order", "re-plan", "make-up"})


@dataclass(frozen=True)
class Trial:
    """A run's result, or the error that ended it."""

    label: str
    result: Result | None
    search_s: float = 0.0
    """Wall-clock time spent coordinating, without start-up, baseline and dispatch."""
    error: str = ""

    @property
    def steps(self) -> pd.DataFrame:
        """The algorithm's own rounds, which hold its raw iterates, counted in `step` from 1."""
        if self.result is None:
            return pd.DataFrame()
        steps = self.result.rounds.query("kind == 'step'")
        return steps.assign(step=range(1, len(steps) + 1))


def attempt(
    label: str, scenario: Scenario, broker: str, watch: Watcher | None, is_first: bool
) -> Trial:
    """Run the market. If a study's first run cannot even open it, none will, so that is raised."""
    is_open = False
    try:
        with watch(label) if watch else nullcontext() as listener:
            stopwatch = _Stopwatch(listener)
            with Market(scenario, broker, stopwatch) as market:
                is_open = True
                return Trial(label, market.result(), stopwatch.search_s)
    except Exception as error:
        if is_first and not is_open:
            raise
        return Trial(label, None, error=cause_of(error))


def cause_of(error: Exception) -> str:
    """For a study's table. An error that was not written for the user gets its type in front."""
    return str(error) if isinstance(error, FlexmarketError) else f"{type(error).__name__}: {error}"


def with_algorithm(scenario: Scenario, **settings: object) -> Scenario:
    """The scenario with some settings of its `[algorithm]` table changed."""
    algorithm = scenario.settings.algorithm.model_copy(update=settings)
    return replace(scenario, settings=scenario.settings.model_copy(update={"algorithm": algorithm}))


class _Stopwatch:
    """Passes progress on, and adds up the time of the stages that search."""

    def __init__(self, listener: Listener | None) -> None:
        self.search_s = 0.0
        self._listener = listener
        self._searching_since: float | None = None

    def __call__(self, progress: Progress) -> None:
        now = time.perf_counter()
        if self._searching_since is not None:
            self.search_s += now - self._searching_since
        self._searching_since = now if progress.stage in _SEARCH_STAGES else None
        if self._listener:
            self._listener(progress)
