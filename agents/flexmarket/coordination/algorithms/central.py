"""The centralised reference algorithm: one MILP over all sites, then one round to allocate it."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.joint import JointAnswer, JointProblem
from flexmarket.coordination.algorithms.polish import MARGIN_KWH
from flexmarket.coordination.algorithms.rules import closing_rounds
from flexmarket.coordination.algorithms.signals import TOLERANCE_EUR, step_signals
from flexmarket.coordination.algorithms.stopping import Run
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Computation, Round
from flexmarket.protocol.observer_messages import StopReason

_MOVED_KWH = 1e-3
"""A site whose usage of a limit exceeds this amount is asked to keep a safety margin in it."""


def central(run: Run) -> Generator[Round | Computation, None, StopReason]:
    """Solve one MILP over all sites, then ask each site for its part of the solution.

    A site that is inactive, or has not disclosed its model, stays at its baseline in the MILP.
    """
    search, pool = run.search, run.search.pool
    active = [site for site in search.matrix.sites if pool.is_active(site)]
    sites = {site: run.sites[site] for site in active if site in run.sites}
    if sites:
        yield (solving := Computation(JointProblem(search, sites, run.left_s()).solve))
        answer: JointAnswer = solving.result
        if len(sites) == len(active) and pool.baseline_bound_eur > -np.inf:
            bound_eur = answer.bound.bound_eur + pool.baseline_bound_eur
            search.add_central_bound(replace(answer.bound, bound_eur=bound_eur))
        if answer.net_kwh is not None:
            yield _allocation_round(search, answer.net_kwh)
            search.adopt(search.latest_plans())
    yield from closing_rounds(search)
    return "solve ended"


def _allocation_round(search: Search, net_kwh: Array) -> Round:
    """Build the round that asks each site for its cheapest plan within the central solution.

    A site may use as much of each limit as its row of `net_kwh` does, plus a share of the slack.
    """
    matrix = search.matrix
    usage_kwh = matrix.usage_kwh(net_kwh)
    spare_kwh = np.maximum(-matrix.excess_kwh(usage_kwh.sum(axis=0)), 0.0)
    allowance_kwh = usage_kwh + matrix.shares_kwh(spare_kwh)
    allowance_kwh -= MARGIN_KWH * (np.abs(usage_kwh) > _MOVED_KWH)
    no_terms = np.zeros((4, *net_kwh.shape))
    return Round("central", step_signals(search, no_terms, allowance_kwh, TOLERANCE_EUR, None))
