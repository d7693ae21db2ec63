"""Running an algorithm on a problem, from the first signal to the plans to dispatch."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.registry import Algorithm, find_algorithm
from flexmarket.coordination.algorithms.run import Run
from flexmarket.coordination.algorithms.signals import TOLERANCE_EUR, node_limit
from flexmarket.coordination.master.incumbent import Incumbent
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.limits import CoordinationProblem
from flexmarket.coordination.problem.matrix import MET_KWH, CouplingMatrix
from flexmarket.coordination.problem.pool import ColumnPool, Computation, Round, RoundRecord
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.market.reasons import HeldBackBy
from flexmarket.protocol.observer_messages import RoundEntry
from flexmarket.site.home import Site
from flexmarket.site.signal import Plan, Signal

_SAME_KWH = 1e-8


@dataclass(frozen=True, eq=False)
class Outcome:
    """One plan for every site, and how good they are together."""

    plans: Mapping[str, Plan]
    cost_eur: float
    shortfall_kwh: Array
    """What the plans do not deliver of each of the problem's `wanted_kwh`."""
    bound_eur: float | None
    """Proven lower bound on the cost of delivering what these plans deliver, if there is one."""
    converged: bool
    """Whether the algorithm's stopping rule was met: for `admm` and `central`, a proven gap."""
    breach_kwh: float
    """The worst violation of a firm limit: zero unless no kept plans meet them all."""
    prices_eur_kwh: Array
    """The multiplier of each limit."""
    cut_short: bool = False
    """Whether the time limit or an interrupt ended the search."""
    held_back_by: HeldBackBy | None = None
    """What keeps the plans from delivering clearly more, if it is not the sites' limits."""


def coordinate(
    problem: CoordinationProblem,
    pool: ColumnPool,
    settings: AlgorithmSettings,
    incumbent: Mapping[str, Plan] | None = None,
    *,
    planned_kwh: Mapping[str, Array] | None = None,
    sites: Mapping[str, Site] | None = None,
    clock: Callable[[], float] = lambda: 0.0,
    is_interrupted: Callable[[], bool] = lambda: False,
) -> Generator[Round | RoundRecord | Computation, None, Outcome]:
    """Yield each round to send and then its record; return the plans to dispatch.

    The caller adds replies to the pool before it resumes, and need not wait for all of them.
    The outcome is never worse than `incumbent`, a set of plans from the pool. `planned_kwh`
    is what the last session dispatched; a first round carries it over. `sites` are for an
    algorithm that needs their data, and `clock` gives seconds, for one with a time limit. Once
    `is_interrupted`, the search ends as at that limit.
    """
    algorithm = find_algorithm(settings.name)
    matrix = CouplingMatrix(problem, pool.baselines)
    if not matrix.sites or (matrix.room_kwh >= -MET_KWH).all():
        return _baseline_outcome(matrix, pool)
    search = Search(problem, pool, settings, incumbent or {})
    recorder = Recorder(search)
    run = Run(
        search,
        max_rounds=settings.max_rounds or algorithm.max_rounds,
        deadline_s=clock() + (settings.time_limit_s or algorithm.time_limit_s),
        clock=clock,
        sites=sites or {},
        is_interrupted=is_interrupted,
        is_replan=planned_kwh is not None,
    )
    started_s, first_round, last = clock(), pool.rounds, None
    for draft in chain(_rounds(algorithm, run, planned_kwh), [None]):
        if last is not None:  # only now has the algorithm made all it can of the replies
            left_s = (clock() - started_s) / (pool.rounds - first_round) * run.rounds_left
            left_s = 0.0 if draft is None else max(min(left_s, run.left_s), 0.0)
            yield RoundRecord(recorder.entry(last), left_s)
            last = None
        if isinstance(draft, Computation):
            yield draft
        elif draft is not None:
            yield (last := replace(draft, number=pool.open_round(draft)))
            if search.updates_each_round:
                search.update(reselect=last.kind != "estimate")
    search.assume_infeasible()
    prices_eur_kwh = search.best_probe(search.solution).prices_eur_kwh
    return Outcome(
        prices_eur_kwh=prices_eur_kwh if prices_eur_kwh.any() else search.solution.prices_eur_kwh,
        plans=pool.baselines | search.incumbent.plans,
        cost_eur=search.incumbent.cost_eur,
        shortfall_kwh=search.incumbent.shortfall_kwh,
        bound_eur=search.bound_eur,
        converged=search.proven if run.converged is None else run.converged,
        cut_short=run.cut_short,
        held_back_by=search.held_back_by(),
        breach_kwh=float(search.incumbent.breaches_kwh.max()),
    )


