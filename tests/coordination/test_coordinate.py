"""The default algorithm against toy sites whose optimum is known in closed form."""

import numpy as np
import pytest

from coordination.portfolios import (
    Toy,
    delivered_kwh,
    drive,
    limit,
    open_pool,
    request,
    toy_optimum,
    toys,
)
from flexmarket.coordination.problem.limits import CoordinationProblem
from flexmarket.errors import InputError


def assert_optimal(sites, flex_kwh, outcome, among=None):
    optimum, _ = toy_optimum(among or sites, flex_kwh)
    surplus = (delivered_kwh(sites, outcome) - flex_kwh) * np.sign(flex_kwh)
    assert surplus.min() >= -1e-6
    assert surplus.max() <= 1e-3
    assert not outcome.shortfall_kwh.any()
    assert outcome.breach_kwh == 0
    assert outcome.converged
    assert 0 <= outcome.bound_eur <= optimum + 1e-9
    assert outcome.cost_eur <= 1.01 * optimum + 1e-5
    assert outcome.cost_eur == pytest.approx(sum(p.cost_eur for p in outcome.plans.values()))


@pytest.mark.parametrize("seed", range(12))
def test_random_requests_are_met_exactly_at_a_proven_cost(seed):
    rng = np.random.default_rng(seed)
    sites = toys([1, 2, 5, 30][seed % 4], seed, level=[1, 100, 0.1][seed % 3])
    capacity = sum(site.cap for site in sites.values())
    flex_kwh = capacity * rng.uniform(-0.95, 0.95, 4) * [1, *rng.integers(0, 2, 3)]
    outcome, _, records = drive(sites, request(sites, flex_kwh))
    assert_optimal(sites, flex_kwh, outcome)
    costs = [record.cost_eur for record in records if record.cost_eur is not None]
    assert np.diff(costs).max(initial=0) <= 1e-5


@pytest.mark.parametrize("kwh", [1e-4, 0.01, 300])
def test_one_period_takes_few_rounds_at_any_size(kwh):
    sites, flex_kwh = toys(400), np.array([0, kwh, 0, 0])
    outcome, rounds, _ = drive(sites, request(sites, flex_kwh))
    assert_optimal(sites, flex_kwh, outcome)
    assert len(rounds) <= 12


def test_a_request_within_reach_is_met_however_dear():
    sites, flex_kwh = {"cheap": Toy(0.01, 0.01, 2), "dear": Toy(40, 1, 2)}, np.array([3.0, 0, 0, 0])
    assert_optimal(sites, flex_kwh, drive(sites, request(sites, flex_kwh))[0])


def test_few_sites_carry_a_request_that_most_cannot_serve():
    sites = toys(3) | {f"idle{i}": Toy(0.1, 0.1, 0) for i in range(40)}
    flex_kwh = np.array([3.0, -2, 0, 0])
    assert_optimal(sites, flex_kwh, drive(sites, request(sites, flex_kwh))[0])


@pytest.mark.parametrize(
    ("flex_kwh", "penalty"), [([40, 0, -30, 5], 1), ([40, 30, 0, 0], 0.002), ([1e6, 0, 0, 0], 1)]
)
def test_scarcity_weighs_cost_against_the_squared_shortfall(flex_kwh, penalty):
    sites, flex_kwh = toys(8), np.array(flex_kwh, dtype=float)
    outcome, _, _ = drive(sites, request(sites, flex_kwh, penalty), gap=1e-4)
    offered = np.abs(delivered_kwh(sites, outcome))
    assert offered == pytest.approx(toy_optimum(sites, flex_kwh, penalty)[1], rel=0.01)
    assert outcome.shortfall_kwh == pytest.approx((np.abs(flex_kwh) - offered)[flex_kwh != 0])
    cheapest, _ = toy_optimum(sites, offered - 1e-9)
    assert 0.99 * outcome.cost_eur <= outcome.bound_eur <= cheapest + 1e-6
    assert outcome.converged


