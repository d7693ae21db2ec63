"""The runs of a study, which may fail without ending it."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd

from flexmarket.api import Market
from flexmarket.errors import FlexmarketError
from flexmarket.report.result import Result
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.pool import early_pool
from flexmarket.simulation.progress import Listener, Progress

Watcher: TypeAlias = Callable[[str], AbstractContextManager[Listener | None]]
"""Given a run's label, returns a context that lasts for the run and holds its listener."""

_SEARCH_STAGES = frozenset({"offer", "order", "re-plan", "make-up"})
_NOT_RULES = ("admm", "central")


@dataclass(frozen=True)
class Trial:
    """A run's result, or the error that ended it."""

    label: str
    result: Result | None
    search_s: float = 0.0
    """Wall-clock time spent coordinating, without start-up, baseline and dispatch."""
    error: str = ""

    @property
    def is_rule(self) -> bool:
        """Whether the algorithm is an update rule: one of the paper's five, or a user's own."""
        return self.result is not None and self.result.summary["algorithm"] not in _NOT_RULES

    @property
    def verdict(self) -> str:
        """How the run ended, as words that follow the algorithm's name."""
        if self.result is None:
            return "failed"
        if self.result.rounds.empty:
            return "had nothing to search for"
        return "converged" if self.result.summary["converged"] else "did not converge"

    @property
    def rounds(self) -> pd.DataFrame:
        """The run's rounds. `is_closing` marks those that follow an update rule's own iterations,
        to make its plans meet the request.
        """
        if self.result is None:
            return pd.DataFrame()
        rounds = self.result.rounds
        is_closing = rounds["kind"].isin(("repair", "polish")).groupby(rounds["search"]).cummax()
        return rounds.assign(is_closing=is_closing & self.is_rule)

    @property
    def steps(self) -> pd.DataFrame:
        """The rounds that are the algorithm's own iterations, numbered in `step` from 1.

        A rule's step that holds only prices is recorded as a probe.
        """
        if self.result is None:
            return pd.DataFrame()
        rounds, kinds = self.rounds, ("step", "probe") if self.is_rule else ("step",)
        steps = rounds[rounds["kind"].isin(kinds) & ~rounds["is_closing"]]
        return steps.assign(step=range(1, len(steps) + 1))


@dataclass(frozen=True, eq=False, repr=False)
class TrialSet:
    """Several runs of `scenario` on `broker`, which a study sets side by side."""

    scenario: Scenario
    broker: str
    trials: tuple[Trial, ...]

    @property
    def results(self) -> dict[str, Result]:
        """The full result of each algorithm or regime that finished."""
        return results_of(self.trials)


class TrialRunner(ExitStack):
    """Runs a study's markets one after another, on solver processes that they share.

    The processes are sized for `scenario`, and end with the `with` block.
    """

    def __init__(self, scenario: Scenario, broker: str, watch: Watcher | None) -> None:
        self._solver, self._sites = scenario.settings.solver, len(scenario.sites)
        self._broker, self._watch = broker, watch
        super().__init__()
        self._has_started = self._has_pool = False

    def __call__(self, label: str, scenario: Scenario) -> Trial:
        """Run a market, and record any error in the Trial.

        The error is raised instead if the study's first market cannot start, as no other would.
        """
        try:
            with self._watch(label) if self._watch else nullcontext() as listener:
                if not self._has_pool:
                    self.enter_context(early_pool(self._solver, self._sites))
                    self._has_pool = True
                stopwatch = _Stopwatch(listener)
                with Market(scenario, self._broker, stopwatch) as market:
                    self._has_started = True
                    return Trial(label, market.result(), stopwatch.search_s)
        except Exception as error:
            self._has_pool = False
            self.close()  # a process may be dead, or still busy with the failed run
            if not self._has_started:
                raise
            return Trial(label, None, error=cause_of(error))


def results_of(trials: Sequence[Trial]) -> dict[str, Result]:
    """The result of each run that finished, by its label."""
    return {trial.label: trial.result for trial in trials if trial.result is not None}


def trade_totals(result: Result, names: Iterable[str]) -> dict[str, float]:
    """The named amounts, each summed over the run's trades."""
    return {name: sum(trade[name] for trade in result.summary["trades"]) for name in names}


def cause_of(error: Exception) -> str:
    """Return an error's text, with its type in front unless it is a FlexmarketError."""
    return str(error) if isinstance(error, FlexmarketError) else f"{type(error).__name__}: {error}"


def with_algorithm(scenario: Scenario, **settings: object) -> Scenario:
    """The scenario with some settings of its `[algorithm]` table changed."""
    algorithm = scenario.settings.algorithm.model_copy(update=settings)
    return replace(scenario, settings=scenario.settings.model_copy(update={"algorithm": algorithm}))


def with_solver(scenario: Scenario, **settings: object) -> Scenario:
    """The scenario with some settings of its `[solver]` table changed."""
    solver = scenario.settings.solver.model_copy(update=settings)
    return replace(scenario, settings=scenario.settings.model_copy(update={"solver": solver}))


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
