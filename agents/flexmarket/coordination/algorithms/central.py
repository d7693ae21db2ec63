"""The centralised reference: one solve over all sites, then one round to hand out its answer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.joint import JointAnswer, JointProblem
from flexmarket.coordination.algorithms.polish import MARGIN_KWH
from flexmarket.coordination.algorithms.rules import closing_rounds
from flexmarket.coordination.algorithms.run import Run
from flexmarket.coordination.algorithms.signals import TOLERANCE_EUR, limiting_signal
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Computation, Round
from flexmarket.site.signal import Signal

_MOVED_KWH = 1e-3


def central(run: Run) -> Iterator[Round | Computation]:
    """Solve one MILP over all sites, then ask each site for its part of the solution.

    A site that is set aside, or has not disclosed its model, stays at its baseline.
    """
    search, pool = run.search, run.search.pool
    active = [site for site in search.matrix.sites if pool.is_active(site)]
    sites = {site: run.sites[site] for site in active if site in run.sites}
    if sites:
        problem = JointProblem(search.matrix, sites, search.problem, search.settings, run.left_s)
        yield (solving := Computation(problem.solve))
        answer: JointAnswer = solving.result
        if len(sites) == len(active) and pool.baseline_bound_eur > -np.inf:
            search.accept(
                replace(answer.proof, bound_eur=answer.proof.bound_eur + pool.baseline_bound_eur)
            )
        if answer.net_kwh is not None:
            yield _allocation_round(search, answer.net_kwh)
            search.adopt(search.latest_plans())
    search.update()
    yield from closing_rounds(search)


def _allocation_round(search: Search, net_kwh: Array) -> Round:
    """Ask each home for its cheapest plan that uses no more of a limit than the solution does.

    The room that the solution leaves in a limit is shared out.
    """
    matrix = search.matrix
    usage_kwh = matrix.usage_kwh(net_kwh)
    spare_kwh = np.maximum(matrix.room_kwh - usage_kwh.sum(axis=0), 0.0)
    allowance_kwh = usage_kwh + matrix.shares_kwh(spare_kwh)
    allowance_kwh -= MARGIN_KWH * (np.abs(usage_kwh) > _MOVED_KWH)
    plain = Signal.none(matrix.periods, TOLERANCE_EUR)
    signals = {
        matrix.sites[site]: limiting_signal(search, site, allowance_kwh[site], plain)
        for site in np.flatnonzero(search.active).tolist()
    }
    return Round("central", signals)