def test_sites_that_cannot_move_offer_nothing():
    sites = {"a": Toy(0.1, 0.1, 0), "b": Toy(0.1, 0.1, 0)}
    outcome, rounds, _ = drive(sites, request(sites, np.array([5.0, 0, 0, 0])))
    assert (outcome.cost_eur, outcome.bound_eur, list(outcome.shortfall_kwh)) == (0, 0, [5])
    assert outcome.converged
    assert len(rounds) <= 3


def test_an_empty_problem_needs_no_round():
    outcome, rounds, _ = drive(toys(3), CoordinationProblem((), (), 1.0))
    assert (rounds, outcome.cost_eur, outcome.bound_eur, outcome.converged) == ([], 0, 0, True)
    assert {plan.id for plan in outcome.plans.values()} == {"base"}


def test_a_request_to_an_empty_group_falls_short():
    outcome, rounds, _ = drive(toys(3), request({}, np.array([2.0, 0, 0, 0])))
    assert (rounds, list(outcome.shortfall_kwh), outcome.breach_kwh) == ([], [2], 0)


def test_only_covered_sites_are_asked():
    sites, flex_kwh = toys(10), np.array([4.0, 0, 0, 0])
    zone = dict(list(sites.items())[:4])
    outcome, rounds, _ = drive(sites, request(zone, flex_kwh))
    assert_optimal(sites, flex_kwh, outcome, among=zone)
    assert {site for round in rounds for site in round.signals} == set(zone)


def test_a_firm_order_on_part_of_the_group_stays_binding():
    sites = {"dear": Toy(0.5, 0.1, 4), "cheap": Toy(0.01, 0.01, 4)}
    earlier = limit({"dear": sites["dear"]}, 0, 1.0)
    outcome, _, _ = drive(sites, request(sites, np.array([3.0, 0, 0, 0]), firm=[earlier]))
    assert outcome.plans["dear"].net_kwh[0] == pytest.approx(0, abs=1e-3)
    assert outcome.cost_eur == pytest.approx(0.55 + 0.04, rel=0.008)


def test_one_shortfall_relieves_every_limit_that_names_it():
    sites = {"a": Toy(0.01, 0.01, 1), "b": Toy(0.01, 0.01, 2)}
    limits = limit({"a": sites["a"]}, 0, 5.0, (0,)), limit(sites, 0, 8.0, (0, 1))
    outcome, _, _ = drive(sites, CoordinationProblem(limits, (5.0, 3.0), 1.0))
    assert outcome.shortfall_kwh == pytest.approx([4, 1], abs=0.02)


def test_a_firm_limit_out_of_reach_is_reported_as_a_breach():
    sites = {"a": Toy(0.1, 0.1, 2)}
    outcome, rounds, _ = drive(sites, CoordinationProblem((limit(sites, 0, 5.0),), (), 1.0))
    assert outcome.breach_kwh == pytest.approx(3, abs=1e-4)
    assert not outcome.converged
    assert len(rounds) <= 10


def test_a_partial_order_reuses_the_plans_and_probes_of_the_offer():
    sites, flex_kwh = toys(30), np.array([30.0, 0, 0, 0])
    pool = open_pool(sites)
    offer, first, _ = drive(sites, request(sites, flex_kwh), pool)
    order, second, _ = drive(sites, request(sites, 0.98 * flex_kwh), pool, offer.plans)
    assert_optimal(sites, 0.98 * flex_kwh, order)
    assert second[0].number == len(first) + 1
    assert {round.kind for round in second} == {"polish"}


@pytest.mark.parametrize("seed", range(6))
def test_late_and_lost_replies_only_cost_rounds(seed):
    rng = np.random.default_rng(seed)
    sites, flex_kwh = toys(20, seed), np.array([15.0, -10, 0, 0])

    def delay(site, round):
        return rng.choice([0, 1, 2, 99], p=[0.8, 0.1, 0.05, 0.05])

    assert_optimal(sites, flex_kwh, drive(sites, request(sites, flex_kwh), delay=delay)[0])


