"""The master that stays loaded, against the same problem solved afresh."""

import numpy as np
import pytest

from coordination.portfolios import PERIODS, limit, open_pool, request, toys
from flexmarket.coordination.master.restricted import Columns, RestrictedMaster
from flexmarket.coordination.master.slack import Slack
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.pool import Round
from flexmarket.site.signal import Plan


@pytest.mark.parametrize("seed", range(4))
def test_a_growing_master_stays_optimal_as_plans_come_and_sites_go(seed):
    rng, sites = np.random.default_rng(seed), toys(5, seed)
    pool = open_pool(sites)
    guard = [limit(sites, period, 1e-9) for period in (2, 3)]
    matrix = CouplingMatrix(request(sites, np.array([4.0, -3, 0, 0]), firm=guard), pool.baselines)
    master = RestrictedMaster(matrix)
    for _ in range(25):
        number = pool.open_round(Round("step", {}))
        for name, site in sites.items():
            moved_kwh = rng.normal(0, 1, PERIODS)
            pool.add(name, number, Plan("any", site.baseline + moved_kwh, site.cost(moved_kwh)))
        (pool.set_aside if number == 20 else pool.restore)("s0")
        columns = Columns(matrix, pool)
        slack = Slack.linear(matrix, 10.0, columns.reach_kwh)
        solution, fresh = (
            each.solve(columns, slack, 0.125) for each in (master, RestrictedMaster(matrix))
        )
        value_eur = solution.cost_eur + solution.penalty_eur
        assert value_eur == pytest.approx(fresh.cost_eur + fresh.penalty_eur, abs=1e-6)
        assert solution.dual_value_eur(solution.prices_eur_kwh) == pytest.approx(
            value_eur, abs=1e-4
        )
