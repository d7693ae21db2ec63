"""Estimates and short searches: always a true plan, and never a bound above the optimum."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import oracle
from flexmarket.devices.battery.settings import Battery
from flexmarket.devices.device import Detail
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.planner import first_detail, plan, site_program
from flexmarket.site.relaxation import Estimate, Relaxation
from flexmarket.site.signal import Signal
from sites import site_of

HIGHS = SolverSettings(name="highs")
PERIODS = 10


def emptying_home(rng):
    """Cheap energy first and dear energy after, so that the battery runs into the taper's tail."""
    hours, start_kwh = rng.choice([0.25, 0.5, 1]), rng.choice([0, 0.7])
    buy = np.where(np.arange(PERIODS) < 2, 0.05, 0.3) + rng.uniform(0, 0.02, PERIODS)
    battery = Battery(
        capacity_kwh=rng.uniform(1, 6),
        power_kw=rng.uniform(2, 5),
        min_soc_kwh=0.1 * start_kwh,
        initial_soc_kwh=start_kwh,
        taper_hours=rng.choice([0.1, 0.2, 0.6]),
        investment_eur=500,
        ageing_segments=3,
    )
    load_kwh = rng.exponential(rng.choice([0.3, 2]), PERIODS) * hours
    sell = np.minimum(rng.choice([0.02, 0.08]), 0.2) + np.zeros(PERIODS)
    return site_of("home", hours, load_kwh, np.zeros(PERIODS), buy, sell, battery)


def priced(prices, **more):
    return replace(Signal.none(PERIODS), lambda_eur_kwh=prices, **more)


def assert_brackets(site, prices, answer):
    """Adding λ to both tariffs gives the literal model the same objective."""
    shifted = replace(
        site, buy_eur_kwh=site.buy_eur_kwh + prices, sell_eur_kwh=site.sell_eur_kwh + prices
    )
    optimum, schedule = oracle.optimum(shifted), answer.schedule
    assert oracle.schedule_cost(site, schedule) == pytest.approx(schedule.cost_eur, abs=1e-6)
    assert (
        answer.bound_eur - 2e-6 <= optimum <= schedule.cost_eur + prices @ schedule.net_kwh + 2e-6
    )
    return optimum


@pytest.mark.parametrize("seed", range(6))
def test_estimates_at_one_price_after_another_bracket_the_optimum(seed):
    rng = np.random.default_rng(seed)
    site = emptying_home(rng)
    relaxation = Relaxation(site, HIGHS)
    for size in (0.01, 0.5):
        prices = rng.normal(0, size, PERIODS) * (rng.random(PERIODS) < 0.4)
        assert_brackets(site, prices, relaxation.answer(priced(prices, max_nodes=0)))


@pytest.mark.parametrize("name", ["cbc", "highs"])
@pytest.mark.parametrize("seed", range(12, 17))
def test_a_search_of_any_length_brackets_the_optimum_and_a_full_one_finds_it(seed, name):
    site, zeros = emptying_home(np.random.default_rng(seed)), np.zeros(PERIODS)
    solver = SolverSettings(name=name)
    optimum = assert_brackets(site, zeros, plan(site, priced(zeros, max_nodes=2), solver))
    assert plan(site, None, solver).schedule.cost_eur == pytest.approx(optimum, abs=3e-6)


def test_a_solver_process_keeps_a_relaxation_until_its_site_has_a_new_one():
    site = emptying_home(np.random.default_rng(0))

    def arrived(relaxation):
        return pickle.loads(
            pickle.dumps(Estimate(relaxation, priced(np.zeros(PERIODS))))
        ).relaxation

    first = Relaxation(site, HIGHS)
    kept = arrived(first)
    assert arrived(first) is kept
    assert arrived(Relaxation(site, HIGHS)) is not kept


@pytest.mark.parametrize(("hours", "expected"), [(1, "cbc"), (0.5, "highs"), (0.25, "highs")])
def test_auto_is_cbc_for_hours_and_highs_for_shorter_periods(hours, expected):
    assert SolverSettings().resolved(hours).name == expected
    assert SolverSettings(name="cbc").resolved(hours).name == "cbc"


def test_auto_is_highs_where_cbc_does_not_start(monkeypatch, tmp_path):
    from flexmarket.optimisation import cbc

    (foreign := tmp_path / "cbc").write_bytes(b"made for another processor")
    foreign.chmod(0o755)
    monkeypatch.setattr(cbc, "executable", lambda: str(foreign))
    monkeypatch.setattr(cbc, "can_run", cbc.can_run.__wrapped__)
    assert SolverSettings().resolved(1).name == "highs"


def test_merging_the_segments_that_cheap_energy_cannot_fill_keeps_the_relaxations_value():
    def value_eur(site, signal, detail):
        return solve(site_program(site, signal, detail)[1], HIGHS, relaxed=True).objective

    merged = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        load_kwh, pv_kwh = rng.exponential([[0.8], [rng.choice([0.1, 0.5, 2])]], (2, PERIODS))
        battery = Battery(efficiency=rng.uniform(0.85, 1), initial_soc_kwh=rng.choice([0, 0, 2.5]))
        buy, sell = rng.uniform(0.25, 0.4, PERIODS), rng.uniform(0, 0.08, PERIODS)
        site = site_of("home", 1.0, load_kwh, pv_kwh, buy, sell, battery)
        signal = priced(rng.normal(0, 0.03, PERIODS))
        guess = first_detail(site, signal)
        merged += guess.spread_eur_kwh < (buy.max() - sell.min()) / 2
        full_eur = value_eur(site, signal, Detail(guess.exact))
        assert value_eur(site, signal, guess) == pytest.approx(full_eur, abs=1e-7)
    assert merged >= 10
