import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import oracle
from flexmarket.devices.battery.settings import Battery
from flexmarket.devices.device import Detail
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.optimisation.program import Program, Solution
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site import planner
from flexmarket.site.formulation import add_site
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from sites import site_of

INF = np.inf


@pytest.fixture(params=["cbc", "highs"])
def solver(request):
    return SolverSettings(name=request.param)


def home(load=(1, 1, 2), pv=(0, 3, 0), buy=(0.1, 0.1, 0.3), sell=(0.05, 0.05, 0.05), **others):
    arrays = (np.array(values, float) for values in (load, pv, buy, sell))
    return site_of("casa", 1.0, *arrays, **({"battery": Battery()} | others))


def signal(tolerance_eur=1e-6, **arrays):
    arrays = {name: np.array(values, float) for name, values in arrays.items()}
    return replace(Signal.none(3), tolerance_eur=tolerance_eur, **arrays)


def test_a_home_without_a_battery_pays_its_bill(solver):
    answer = plan(home(battery=None), None, solver)
    assert answer.schedule.net_kwh == pytest.approx([1, -2, 2])
    assert answer.schedule.cost_eur == pytest.approx(0.1 - 0.1 + 0.6)
    assert answer.bound_eur == pytest.approx(0.6, abs=2e-6)


def test_pv_is_curtailed_only_where_that_gains(solver):
    site = home(pv=(3, 3, 3), buy=(0, 0.1, -0.1), sell=(0, -0.1, -0.2), battery=None)
    assert plan(site, None, solver).schedule.columns["pv_kwh"] == pytest.approx([3, 1, 0])


def test_a_full_battery_does_not_burn_energy_at_negative_prices(solver):
    site = home([1], [0], [-1], [-1], battery=Battery(initial_soc_kwh=10, taper_hours=0))
    assert plan(site, None, solver).schedule.net_kwh == pytest.approx([1])


@pytest.mark.parametrize("price", [0.002, 0.05, 0.4])
def test_the_proximal_term_stands_in_for_a_parabola(solver, price):
    """With PV to curtail at no cost, the parabola's optimum is λ/weight below the centre."""
    site = home(pv=(9, 9, 9), buy=(0, 0, 0), sell=(0, 0, 0), battery=None)
    asked = signal(
        lambda_eur_kwh=[price, 0, 0], weight_eur_kwh2=[0.2, 0.2, 0], anchor_kwh=[-1, -2, -3]
    )
    answer = plan(site, asked, solver)
    assert -1 - answer.schedule.net_kwh[0] == pytest.approx(price / 0.2, rel=0.4)
    assert answer.schedule.net_kwh[1:] == pytest.approx([-2, -7], abs=1e-6)
    assert answer.bound_eur is None


def test_limits_out_of_reach_are_approached(solver):
    asked = signal(min_net_kwh=[50, -INF, -INF], max_net_kwh=[INF, INF, -50])
    net_kwh = plan(home(), asked, solver).schedule.net_kwh
    assert net_kwh[[0, 2]] == pytest.approx([1 + 3.8, 2 - 3.8], abs=1e-6)


def test_a_wide_gap_still_gives_a_true_bound(solver):
    site = home(load=(0.3, 0.1, 0.12), buy=(0.1, 0.2, 0.16))
    answer = plan(site, signal(tolerance_eur=0.05), solver)
    best_eur = oracle.optimum(site)
    assert answer.bound_eur - 1e-9 <= best_eur <= answer.schedule.cost_eur + 1e-9
    assert answer.schedule.cost_eur - answer.bound_eur <= 0.05 + 1e-6


def test_the_battery_covers_a_load_above_the_import_limit(solver):
    site = home(load=(1, 1, 5), import_kw=3)
    assert plan(site, None, solver).schedule.net_kwh.max() <= 3 + 1e-6


def test_an_infeasible_site_names_period_and_limit(solver):
    with pytest.raises(InputError, match=r"'casa'.*import_kw = 3.*period 3 of 3.* 5\.2 kW"):
        plan(home(load=(0, 0, 9), import_kw=3), None, solver)