def test_a_silent_site_leaves_the_cost_unproven():
    sites, flex_kwh = toys(10), np.array([8.0, 0, 0, 0])
    outcome, _, _ = drive(sites, request(sites, flex_kwh), delay=lambda s, _: 99 * (s == "s0"))
    del sites["s0"]
    assert (outcome.bound_eur, outcome.converged) == (0, False)
    assert outcome.cost_eur == pytest.approx(toy_optimum(sites, flex_kwh)[0], rel=0.01)


def test_scarcity_is_weighed_although_a_silent_site_leaves_it_unproven():
    sites, flex_kwh = toys(6), np.array([30.0, 0, 0, 0])
    problem = request(sites, flex_kwh, penalty=0.002)
    outcome, _, _ = drive(sites, problem, delay=lambda site, _: 99 * (site == "s0"))
    del sites["s0"]
    _, best_kwh = toy_optimum(sites, flex_kwh, 0.002)
    assert delivered_kwh(sites, outcome) == pytest.approx(best_kwh, rel=0.05)
    assert not outcome.converged


def test_the_low_prices_of_a_small_problem_do_not_make_a_large_one_look_scarce():
    sites, flex_kwh = toys(6), np.array([10.0, 0, 0, 0])
    pool = open_pool(sites)
    drive(sites, request(sites, flex_kwh / 1000), pool)
    assert_optimal(sites, flex_kwh, drive(sites, request(sites, flex_kwh, 1e-4), pool)[0])


def test_no_reply_at_all_ends_at_the_baseline():
    sites = toys(4)
    problem = request(sites, np.array([2.0, 0, 0, 0]))
    outcome, _, _ = drive(sites, problem, delay=lambda *_: 99)
    assert (outcome.cost_eur, list(outcome.shortfall_kwh), outcome.converged) == (0, [2], False)


def test_without_a_proven_baseline_or_probe_there_is_no_bound():
    sites, flex_kwh = toys(5), np.array([4.0, 0, 0, 0])
    pool = open_pool(sites, baseline_bounds_eur={"s0": -np.inf})
    outcome, _, _ = drive(sites, request(sites, flex_kwh), pool, bounds=False)
    assert (outcome.bound_eur, outcome.converged) == (None, False)
    assert outcome.cost_eur == pytest.approx(toy_optimum(sites, flex_kwh)[0], rel=0.01)


@pytest.mark.parametrize("when", [0, 1, -1])
def test_the_others_make_up_for_a_site_that_is_set_aside(when):
    sites, flex_kwh = toys(8) | {"best": Toy(0.001, 0.01, 3)}, np.array([9.0, 0, 0, 0])
    number = drive(sites, request(sites, flex_kwh))[1][when].number

    def lose(pool, round):
        if round.number == number:
            pool.set_aside("best")

    outcome, rounds, _ = drive(sites, request(sites, flex_kwh), after=lose)
    assert_optimal(sites, flex_kwh, outcome, among=toys(8))
    assert not any("best" in round.signals for round in rounds[number:])


@pytest.mark.parametrize("max_rounds", [1, 2, 3, 5])
def test_a_search_cut_short_still_meets_the_request(max_rounds):
    sites, flex_kwh = toys(20), np.array([9.0, 5, -7, 0])
    outcome, rounds, _ = drive(sites, request(sites, flex_kwh), max_rounds=max_rounds, gap=1e-6)
    assert len(rounds) <= max_rounds
    assert not outcome.shortfall_kwh.any()
    assert not outcome.converged


def test_the_first_record_describes_the_opening_step():
    sites = {name: Toy(0.01, 0.01, 1.5) for name in "ab"}
    _, _, (record, *_) = drive(sites, request(sites, np.array([4.0, 0, 0, 0])))
    assert (record.round, record.kind, record.replies, record.asked) == (1, "step", 2, 2)
    assert (record.primal_residual_kwh, record.dual_residual_kwh) == pytest.approx((1, 3))
    assert record.iterate_cost_eur == pytest.approx(2 * (0.015 + 0.01125))
    assert record.cost_eur is None


def test_an_unknown_algorithm_is_bad_input():
    with pytest.raises(InputError, match="no algorithm 'adm'; choose from admm"):
        drive(toys(1), CoordinationProblem((), (), 1.0), name="adm")
