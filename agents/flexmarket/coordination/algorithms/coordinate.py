"""The loop that runs an algorithm on a problem, from the first signal to the plans to dispatch."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.carry import LastPlans, carry_over
from flexmarket.coordination.algorithms.paper_admm import primal_residual
from flexmarket.coordination.algorithms.registry import Algorithm, find_algorithm
from flexmarket.coordination.algorithms.stopping import CUT_SHORT, Run
from flexmarket.coordination.master.feasibility import Feasibility
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.limits import CoordinationProblem
from flexmarket.coordination.problem.matrix import LEAST_ROOM_KWH, CouplingMatrix, violation_kwh
from flexmarket.coordination.problem.pool import ColumnPool, Computation, Plans, Round, RoundRecord
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.market.reasons import HeldBackBy
from flexmarket.protocol.observer_messages import RoundEntry, StopReason
from flexmarket.site.home import Site


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of a search: one plan for each site, their cost and bound, and why it stopped."""

    plans: Plans
    cost_eur: float
    shortfall_kwh: Array
    """The undelivered part of each entry of the problem's `wanted_kwh`."""
    bound_eur: float | None
    """Lower bound on the cost of delivering what the plans deliver; None if none is proven."""
    converged: bool
    """Whether the algorithm's convergence test was met: for `admm` and `central`, a proven gap."""
    breach_kwh: float
    """The largest violation of a firm limit; zero unless no known plans meet all firm limits."""
    prices_eur_kwh: Array
    """The Lagrange multiplier of each limit."""
    stop_reason: StopReason | None = None
    """Why the search stopped; None if the problem needed no search."""
    held_back_by: HeldBackBy | None = None
    """The cause of a shortfall that the sites could have reduced: the penalty or the search."""

    @property
    def cut_short(self) -> bool:
        """Whether the time limit or an interrupt ended the search."""
        return self.stop_reason in CUT_SHORT


def coordinate(
    problem: CoordinationProblem,
    pool: ColumnPool,
    settings: AlgorithmSettings,
    incumbent: Plans | None = None,
    *,
    last_plans: LastPlans | None = None,
    sites: Mapping[str, Site] | None = None,
    plan_gap_eur: float = 0.0,
    clock: Callable[[], float] = lambda: 0.0,
    is_interrupted: Callable[[], bool] = lambda: False,
) -> Generator[Round | RoundRecord | Computation, None, Outcome]:
    """Run the configured algorithm on a problem and return the plans to dispatch.

    Args:
        problem: The limits to meet.
        pool: The session's plans. The caller adds replies before resuming, and may skip late ones.
        settings: The scenario's `[algorithm]` table.
        incumbent: Plans from the pool to start from. The outcome is never worse.
        last_plans: For a re-plan, what the last session dispatched.
        sites: The sites' models, for the centralised algorithm.
        plan_gap_eur: If above zero, the search aims at good plans and not at a proof, and each
            site's plan may be this far from its optimum.
        clock: Returns the time in seconds, for the time limit.
        is_interrupted: Returns whether the user has asked to stop.

    Yields:
        Each `Round` to send, later its `RoundRecord`, and any `Computation` for the caller to run.
    """
    algorithm, matrix = find_algorithm(settings.name), CouplingMatrix(problem, pool.baselines)
    # A standing plan may have used the least room in a guard, and now be a site's baseline.
    room_kwh = np.where(matrix.relief.any(axis=1) | (last_plans is None), 0.0, LEAST_ROOM_KWH)
    if not matrix.sites or not violation_kwh(matrix.request_kwh - room_kwh).any():
        return _baseline_outcome(matrix, pool, room_kwh)
    search = Search(matrix, pool, settings, incumbent or {}, plan_gap_eur)
    started_s, first_round, last = clock(), pool.rounds, None
    deadline_s = started_s + (settings.time_limit_s or algorithm.time_limit_s)
    limits = settings.max_rounds or algorithm.max_rounds, lambda: deadline_s - clock()
    run = Run(search, *limits, is_interrupted, sites or {}, is_replan=last_plans is not None)
    recorder, steps = Recorder(search), _rounds(algorithm, run, last_plans)
    while True:
        try:
            step = next(steps)
        except StopIteration as stop:
            reason = stop.value
            break
        if last is not None:  # recorded only now, when the algorithm has processed the replies
            left_s = (clock() - started_s) / (pool.rounds - first_round) * run.rounds_left
            yield RoundRecord(recorder.entry(last), max(min(left_s, run.left_s()), 0.0))
        last = replace(step, number=pool.open_round(step)) if isinstance(step, Round) else None
        yield last or step
        if last is not None and last.updates_master:
            search.update(reselect=last.kind != "estimate")
    search.assume_infeasible()
    reason, converged = run.conclude(reason, algorithm.stops_on_gap)
    if last is not None:
        yield RoundRecord(recorder.entry(last, reason), 0.0)
    best, prices_eur_kwh = search.incumbent, search.best_probe(search.solution).prices_eur_kwh
    return Outcome(
        plans=pool.baselines | best.plans,
        cost_eur=best.cost_eur,
        shortfall_kwh=best.shortfall_kwh,
        bound_eur=search.bound_eur,
        converged=converged,
        breach_kwh=float(best.breaches_kwh.max()),
        prices_eur_kwh=prices_eur_kwh if prices_eur_kwh.any() else search.solution.prices_eur_kwh,
        stop_reason=reason,
        held_back_by=_shortfall_cause(search),
    )


