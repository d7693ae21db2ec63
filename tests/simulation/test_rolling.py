import numpy as np
import pandas as pd
import pytest

from flexmarket.market.rolling import Rolling, session_windows
from flexmarket.roles.hems.household import Household
from flexmarket.site.trajectory import Trajectory, draw_errors
from markets import buyer, run, scenario, window
from outcomes import assert_orders_met, assert_sound

ERRORS = {"rolling__load_error": 0.3, "rolling__pv_error": 0.3}


def test_sessions_count_from_each_midnight_and_plan_to_a_midnight():
    found = session_windows(Rolling(every_periods=10, lookahead_hours=6), [0, 23], 47, 1.0)
    assert [(s.window.start, s.window.stop, s.passed, s.renews_baseline) for s in found] == [
        (0, 23, 10, True),
        (10, 23, 10, False),
        (20, 47, 3, False),
        (23, 47, 10, True),
        (33, 47, 10, False),
        (43, 47, 4, False),
    ]


def test_the_forecast_error_has_its_stated_size_and_shrinks_as_a_period_nears():
    (site,) = scenario(profiles__synthetic=1).sites
    errors = draw_errors(np.random.default_rng(0), 2000, 24, 1.0, load=0.1, pv=0.0)
    ratios = np.log([Trajectory(site).expected(24, e).load_kwh / site.load_kwh for e in errors])
    assert ratios.std(axis=0)[[5, 23]] == pytest.approx([0.05, 0.1], rel=0.06)


@pytest.mark.parametrize("baseline", ["held", "refreshed"])
def test_three_days_replay_as_one_with_no_jump_in_the_state_of_charge(baseline):
    case, result = run(
        buyer("dso", window(2, day=1), window(2, "06:00", "07:00", day=3)),
        buyer("brp", window(2, day=2, arrives="12:00"), max_price_eur_kwh=0),
        profiles__synthetic=2,
        horizon__days=3,
        battery__initial_soc_kwh=3,
        rolling__every_periods=6,
        rolling__lookahead_hours=6,
        rolling__baseline=baseline,
        **ERRORS,
    )
    assert_sound(case, result)  # the oracle follows state of charge and segments through all days
    assert (len(result.schedules), result.summary["sessions"]) == (2 * 72, 12)
    assert [trade["buyer"] for trade in result.summary["trades"]] == ["dso", "brp", "dso"]
    assert result.summary["trades"][1]["requested_at"] == "2018-06-29T12:00+02:00"
    assert result.summary["lower_bound_eur"] is None


@pytest.mark.parametrize("kwh", [3, 100])
def test_with_perfect_forecasts_an_order_stays_met_and_costs_what_it_did(kwh):
    dso = buyer("dso", window(kwh), rebound_guard=kwh == 3)
    _, once = run(dso, profiles__synthetic=3)
    cost_eur = once.summary["flexibility_cost_eur"]
    for precision, expected_eur in (
        ({"algorithm__gap": 0.008}, pytest.approx(cost_eur, rel=0.02)),
        ({}, pytest.approx(cost_eur, rel=0.02, abs=0.01)),  # good plans: a cent a day
    ):
        case, result = run(dso, profiles__synthetic=3, rolling__every_periods=5, **precision)
        assert_sound(case, result)
        assert_orders_met(result)
        assert not result.summary["warnings"]
        assert result.summary["flexibility_cost_eur"] == expected_eur


def test_forecast_error_is_settled_and_replanning_reduces_it():
    def deficiency_kwh(**settings):
        dso = buyer("dso", window(1, "17:00", "23:00"), penalty_eur_kwh=2)
        case, result = run(dso, profiles__synthetic=2, seed=1, **ERRORS, **settings)
        assert_sound(case, result)
        (trade,) = result.summary["trades"]
        assert trade["penalty_eur"] == pytest.approx(2 * trade["deficiency_kwh"])
        return trade["deficiency_kwh"]

    assert deficiency_kwh() > deficiency_kwh(rolling__every_periods=8)


def test_without_orders_the_market_costs_nothing_whatever_the_forecasts():
    settings = {"rolling__every_periods": 8, "sites__export_kw": 1, **ERRORS}
    case, result = run(**settings)
    assert_sound(case, result)
    assert result.summary["flexibility_cost_eur"] == pytest.approx(0, abs=1e-8)
    pd.testing.assert_frame_equal(run(**settings)[1].schedules, result.schedules)


def test_a_home_solves_for_itself_again_only_once_it_has_left_its_own_plan(monkeypatch):
    solved_at, solve = [], Household._optimum

    def counted(home, *arguments):
        solved_at.append((home.site.name, home.real.period))
        return solve(home, *arguments)

    monkeypatch.setattr(Household, "_optimum", counted)
    request = buyer("dso", window(2, "06:00", "07:00"), window(2, "20:00", "21:00"))
    case, result = run(
        request, rolling__every_periods=1, profiles__synthetic=2, algorithm__gap=0.008
    )
    assert_sound(case, result)
    assert_orders_met(result)
    _, once = run(request, profiles__synthetic=2)
    cost_eur = once.summary["flexibility_cost_eur"]
    assert result.summary["flexibility_cost_eur"] == pytest.approx(cost_eur, abs=1e-4)
    assert 2 < len(set(solved_at)) < 24
