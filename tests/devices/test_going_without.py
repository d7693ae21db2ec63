"""A home goes without only what physics forces, and what the market takes from it is a cost."""

from dataclasses import replace

import highspy
import numpy as np
import pandas as pd
import pytest

from flexmarket.devices.appliances import Appliance, Appliances, ApplianceSettings
from flexmarket.devices.battery.settings import Battery
from flexmarket.devices.battery.storage import Storage
from flexmarket.devices.device import ChargingSession
from flexmarket.devices.ev.car import Car
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.heat.heaters import (
    HeatPump,
    HeatPumpSettings,
    WaterHeater,
    WaterHeaterSettings,
)
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.cap import PowerCap
from flexmarket.site.following import followed, improvised
from flexmarket.site.planner import plan
from literal_devices import assert_obeyed, plugged_hours
from literal_heat import next_c, pump_surroundings, tank_surroundings
from markets import buyer, run, scenario, window
from outcomes import assert_money_adds_up, assert_orders_met
from seeds import seeds
from sites import home_with, with_storage

HIGHS = SolverSettings(name="highs")
SOLVERS = [HIGHS, SolverSettings(name="cbc")]
FLAT = np.full(24, 0.3)
EVENING = {"load": 0.4, "outdoor_c": -5}


def planned(site, solver=HIGHS):
    return plan(site, None, solver).schedule.columns


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("least_kw", [0, 1.38])
def test_the_battery_helps_the_car(solver, least_kw):
    devices = [(Storage, Battery(initial_soc_kwh=9)), (Car, Charger(min_power_kw=least_kw))]
    stay = (ChargingSession(18, 21, 14),)
    day = planned(home_with(devices, FLAT, import_kw=3.3, sessions=stay, **EVENING), solver)
    assert day["ev_kwh"].sum() == pytest.approx(14, abs=1e-5)
    assert day["discharge_kwh"][18:21].sum() == pytest.approx(5.3, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("pump", [{}, {"min_power_kw": 1, "min_run_hours": 2}])
def test_the_heat_pump_heats_ahead_of_the_car(solver, pump):
    devices = [(HeatPump, HeatPumpSettings(**pump)), (Car, Charger())]
    stay = (ChargingSession(18, 22, 16),)
    day = planned(home_with(devices, FLAT, import_kw=4.5, sessions=stay, **EVENING), solver)
    assert day["ev_kwh"].sum() == pytest.approx(16, abs=1e-5)
    assert not day["room_outside_kh"].any()


def test_an_appliance_makes_way_for_the_car_and_a_cap_is_shared_too():
    dishes = Appliance(name="dishes", powers_kw=(2,), step_minutes=60, start="18:00", end="23:00")
    devices = [(Appliances, ApplianceSettings(runs=(dishes,))), (Car, Charger())]
    stay = (ChargingSession(18, 20, 8),)
    assert planned(home_with(devices, FLAT, import_kw=4, sessions=stay))["ev_kwh"].sum() > 7.9999
    site = home_with([(HeatPump, HeatPumpSettings()), devices[1]], FLAT, sessions=stay, **EVENING)
    capped = replace(site, cap=PowerCap(4.0, np.ones(24, bool), np.zeros(24, bool)))
    assert planned(capped)["ev_kwh"].sum() > 7.9999


def test_comfort_comes_before_charging_and_charging_before_a_target():
    pump = HeatPumpSettings(min_c=21, max_c=21)
    devices = [(Storage, Battery(initial_soc_kwh=3)), (HeatPump, pump), (Car, Charger())]
    stay = (ChargingSession(20, 24, 40),)
    day = planned(home_with(devices, FLAT, import_kw=3, sessions=stay, **EVENING))
    assert day["ev_short_kwh"].sum() > 20
    assert not day["room_outside_kh"].any()
    assert day["soc_kwh"][19] > 9
    assert day["soc_kwh"][-1] < 0.1


def small_home(seed):
    """A winter day on a connection that is often too small, with a battery of one efficiency."""
    rng = np.random.default_rng(seed)
    hours = float(rng.choice([1, 0.5]))
    count = round(24 / hours)
    battery = Battery(
        capacity_kwh=rng.uniform(5, 12),
        initial_soc_kwh=rng.uniform(0, 5),
        inverter_curve=((1.0, 0.95),),
        taper_hours=0,
    )
    pump = HeatPumpSettings(
        cooling=False, capacity_kwh_k=rng.uniform(3, 25), loss_kw_k=rng.uniform(0.1, 0.3)
    )
    kinds = [(Storage, battery), (HeatPump, pump), (WaterHeater, WaterHeaterSettings())]
    devices = [each for each in kinds if rng.random() < 0.7] + [(Car, Charger())]
    arrivals = rng.uniform(0, 6), rng.uniform(14, 18)
    return home_with(
        devices,
        rng.uniform(0.1, 0.5, count),
        hours,
        load=rng.uniform(0.2, 1.8, count) * hours,
        pv=rng.uniform(0, 3) * hours * (abs(np.arange(count) * hours - 12) < 3),
        import_kw=rng.uniform(2, 6),
        outdoor_c=rng.uniform(-12, 4),
        hot_water_kwh=rng.uniform(0, 2.5, count) * (rng.random(count) < 0.15 * hours),
        sessions=tuple(
            ChargingSession(at, at + rng.uniform(1, 6), rng.uniform(3, 22)) for at in arrivals
        ),
    )


def unavoidable(site):
    """The least kelvin-hours outside the bands and, with those, the least kWh of charging lost."""
    lp, hours, periods = highspy.Highs(), site.period_hours, range(site.periods)
    lp.silent()
    net = [float(kwh) for kwh in site.load_kwh - site.pv_kwh]
    outside, lost = lp.addVariable(), lp.addVariable()
    for name in ("heat_pump", "water_heater"):
        if device := site.device(name):
            store, now = device.settings, device.settings.initial_c
            capacity, rows = (
                pump_surroundings(store, device.outdoor_c, hours, cools=False)
                if name == "heat_pump"
                else tank_surroundings(store, device.hot_water_kwh)
            )
            for t in periods:
                kwh, beyond = lp.addVariable(ub=store.power_kw * hours), lp.addVariable()
                before, now = now, lp.addVariable(lb=-1e3)
                lp.addConstr(now == next_c(store, capacity, rows[t], hours, before, kwh))
                lp.addConstrs(now + beyond >= store.min_c, now - beyond <= store.max_c)
                net[t], outside = kwh + net[t], outside + beyond * hours
    for session in site.device("ev").sessions:
        plugged = plugged_hours(session, hours, site.periods)
        charged = [lp.addVariable(ub=site.device("ev").settings.power_kw * h) for h in plugged]
        lp.addConstr(sum(charged) + (short := lp.addVariable()) == session.energy_kwh)
        net, lost = [kwh + rest for kwh, rest in zip(charged, net, strict=True)], lost + short
    if battery := site.battery:
        soc, efficiency = battery.initial_soc_kwh, battery.efficiency * 0.95
        for t in periods:
            into, out = (lp.addVariable(ub=battery.power_kw * hours) for _ in range(2))
            before, soc = soc, lp.addVariable(ub=battery.capacity_kwh)
            lp.addConstr(soc == into * efficiency - out * (1 / efficiency) + before)
            net[t] = net[t] + into - out
    lp.addConstrs(kwh <= site.import_kwh for kwh in net)
    lp.minimize(outside)
    outside_kh = lp.getObjectiveValue()
    lp.addConstr(outside <= outside_kh + 1e-8)
    lp.minimize(lost)
    return outside_kh, lp.getObjectiveValue()


@pytest.mark.parametrize("seed", seeds([73, 102, *range(70), *range(103, 231)], 20, 20))
def test_what_goes_short_is_what_an_independent_lp_finds_unavoidable(seed):
    """Seeds 73 and 102 leave only one schedule, which a solver's rounding can miss."""
    site = small_home(seed)
    day, (outside_kh, lost_kwh) = planned(site, SOLVERS[seed % 2]), unavoidable(site)
    found_kh = sum(day[name].sum() for name in day if name.endswith("_outside_kh"))
    assert found_kh == pytest.approx(outside_kh, abs=1e-3)
    assert day["ev_short_kwh"].sum() == pytest.approx(lost_kwh, abs=1e-2)


@pytest.mark.parametrize("seed", range(12))
def test_a_home_whose_solver_runs_out_of_time_still_goes_without_no_more(seed):
    site = small_home(seed)
    if site.battery:  # a battery at rest need not reach a target, so it has none
        site = with_storage(site, target_kwh=0.0)
    late = plan(site, None, SolverSettings(name="highs", time_limit_s=1e-9))
    assert not late.optimal
    for name, best in planned(site).items():
        if name.endswith(("_short_kwh", "_outside_kh")):
            assert late.schedule.columns[name].sum() <= best.sum() + 1e-3


def test_a_limit_at_noon_leaves_the_night_as_planned():
    sun_kwh = 4.0 * (abs(np.arange(24) - 12) < 4)
    site = home_with([(Storage, Battery())], FLAT, load=1.5, pv=sun_kwh)
    truth = replace(site, export_kw=0.0)
    expected = plan(replace(truth, load_kwh=2 * truth.load_kwh), None, HIGHS).schedule
    assert followed(truth.open_ended(), expected) is None
    done = improvised(truth.open_ended(), expected, HIGHS)
    assert done.net_kwh[:9] == pytest.approx(1.5)
    assert done.net_kwh.min() > -1e-6
    is_free = done.net_kwh > 1e-6
    wanted_kwh = expected.runs["battery"].net_kwh
    assert done.runs["battery"].net_kwh[is_free] == pytest.approx(wanted_kwh[is_free], abs=1e-6)


@pytest.mark.parametrize("cars", [(), (0, 1)])
def test_a_car_that_a_limit_holds_back_catches_up(cars):
    stays = (ChargingSession(0, 8, 8), ChargingSession(0, 8, 2))[: max(len(cars), 1)]
    site = home_with([(Car, Charger())], FLAT[:8], import_kw=4, sessions=stays, cars=cars)
    truth = replace(site, load_kwh=3.0 * (np.arange(8) == 1)).open_ended()
    done = improvised(truth, plan(site, None, HIGHS).schedule, HIGHS)
    assert done.net_kwh[:3] == pytest.approx([4, 4, 4 if cars else 3])
    assert not done.columns["ev_short_kwh"].any()


@pytest.mark.parametrize(("v2g", "price_eur"), [(False, None), (True, None), (False, 5.0)])
def test_charging_lost_to_an_order_is_a_cost(v2g, price_eur):
    stay = {"arrival": "2024-01-16 00:00", "departure": "2024-01-16 07:00", "energy_kwh": 20}
    settings = {
        "horizon__date": "2024-01-15",
        "horizon__start": "12:00",
        "battery__capacity_kwh": 0,
        "profiles__synthetic": 6,
        "rolling__ev_error_hours": 2,
        "market": {"lost_service_eur": price_eur} if price_eur else {},
    }
    names = scenario(**settings).site_names
    settings["ev"] = {"file": pd.DataFrame([stay | {"site": name} for name in names]), "v2g": v2g}
    alone_kwh = run(**settings)[1].schedules.groupby("site")["ev_short_kwh"].sum()
    case, result = run(buyer("dso", window(44, "00:00", "06:00")), **settings)
    totals = result.schedules.groupby("site")[["ev_short_kwh", "lost_service_eur"]].sum()
    lost_kwh = (totals["ev_short_kwh"] - alone_kwh).clip(lower=0)
    assert lost_kwh.sum() > 1
    each_eur = price_eur or 2 * case.sites[0].buy_eur_kwh.max()
    assert totals["lost_service_eur"].to_numpy() == pytest.approx(each_eur * lost_kwh.to_numpy())
    assert result.summary["lost_service_eur"] == pytest.approx(each_eur * lost_kwh.sum())
    assert result.summary["flexibility_cost_eur"] > 0
    assert f"is priced at EUR {each_eur * lost_kwh.sum():.2f}; the rest" in result.story()
    assert_money_adds_up(result)


def every_rule():
    """Three days of homes on small connections, with two cars each and every rule."""
    names = scenario(profiles__synthetic=2).site_names
    stays = [
        {
            "site": name,
            "car": car,
            "arrival": f"2024-{day} {arrives}",
            "departure": f"2024-{following} 06:40",
            "energy_kwh": kwh,
        }
        for name in names
        for day, following in (("01-30", "01-31"), ("01-31", "02-01"))
        for car, arrives, kwh in (("first", "17:30", 16), ("second", "21:10", 9))
    ]
    dishes = {"name": "dishes", "powers_kw": [2, 1], "start": "19:00", "end": "07:00"}
    winter = {"start": "17:00", "end": "20:00", "months": [1], "buy_eur_kwh": 0.45}
    return {
        "horizon__date": "2024-01-30",
        "horizon__days": 3,
        "profiles__synthetic": 2,
        "profiles__latitude_deg": 45,
        "prices": {
            "buy_eur_kwh": 0.25,
            "sell_eur_kwh": 0.05,
            "peak_eur_kw_month": 4,
            "windows": [winter],
        },
        "sites__import_kw": 7,
        "battery": {"grid_charging": False, "grid_export": False, "charge_kw": 2, "hybrid_kw": 4},
        "heat_pump__min_c": [17] * 6 + [20] * 16 + [17] * 2,
        "water_heater": {},
        "ev": {"file": pd.DataFrame(stays)},
        "appliances__runs": [dishes | {"days": ["tuesday", "thursday"]}],
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"rolling": {"load_error": 0.3, "pv_error": 0.3, "ev_error_hours": 1.5}},
        {"rolling": {"every_periods": 12, "load_error": 0.3, "temperature_error_k": 3}},
        {"solver__name": "cbc"},
        {"algorithm__name": "central"},
    ],
)
def test_three_days_with_every_rule_replay_and_leave_no_household_worse_off(changes):
    dso = buyer("dso", window(0.7, "18:00", "20:00"), rebound_guard=False, max_price_eur_kwh=99)
    case, result = run(dso, **every_rule() | changes)
    assert sum(trade["ordered_kwh"] for trade in result.summary["trades"]) > 3
    assert_money_adds_up(result)
    if "rolling" not in changes:
        assert_orders_met(result)
    for site, (_, day) in zip(case.sites, result.schedules.groupby("site"), strict=True):
        assert_obeyed(site, day)
        assert (day["net_kwh"] <= 7 + 1e-5).all()
        assert (day["charge_kwh"] <= day["pv_kwh"].clip(upper=2) + 1e-5).all()
        assert (day["pv_kwh"] + day["discharge_kwh"] - day["charge_kwh"] <= 4 + 1e-5).all()
        assert np.minimum(day["discharge_kwh"], -day["net_kwh"]).max() <= 1e-5
