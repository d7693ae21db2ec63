"""Running an algorithm on a task, from the first signal to the plans to dispatch."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from flexmarket.coordination.algorithms import find_algorithm
from flexmarket.coordination.book import Plan, PlanBook
from flexmarket.coordination.outcome import Outcome
from flexmarket.coordination.polish import polish, trim
from flexmarket.coordination.record import Recorder
from flexmarket.coordination.rounds import Round, RoundRecord
from flexmarket.coordination.rows import MET_KWH, Rows
from flexmarket.coordination.search import Search
from flexmarket.coordination.settings import AlgorithmSettings
from flexmarket.coordination.task import Task

__all__ = ["Outcome", "coordinate"]


def coordinate(
    task: Task,
    book: PlanBook,
    settings: AlgorithmSettings,
    incumbent: Mapping[str, Plan] | None = None,
) -> Generator[Round | RoundRecord, None, Outcome]:
    """Yield each round to send and then its record; return the plans to dispatch.

    The caller adds replies to the book before it resumes, and need not wait for all of them.
    The outcome is never worse than `incumbent`, a set of plans from the book.
    """
    algorithm = find_algorithm(settings.name)
    rows = Rows(task, book.baselines)
    if not rows.sites or (rows.room_kwh >= -MET_KWH).all():
        return _baseline_outcome(rows, book)
    search = Search(task, book, settings, incumbent or {})
    recorder = Recorder(search)
    for draft in islice(_rounds(search, algorithm(search)), settings.max_rounds):
        round = replace(draft, number=book.open_round(draft))
        yield round
        search.update()
        yield recorder.record(round)
    converged = search.proven
    search.update(final=True)
    return _outcome(search, converged)


def _rounds(search: Search, main: Iterator[Round]) -> Iterator[Round]:
    """The algorithm's rounds, then those that make its result exact."""
    limit = search.settings.max_rounds
    main_limit = limit - min(limit // 4, 4)
    start = search.book.rounds
    yield from islice(main, main_limit)
    if search.book.rounds - start == main_limit:
        search.update(final=True)
        yield from islice(polish(search), (limit - main_limit + 1) // 2)
    yield from trim(search)


def _outcome(search: Search, converged: bool) -> Outcome:
    pick = search.pick
    return Outcome(
        plans=search.book.baselines | pick.columns.chosen(pick.choice),
        cost_eur=pick.cost_eur,
        shortfall_kwh=pick.shortfall_kwh,
        bound_eur=search.bound_eur,
        converged=converged and search.proven,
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