def _rounds(
    algorithm: Algorithm, run: Run, last: LastPlans | None
) -> Generator[Round | Computation, None, StopReason]:
    """Yield the rounds that carry the last plans over, then the algorithm's unless they hold."""
    if last is not None and (yield from carry_over(run.search, last)):
        return "plans still hold"
    return (yield from algorithm.rounds(run))


def _baseline_outcome(matrix: CouplingMatrix, pool: ColumnPool, room_kwh: Array) -> Outcome:
    """Return the baselines as the outcome of a problem that they meet, or that covers no site.

    `room_kwh` is the amount by which each limit may be exceeded without counting as a breach.
    """
    zeros = np.zeros(len(matrix))
    short_kwh = matrix.shortfall_kwh(zeros)
    breach_kwh = float(violation_kwh(matrix.excess_kwh(-room_kwh, short_kwh)).max(initial=0.0))
    bound_eur = pool.baseline_bound_eur if pool.baseline_bound_eur > -np.inf else None
    converged = bound_eur is not None and not breach_kwh
    return Outcome(dict(pool.baselines), 0.0, short_kwh, bound_eur, converged, breach_kwh, zeros)


def _shortfall_cause(search: Search) -> HeldBackBy | None:
    """Return why the incumbent delivers over 1 % less than the sites might, if it does.

    The cause is "penalty" if the known plans deliver more at the price cap than at the stated
    penalty. It is "search" if infeasibility is only assumed, or if the master LP delivers more.
    """
    solution, wanted_kwh = search.solution, search.matrix.wanted_kwh.sum()

    def delivers_more(better: Array, worse: Array) -> bool:
        """Compare two vectors of shortfalls, allowing 1 % of the delivery or 0.001 kWh."""
        return bool(worse.sum() - better.sum() > max(1e-3, 0.01 * (wanted_kwh - better.sum())))

    if not solution.is_feasible and search.matrix.penalty_eur_kwh2 is not None:
        at_cap = search.master.solve_at_cap(solution.columns)
        if delivers_more(at_cap.violation_kwh, solution.violation_kwh):
            return "penalty"
    is_short = delivers_more(solution.violation_kwh, search.incumbent.shortfall_kwh)
    return "search" if is_short or search.master.status is Feasibility.ASSUMED_INFEASIBLE else None


class Recorder:
    """Builds the rows of `rounds.csv` for one search, from each site's latest reply."""

    def __init__(self, search: Search) -> None:
        self._search, self._residual_kwh = search, search.matrix.request_kwh

    def entry(self, round: Round, stop_reason: StopReason | None = None) -> RoundEntry:
        """Describe a round, with the paper's primal residual r and dual residual s = rᵏ − rᵏ⁻¹.

        Args:
            round: The round whose replies the algorithm has just processed.
            stop_reason: Why the search stopped, if the round was its last.
        """
        search, pool, matrix = self._search, self._search.pool, self._search.matrix
        iterate = search.latest_plans()
        if round.kind == "polish":  # the replies belong to competing combinations of plans
            iterate = pool.baselines | search.incumbent.plans
        priced = np.array([coupling in round.multipliers for coupling in matrix.couplings])
        residual_kwh = primal_residual(matrix.excess_kwh(matrix.total_usage_kwh(iterate)), priced)
        change_kwh, self._residual_kwh = residual_kwh - self._residual_kwh, residual_kwh
        shares = (signal.lambda_eur_kwh / len(round.signals) for signal in round.signals.values())
        lambda_eur_kwh = sum(shares, np.zeros(matrix.periods))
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
            cost_eur=search.incumbent.cost_eur if search.is_acceptable else None,
            bound_eur=search.bound_eur if search.is_acceptable else None,
            replies=len(pool.replies(round.number)),
            asked=len(round.signals),
            elapsed_s=0.0,
            stop_reason=stop_reason,
        )
