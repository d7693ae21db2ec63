"""The default algorithm on real site models, against one MILP over the whole portfolio."""

import numpy as np
import pytest

from coordination.portfolios import delivered_kwh, drive, request
from flexmarket.coordination.task import Limit
from flexmarket.site.battery import Battery
from flexmarket.site.device import Detail
from flexmarket.site.home import Site
from flexmarket.site.incentive import Incentive
from flexmarket.site.model import add_site
from flexmarket.site.planner import plan
from flexmarket.site.program import Program
from flexmarket.site.solver import SolverSettings, solve

HIGHS = SolverSettings(name="highs")
PERIODS = 5


class Home:
    def __init__(self, name, rng):
        sell = np.array([0.05, 0.04, 0.06, 0.08, 0.07])
        load, pv = rng.uniform(0.3, 2.5, PERIODS), rng.uniform(0, 3) * np.array([0, 1, 1, 0, 0])
        battery = Battery(investment_eur=rng.uniform(3000, 6000))
        self.site = Site(name, 1.0, load, pv, sell + 0.03, sell, battery)
        own = plan(self.site, None, HIGHS).schedule
        self.baseline, self.baseline_eur = own.net_kwh, own.cost_eur

    def answer(self, ask):
        prices, centre = ask.lambda_eur_kwh, ask.anchor_kwh - ask.residual_kwh
        incentive = Incentive(
            prices, ask.weight_eur_kwh2, centre, ask.min_net_kwh, ask.max_net_kwh, ask.tolerance_eur
        )
        answer = plan(self.site, incentive, HIGHS)
        bound = answer.bound_eur
        if bound is not None:
            bound -= self.baseline_eur + prices @ self.baseline
        return answer.schedule.net_kwh, answer.schedule.cost_eur - self.baseline_eur, bound


def central_optimum(homes, task):
    program, exact = Program(), Detail(np.ones(PERIODS, dtype=bool))
    first, *others = (add_site(program, home.site, exact) for home in homes.values())
    total = sum((model.net_kwh for model in others), first.net_kwh)
    for model in (first, *others):
        program.minimise(model.cost_eur)
    for limit in task.limits:
        program.at_most((total[np.arange(PERIODS) == limit.period] - limit.net_kwh) * limit.sign, 0)
    solution = solve(program, HIGHS)
    baseline_eur = sum(home.baseline_eur for home in homes.values())
    return solution.objective - baseline_eur, solution.value(total)


@pytest.mark.parametrize(
    ("count", "each_kwh", "guarded"),
    [
        (1, [0, 0, 0, 0.1, 0], False),
        (2, [0, 0, 0, 1, 1], False),
        (3, [0, -2, 0, 1, 0], False),
        (4, [0, 0, 0, 1.5, 0], True),
    ],
)
def test_the_optimum_lies_between_bound_and_cost(count, each_kwh, guarded):
    rng = np.random.default_rng(count)
    homes = {f"h{i}": Home(f"h{i}", rng) for i in range(count)}
    flex_kwh = count * np.array(each_kwh, dtype=float)
    target = sum(home.baseline for home in homes.values()) - flex_kwh
    guard = [
        Limit(frozenset(homes), int(period), sign, edge)
        for period in np.flatnonzero((flex_kwh == 0) & guarded)
        for sign, edge in ((1, target.max()), (-1, target.min()))
    ]
    task = request(homes, flex_kwh, firm=guard)
    outcome, _, _ = drive(homes, task)
    optimum, optimal_kwh = central_optimum(homes, task)
    assert outcome.bound_eur <= optimum + 1e-5
    assert optimum - 1e-4 <= outcome.cost_eur <= 1.01 * optimum
    extra_kwh = delivered_kwh(homes, outcome) - flex_kwh
    assert (extra_kwh * np.sign(flex_kwh)).min() >= -1e-6
    binding = (flex_kwh != 0) & np.isclose(optimal_kwh, target, atol=1e-5)
    assert binding.any()
    assert extra_kwh[binding] == pytest.approx(0, abs=1e-3)
    for limit in guard:
        assert limit.sign * ((target - extra_kwh)[limit.period] - limit.net_kwh) <= 2e-4
