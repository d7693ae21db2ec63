"""Limits that weigh their sites, with coefficients of either sign."""

from dataclasses import replace

import numpy as np
import pytest

from coordination.homes import homes_of
from coordination.portfolios import Toy, drive, open_pool, toys
from flexmarket.coordination.algorithms.carry import LastPlans, carry_over
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.limits import CoordinationProblem, Limit
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.settings import AlgorithmSettings

WEIGHTS = (1.0, -0.6, 0.25, 0.0, 2.0)
PERIOD = 3


def weighted(sites, weights, kwh, sign=1):
    """The problem of moving Σ weight × net load by `kwh` against the sign."""
    by_site = dict(zip(sites, weights, strict=True))
    total = sum(weight * sites[name].baseline[PERIOD] for name, weight in by_site.items())
    limit = Limit(frozenset(sites), PERIOD, sign, total - sign * kwh, (0,), by_site)
    return CoordinationProblem((limit,), (kwh,), None)


def moved_kwh(sites, weights, outcome):
    changes = [site.baseline - outcome.plans[name].net_kwh for name, site in sites.items()]
    return (np.array(weights) @ changes)[PERIOD]


def quadratic_sites():
    """Moving d costs q/2·d², so meeting Σ a·d = R costs R² / (2·Σ a²/q) at least."""
    sites = {f"s{i}": Toy(0.0, 0.02 + 0.01 * i, 10.0) for i in range(len(WEIGHTS))}
    supply = sum(a**2 / site.curve for a, site in zip(WEIGHTS, sites.values(), strict=True))
    return sites, 4.0**2 / (2 * supply)


@pytest.mark.parametrize("sign", [1, -1])
def test_admm_proves_the_closed_form_optimum(sign):
    sites, optimum = quadratic_sites()
    outcome, _, _ = drive(sites, weighted(sites, WEIGHTS, 4.0, sign))
    assert outcome.converged
    assert sign * moved_kwh(sites, WEIGHTS, outcome) == pytest.approx(4.0, abs=1e-3)
    assert outcome.bound_eur - 1e-9 <= optimum <= outcome.cost_eur + 1e-6 <= 1.01 * optimum
    assert outcome.plans["s3"].id == "base"


@pytest.mark.parametrize("name", ["regular", "fast", "pj", "fast-pj", "two-step"])
def test_the_iterates_of_the_papers_variants_reach_it(name):
    sites, optimum = quadratic_sites()
    settings = {"rho": 2e-3, "proximal": 0.02, "max_rounds": 300}
    outcome, _, records = drive(sites, weighted(sites, WEIGHTS, 4.0), name=name, **settings)
    last = [record for record in records if record.kind == "step"][-1]
    assert outcome.converged
    assert last.iterate_cost_eur == pytest.approx(optimum, rel=1e-3)


def test_a_scarce_offer_is_all_that_the_weighted_sites_have():
    sites = toys(len(WEIGHTS))
    most_kwh = np.abs(WEIGHTS) @ [site.cap for site in sites.values()]
    outcome, _, _ = drive(sites, weighted(sites, WEIGHTS, most_kwh + 2))
    assert outcome.shortfall_kwh == pytest.approx([2], abs=1e-3)


# The search stops on the gap in cost, and a surplus at weighted limits is not handed back. The
# default gap of 0.8 % is EUR 0.0008 here, which pays for about 0.025 kWh; 0.0045 kWh is left.
@pytest.mark.parametrize(("settings", "most_surplus_kwh"), [({"gap": 1e-4}, 1e-3), ({}, 0.02)])
def test_two_limits_of_one_period_meet_their_closed_form_optimum(settings, most_surplus_kwh):
    sites, _ = quadratic_sites()
    rows, wanted_kwh = np.array([WEIGHTS, (0.3, 1, 1, -1, -0.5)]), np.array([4.0, 2.0])
    first, second = (
        weighted(sites, *each).limits[0] for each in zip(rows, wanted_kwh, strict=True)
    )
    problem = CoordinationProblem((first, replace(second, relief=(1,))), tuple(wanted_kwh), None)
    prices = np.linalg.solve(rows / [site.curve for site in sites.values()] @ rows.T, wanted_kwh)
    optimum = prices @ wanted_kwh / 2
    outcome, _, _ = drive(sites, problem, **settings)
    assert prices.min() > 0
    surplus_kwh = [moved_kwh(sites, row, outcome) for row in rows] - wanted_kwh
    assert -1e-6 <= surplus_kwh.min() <= surplus_kwh.max() <= most_surplus_kwh
    assert outcome.bound_eur - 1e-9 <= optimum <= outcome.cost_eur + 1e-6 <= 1.01 * optimum


def test_central_and_admm_agree_on_real_homes():
    homes, weights = homes_of(3), (1.0, -0.8, 0.5)
    problem = weighted(homes, weights, 4.0)
    central, admm = (drive(homes, problem, name=name)[0] for name in ("central", "admm"))
    assert central.converged
    assert admm.cost_eur == pytest.approx(central.cost_eur, rel=0.01)
    for one, other in ((central, admm), (admm, central)):
        assert one.bound_eur <= other.cost_eur + 1e-5
        assert moved_kwh(homes, weights, one) == pytest.approx(4.0, abs=1e-3)


def test_the_carry_round_holds_each_site_on_the_side_of_its_coefficient():
    sites = toys(3)
    planned_kwh = {"s0": np.zeros(4), "s1": np.full(4, 2.0), "s2": np.zeros(4)}
    pool = open_pool(sites)
    matrix = CouplingMatrix(weighted(sites, (2, -1, 0), 3.0), pool.baselines)
    signals = next(
        carry_over(Search(matrix, pool, AlgorithmSettings(), {}), LastPlans(planned_kwh))
    ).signals
    edges = {name: (s.min_net_kwh[PERIOD], s.max_net_kwh[PERIOD]) for name, s in signals.items()}
    assert edges == {"s0": (-np.inf, 0.0), "s1": (2.0, np.inf)}


def test_prices_carry_over_only_to_limits_with_the_same_coefficients():
    sites = toys(2)
    one, larger, other = (
        CouplingMatrix(weighted(sites, weights, kwh, -1), open_pool(sites).baselines)
        for weights, kwh in (((1, -2), 1.0), ((1, -2), 2.0), ((1, 2), 1.0))
    )
    multipliers = one.multipliers(np.array([0.5]))
    assert one.coefficients.tolist() == [[-1], [2]]
    assert larger.prices(multipliers, larger.room_kwh).tolist() == [0.5]
    assert other.prices(multipliers, other.room_kwh) is None


@pytest.mark.parametrize("coefficients", [{"b": 1.0}, {"a": np.nan}])
def test_a_coefficient_is_finite_and_belongs_to_a_covered_site(coefficients):
    with pytest.raises(ValueError, match="coefficient"):
        Limit(frozenset("a"), 0, 1, 0.0, coefficients=coefficients)