def test_no_time_gives_a_resting_battery_and_no_claims(solver):
    hurried = solver.model_copy(update={"time_limit_s": 1e-9})
    answer = plan(home(), None, hurried)
    assert (answer.optimal, answer.bound_eur) == (False, None)
    assert answer.schedule.net_kwh == pytest.approx([1, -2, 2])
    helped = plan(home(load=(1, 1, 5), import_kw=3), None, hurried)
    assert not helped.optimal
    assert helped.schedule.net_kwh[2] == pytest.approx(3)
    with pytest.raises(FlexmarketError, match="time_limit_s"):
        plan(home(battery=Battery(final_soc_kwh=2)), None, hurried)


def test_the_point_of_a_stopped_solver_is_kept_without_claims(solver, monkeypatch):
    best = plan(home(), None, solver).schedule
    monkeypatch.setattr(
        planner, "solve", lambda *args, **kwargs: replace(solve(*args, **kwargs), status="stopped")
    )
    answer = plan(home(), None, solver)
    assert (answer.optimal, answer.bound_eur) == (False, None)
    assert answer.schedule.columns["discharge_kwh"][2] == pytest.approx(
        best.columns["discharge_kwh"][2]
    )


def test_infeasible_is_not_believed_while_a_resting_plan_replays(solver, monkeypatch):
    monkeypatch.setattr(planner, "solve", lambda *_, **__: Solution("infeasible"))
    answer = plan(home(), None, solver)
    assert (answer.optimal, answer.bound_eur) == (False, None)
    assert answer.schedule.net_kwh == pytest.approx([1, -2, 2])


@pytest.mark.parametrize("max_nodes", [None, 0])
def test_an_inflated_bound_is_an_error(solver, monkeypatch, max_nodes):
    times = Solution.times
    monkeypatch.setattr(
        Solution, "times", lambda found, unit: times(replace(found, bound=found.bound + 1), unit)
    )
    with pytest.raises(FlexmarketError, match="the solver's bound is false") as caught:
        plan(home(), Signal.none(3, max_nodes=max_nodes), solver)
    assert not isinstance(caught.value, InputError)


def test_a_repaired_plan_below_the_relaxation_is_an_error(monkeypatch):
    monkeypatch.setattr(Signal, "priced_eur", lambda _, schedule: schedule.cost_eur - 1)
    with pytest.raises(FlexmarketError, match="less than the proven minimum"):
        plan(home(), None, SolverSettings(name="highs"))


def test_sites_share_one_program(solver):
    sites, program = [home(), home(load=(2, 0, 1))], Program()
    for name, site in zip("ab", sites, strict=True):
        add_site(program.part(name), site, Detail(np.ones(3, bool)))
    expected_eur = sum(oracle.optimum(site) for site in sites)
    assert solve(program, solver).objective == pytest.approx(expected_eur, abs=2e-6)


def test_a_worker_imports_only_its_own_solver(solver):
    script = (
        "import pickle, sys; plan, *args = pickle.load(sys.stdin.buffer); "
        "pickle.dumps(plan(*args)); print(*sys.modules)"
    )
    job = pickle.dumps((plan, home(), None, solver))
    done = subprocess.run(
        [sys.executable, "-c", script], input=job, capture_output=True, check=True
    )
    modules = set(done.stdout.decode().split())
    assert not modules & {"pandas", "mesa", "matplotlib", "paho"}
    assert ("pulp" in modules) == (solver.name == "cbc")


def test_a_large_site_stays_within_its_export_limit(solver):
    pv_kwh = 9000 + np.array([0.123449, 0.987651, 0.555549])
    site = home(pv=pv_kwh, export_kw=100, battery=Battery(capacity_kwh=3000, power_kw=1140))
    assert plan(site, None, solver).schedule.net_kwh == pytest.approx([-100] * 3, abs=1e-6)
