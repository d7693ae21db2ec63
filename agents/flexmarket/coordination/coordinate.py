"""Running an algorithm on a task, from the first signal to the plans to dispatch."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import replace

import numpy as np

from flexmarket.coordination.algorithms import find_algorithm
from flexmarket.coordination.book import Plan, PlanBook
from flexmarket.coordination.outcome import Outcome
from flexmarket.coordination.record import Recorder
from flexmarket.coordination.rounds import Computation, Round, RoundRecord
from flexmarket.coordination.rows import MET_KWH, Rows
from flexmarket.coordination.run import Run
from flexmarket.coordination.search import Search
from flexmarket.coordination.settings import AlgorithmSettings
from flexmarket.coordination.task import Task
from flexmarket.site.home import Site

__all__ = ["Outcome", "coordinate"]


def coordinate(
    task: Task,
    book: PlanBook,
    settings: AlgorithmSettings,
    incumbent: Mapping[str, Plan] | None = None,
    *,
    opening: Round | None = None,
    sites: Mapping[str, Site] | None = None,
    clock: Callable[[], float] = lambda: 0.0,
) -> Generator[Round | RoundRecord | Computation, None, Outcome]:
    """Yield each round to send and then its record; return the plans to dispatch.

    The caller adds replies to the book before it resumes, and need not wait for all of them.
    The outcome is never worse than `incumbent`, a set of plans from the book. An
    `opening` round goes before the algorithm's. `sites` are for an algorithm that needs their
    data, and `clock` gives seconds, for one with a time limit.
    """
    algorithm = find_algorithm(settings.name)
    rows = Rows(task, book.baselines)
    if not rows.sites or (rows.room_kwh >= -MET_KWH).all():
        return _baseline_outcome(rows, book)
    search = Search(task, book, settings, incumbent or {})
    recorder = Recorder(search)
    run = Run(
        search,
        max_rounds=settings.max_rounds or algorithm.max_rounds,
        deadline_s=clock() + (settings.time_limit_s or algorithm.time_limit_s),
        clock=clock,
        opening=opening,
        sites=sites or {},
    )
    for draft in algorithm.rounds(run):
        if isinstance(draft, Computation):
            yield draft
            continue
        round = replace(draft, number=book.open_round(draft))
        yield round
        if search.watching:
            search.update()
        yield recorder.record(round)
    search.resign()
    return _outcome(search, search.proven if run.converged is None else run.converged)


def _outcome(search: Search, converged: bool) -> Outcome:
    pick = search.pick
    return Outcome(
        plans=search.book.baselines | pick.columns.chosen(pick.choice),
        cost_eur=pick.cost_eur,
        shortfall_kwh=pick.shortfall_kwh,
        bound_eur=search.bound_eur,
        converged=converged,
        breach_kwh=float(pick.breaches_kwh.max()),
    )


def _baseline_outcome(rows: Rows, book: PlanBook) -> Outcome:
    """Nothing to ask: the baseline meets the task, or no site could change that."""
    shortfall_kwh = rows.shortfall_kwh(np.zeros(len(rows)))
    breach_kwh = float((-rows.room_kwh - rows.relief @ shortfall_kwh).max(initial=0.0))
    breach_kwh = breach_kwh if breach_kwh > MET_KWH else 0.0
    bound_eur = None if book.unproven else 0.0
    converged = bound_eur is not None and not breach_kwh
    return Outcome(dict(book.baselines), 0.0, shortfall_kwh, bound_eur, converged, breach_kwh)
