"""A battery's rules on its PV, its export and its inverter. test_against_oracle has the optima."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
from flexmarket import InputError, load
from flexmarket.devices.battery.settings import Battery
from flexmarket.devices.device import PhysicsError
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.disclosure import disclosed
from flexmarket.roles.disclosure import site_of as disclosed_site
from flexmarket.site import relaxation
from flexmarket.site.planner import plan
from flexmarket.site.schedule import replayed
from flexmarket.site.signal import Signal
from flexmarket.site.trajectory import Trajectory, draw_errors
from seeds import seeds
from sites import replayed_flows, site_of

HIGHS = SolverSettings(name="highs")
IDEAL = {"inverter_curve": ((1.0, 1.0),), "efficiency": 1, "taper_hours": 0, "investment_eur": 0}
ALL_RULES = {"grid_charging": False, "grid_export": False, "charge_kw": 2, "hybrid_kw": 3}


def home(load_kwh, pv_kwh, import_kw=25.0, **settings):
    every = np.ones(len(load_kwh))
    series = every * load_kwh, every * pv_kwh, every * 0.3, every * 0.1
    return site_of("home", 1.0, *series, Battery(**IDEAL | settings), import_kw)


def uncontrolled(site, *names):
    return site.over(slice(None), lambda d: replace(d, uncontrolled=d.name in names))


@pytest.mark.parametrize(
    ("rule", "flows", "cause"),
    [
        ({"grid_charging": False}, (2, 0, 1), "the charge exceeds the PV used by 1"),
        ({"grid_export": False}, (0, 0.5, 2), "discharges while the home exports by 0.5"),
        ({"charge_kw": 1}, (2, 0, 0), "the charge exceeds charge_kw by 1"),
        ({"hybrid_kw": 3}, (0, 1, 4), "the hybrid inverter is overloaded by 2"),
    ],
)
def test_the_replay_checks_each_rule(rule, flows, cause):
    state, flows = {"initial_soc_kwh": 5, "final_soc_kwh": 0}, np.array(flows, float)[:, None]
    replayed_flows(home([1], [4], **state), *flows)
    with pytest.raises(PhysicsError, match=cause):
        replayed_flows(home([1], [4], **state | rule), *flows)


def test_an_uncontrolled_battery_takes_the_pv_above_its_inverter():
    site = home([1, 4, 5, 1], [6, 4, 1, 0], **ALL_RULES)
    done = plan(uncontrolled(site, "battery", "pv"), None, HIGHS).schedule
    assert done.runs["battery"].net_kwh == pytest.approx([2, 1, -2, -1])
    assert done.columns["pv_kwh"] == pytest.approx([5, 4, 1, 0])
    assert done.net_kwh == pytest.approx([-2, 1, 2, 0])


@pytest.mark.parametrize("names", [(), ("pv",), ("battery",), ("battery", "pv")])
@pytest.mark.parametrize("start_kwh", [0, 5, 14])
def test_a_band_or_target_that_the_rules_put_out_of_reach_gives_way(start_kwh, names):
    state = {"initial_soc_kwh": start_kwh, "min_soc_kwh": 4, "final_soc_kwh": 9.5}
    site = home([1, 1, 4, 0.5], [0, 6, 0.5, 0], **ALL_RULES | state)
    soc_kwh = plan(uncontrolled(site, *names), None, HIGHS).schedule.columns["soc_kwh"]
    if start_kwh == 0:
        assert soc_kwh == pytest.approx([0, 2, 2.5, 2.5], abs=1e-5)
    elif start_kwh == 14:
        assert soc_kwh[2] <= 10.5 + 1e-5
    elif "battery" not in names:
        assert soc_kwh[-1] == pytest.approx(7.5, abs=1e-5)


def sunny_day(seed):
    """A synthetic home with some of the rules, and prices that tempt it to break them."""
    rng = np.random.default_rng(seed)
    rules = {name: value for name, value in ALL_RULES.items() if rng.random() < 0.7}
    battery = rules | {"initial_soc_kwh": float(rng.choice([0, 3])), "investment_eur": 1000}
    prices = {"spot_eur_mwh": rng.normal(100, 120, 24).round().tolist(), "toll_eur_kwh": 0.05}
    changes = {"seed": seed, "profiles.synthetic": 1, "battery": battery, "prices": prices}
    return load("small", changes).sites[0], rng


@pytest.mark.parametrize("seed", seeds(range(60), quick=6))
def test_an_estimate_keeps_the_rules_without_a_milp(seed, monkeypatch):
    site, rng = sunny_day(seed)
    signal = replace(Signal.none(24), lambda_eur_kwh=rng.normal(0, 0.1, 24), max_nodes=0)
    monkeypatch.setattr(relaxation, "plan", None)
    answer = relaxation.Relaxation(site, HIGHS).answer(signal)
    assert oracle.schedule_cost(site, answer.schedule) == pytest.approx(answer.schedule.cost_eur)
    best = plan(site, replace(signal, max_nodes=None), HIGHS).schedule
    assert answer.bound_eur <= signal.priced_eur(best) + 1e-6


@pytest.mark.parametrize("seed", seeds(range(60), quick=6))
def test_a_plan_is_followed_within_the_rules_under_forecast_error(seed):
    site, rng = sunny_day(seed)
    now, errors = Trajectory(site), draw_errors(rng, 1, 24, 1.0, load=0.5, pv=0.5)[0]
    planned, truth = plan(now.expected(24, errors), None, HIGHS).schedule, now.passing(24)
    done = replayed(truth, {d.name: d.follow(planned.runs[d.name]) for d in truth.devices})
    assert oracle.schedule_cost(truth, done) == pytest.approx(done.cost_eur)
    for name in ("charge_kwh", "discharge_kwh"):
        assert (done.columns[name] <= planned.columns[name] + 1e-9).all()


def test_a_disclosure_holds_the_rules_that_are_used():
    site = home([1], [4], **ALL_RULES)
    assert disclosed_site(disclosed(site)).battery == site.battery
    assert ALL_RULES.keys().isdisjoint(disclosed(home([1], [4]))["battery"])


def measured(tmp_path, load_kw, pv_kw, **changes):
    rows = "".join(f"2018-06-28 {hour:02}:00,{load_kw},{pv_kw}\n" for hour in range(24))
    (tmp_path / "home.csv").write_text(f"time,load_kwh,pv_kwh\n{rows}")
    return load("small", {"profiles": {"file": str(tmp_path / "home.csv")}} | changes)


def test_pv_above_the_inverter_cannot_serve_a_load_above_the_import_limit(tmp_path):
    measured(tmp_path, 6, 8, sites={"import_kw": 2}, battery={"hybrid_kw": 4})
    with pytest.raises(InputError, match=r"cannot keep to its import limit .* needs 3 kW"):
        measured(tmp_path, 6, 8, sites={"import_kw": 2}, battery={"hybrid_kw": 3})


@pytest.mark.parametrize(
    ("rule", "warning"),
    [
        ({"charge_kw": 5}, "charge_kw of 5, which has no effect"),
        ({"hybrid_kw": 4}, "hybrid_kw of 4, which has no effect"),
        ({"grid_charging": False}, "never charges"),
    ],
)
def test_a_rule_that_is_idle_gets_a_warning(tmp_path, rule, warning):
    assert warning in " ".join(measured(tmp_path, 1, 0, battery=rule).warnings)
    assert "The battery" not in " ".join(measured(tmp_path, 1, 1, battery=ALL_RULES).warnings)


@pytest.mark.parametrize(("name", "value"), [("charge_kw", -1), ("hybrid_kw", 0)])
def test_a_limit_out_of_range_is_refused(name, value):
    with pytest.raises(InputError, match=f"battery.{name}"):
        load("small", {f"battery.{name}": value})