def _rounds(
    algorithm: Algorithm, run: Run, planned_kwh: Mapping[str, Array] | None
) -> Iterator[Round | Computation]:
    """Carry the last session's plans over, then run the algorithm unless they all still hold."""
    search = run.search
    if planned_kwh and (carry := carry_round(search.problem, search.pool, planned_kwh)):
        yield carry
        replies = search.pool.replies(search.pool.rounds)
        columns = search.solution.columns
        carried = Incumbent.of(columns, columns.choice(replies), search.penalty)
        search.adopt(replies)
        is_exact = carried.is_feasible and not carried.surplus_kwh.any()
        if is_exact and all(
            site in replies and np.abs(replies[site].net_kwh - planned_kwh[site]).max() <= _SAME_KWH
            for site in carry.signals
        ):
            search.incumbent, run.converged = carried, True
            return
    yield from algorithm.rounds(run)


def _baseline_outcome(matrix: CouplingMatrix, pool: ColumnPool) -> Outcome:
    """Nothing to ask: the baseline meets the problem, or no site could change that."""
    shortfall_kwh = matrix.shortfall_kwh(np.zeros(len(matrix)))
    breach_kwh = float((-matrix.room_kwh - matrix.relief @ shortfall_kwh).max(initial=0.0))
    breach_kwh = breach_kwh if breach_kwh > MET_KWH else 0.0
    bound_eur = pool.baseline_bound_eur if pool.baseline_bound_eur > -np.inf else None
    converged = bound_eur is not None and not breach_kwh
    plans, free = dict(pool.baselines), np.zeros(len(matrix))
    return Outcome(plans, 0.0, shortfall_kwh, bound_eur, converged, breach_kwh, free)


class Recorder:
    """Follows the raw iterate: each site's latest reply to a round of this problem."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._residual_kwh = np.maximum(-search.matrix.room_kwh, 0.0)

    def entry(self, round: Round) -> RoundEntry:
        """Describe the round, with the paper's residuals r and s = r − previous r.

        A limit adds to r if it is passed, or if it has room to spare though it is priced.
        """
        search, pool, matrix = self._search, self._search.pool, self._search.matrix
        iterate = search.latest_plans()
        if round.kind == "polish":  # its replies are alternatives, not parts of one whole
            iterate = pool.baselines | search.incumbent.plans
        excess_kwh = matrix.excess_kwh(iterate)
        priced = np.array([coupling in round.multipliers for coupling in matrix.couplings])
        residual_kwh = np.where(priced | (excess_kwh > 0), excess_kwh, 0.0)
        change_kwh, self._residual_kwh = residual_kwh - self._residual_kwh, residual_kwh
        lambda_eur_kwh = np.zeros(matrix.periods)
        for signal in round.signals.values():
            lambda_eur_kwh += signal.lambda_eur_kwh / len(round.signals)
        return RoundEntry(
            round=round.number,
            kind=round.kind,
            session=0,
            trade=None,
            stage="",
            lambda_eur_kwh=lambda_eur_kwh[np.abs(lambda_eur_kwh).argmax()],
            primal_residual_kwh=float(np.linalg.norm(residual_kwh)),
            dual_residual_kwh=float(np.linalg.norm(change_kwh)),
            rho=round.rho,
            iterate_cost_eur=sum(plan.cost_eur for plan in iterate.values()),
            cost_eur=search.incumbent.cost_eur if search.acceptable else None,
            bound_eur=search.bound_eur if search.acceptable else None,
            replies=len(pool.replies(round.number)),
            asked=len(round.signals),
            elapsed_s=0.0,
        )


def carry_round(
    problem: CoordinationProblem, pool: ColumnPool, planned_kwh: Mapping[str, Array]
) -> Round | None:
    """Ask each site to use no more of any limit than it had planned to.

    With perfect forecasts the replies then meet the standing orders again, however scarce.
    """
    signals = {}
    for site, baseline in pool.baselines.items():
        if site not in planned_kwh or not pool.is_active(site):
            continue
        own_kwh, zeros = baseline.net_kwh, np.zeros(len(baseline.net_kwh))
        edges_kwh = {-1: zeros - np.inf, 1: zeros + np.inf}
        for limit in problem.limits:
            coefficient, kwh = limit.signed_coefficient(site), planned_kwh[site][limit.period]
            if coefficient and not np.isnan(kwh):
                edges_kwh[1 if coefficient > 0 else -1][limit.period] = kwh
        least_kwh, most_kwh = edges_kwh[-1], edges_kwh[1]
        if np.abs(own_kwh - np.clip(own_kwh, least_kwh, most_kwh)).max() > _SAME_KWH:
            terms = zeros, zeros, own_kwh, zeros, least_kwh, most_kwh
            signals[site] = Signal(*terms, TOLERANCE_EUR, node_limit(len(own_kwh)))
    return Round("carry", signals) if signals else None
