"""What goes wrong in other schedulers, and the rules of uncontrolled devices."""

from dataclasses import replace

import numpy as np
import pytest

from flexmarket.devices.appliances import Appliance, Appliances, ApplianceSettings
from flexmarket.devices.battery.settings import Battery
from flexmarket.devices.battery.storage import Storage
from flexmarket.devices.ev.car import Car
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.heat.heaters import (
    HeatPump,
    HeatPumpSettings,
    WaterHeater,
    WaterHeaterSettings,
)
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.following import followed
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from flexmarket.site.trajectory import Trajectory
from sites import home_with

HIGHS = SolverSettings(name="highs")
FLAT, FALLING = np.full(8, 0.3), np.linspace(0.4, 0.1, 8)
DISHES = Appliance(name="dishes", powers_kw=(2, 0.5, 1), step_minutes=60, end="08:00")


def car(**settings):
    return Car, Charger(**settings)


def pump(**settings):
    return HeatPump, HeatPumpSettings(**settings)


def tank(**settings):
    return WaterHeater, WaterHeaterSettings(**settings)


def appliances(*runs, **settings):
    return Appliances, ApplianceSettings(runs=runs, **settings)


def best(site, prices=0.0):
    signal = replace(Signal.none(site.periods), lambda_eur_kwh=np.zeros(site.periods) + prices)
    return plan(site, signal, HIGHS).schedule.columns


def rolled(site, ahead, errors=None, prices=lambda period: 0.0):
    """Plan anew in each period, so far ahead, and carry out the first."""
    now, steps = Trajectory(site), []
    while now.period < site.periods:
        expected = now.expected(min(ahead, site.periods - now.period), errors)
        lambdas = np.zeros(expected.periods)
        lambdas[0] = prices(now.period)
        signal = replace(Signal.none(expected.periods), lambda_eur_kwh=lambdas)
        first = plan(expected, signal, HIGHS).schedule[:1]
        steps.append(first if errors is None else followed(now.passing(1), first))
        now = now.after(steps[-1])
    return {name: np.concatenate([s.columns[name] for s in steps]) for name in first.columns}


def errors_of(periods, **given):
    names = "load", "pv", "outdoor", "arrival", "departure"
    return {name: np.full(periods, given.get(name, 0.0)) for name in names}


def test_charging_goes_on_through_midnight():
    site = home_with([car(power_kw=4)], FALLING, start_h=20, sessions=[(1.5, 7.5, 9)])
    assert best(site)["ev_kwh"] == pytest.approx([0, 0, 0, 0, 0, 3, 4, 2])


def test_a_stay_beyond_the_run_is_due_its_share():
    site = home_with([car()], FLAT, sessions=[(-6, 2, 8), (7, 31, 48)])
    assert best(site)["ev_kwh"] == pytest.approx([2, 0, 0, 0, 0, 0, 0, 2])


def test_an_unreachable_target_gets_the_rated_power_and_the_rest_is_reported():
    done = best(home_with([car(power_kw=3.6)], FLAT, sessions=[(0.5, 2.25, 20)]), prices=100)
    assert done["ev_kwh"][:4] == pytest.approx([1.8, 3.6, 0.9, 0])
    assert done["ev_short_kwh"] == pytest.approx([0, 0, 20 - 6.3, 0, 0, 0, 0, 0])


def test_sessions_that_share_a_period_each_get_their_own_minutes():
    sessions = [(0, 1.25, 10), (1.5, 1.75, 0.5), (1.75, 3, 4.5)]
    done = best(home_with([car(power_kw=4)], FALLING, sessions=sessions))
    assert done["ev_kwh"][:3] == pytest.approx([4, 1 + 0.5 + 0.5, 4])
    assert done["ev_short_kwh"].sum() == pytest.approx(5)


def test_less_than_one_step_at_the_least_power_is_given_last():
    done = best(home_with([car(min_power_kw=4.14)], FLAT, sessions=[(0, 3, 8), (4, 6, 9)]))
    assert done["ev_kwh"] == pytest.approx([7.4, 0.6, 0, 0, 7.4, 1.6, 0, 0])
    assert not done["ev_short_kwh"].any()


def test_a_car_sells_down_to_its_floor_and_still_leaves_full():
    prices = np.array([1.0, 1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
    devices = [car(v2g=True, capacity_kwh=40, min_soc_kwh=30)]
    given_kwh = best(home_with(devices, prices, sell=prices, sessions=[(0, 8, 5)]))["ev_kwh"]
    soc_kwh = 40 - 0.9 * 5 + np.where(given_kwh > 0, 0.9 * given_kwh, given_kwh / 0.9).cumsum()
    assert [soc_kwh.min(), soc_kwh[-1]] == pytest.approx([30, 40])


def test_a_car_below_its_floor_first_charges_up_to_it():
    devices = [car(v2g=True, capacity_kwh=40, min_soc_kwh=22)]
    done = best(home_with(devices, FALLING, sell=FALLING, sessions=[(0, 8, 30)]))
    assert done["ev_kwh"][:3] == pytest.approx([7.4, 2.6, 0])


def test_a_cold_room_is_heated_at_full_power_whatever_the_price():
    done = best(home_with([pump(initial_c=17)], FLAT, outdoor_c=0), prices=1000)
    cold = done["room_c"] < 20 - 1e-5
    assert 3 < cold.sum() < 8
    assert done["heat_pump_kwh"][cold] == pytest.approx(4, abs=1e-4)
    assert done["room_outside_kh"].sum() == pytest.approx((20 - done["room_c"][cold]).sum())


def test_a_tank_is_heated_ahead_of_a_bath_that_it_cannot_serve():
    drawn_kwh = np.array([0, 0, 0, 9.0, 0, 0, 0, 0])
    done = best(home_with([tank()], FALLING, hot_water_kwh=drawn_kwh), prices=1000)
    assert done["tank_c"][2] == pytest.approx(65, abs=1e-4)
    assert np.flatnonzero(done["tank_outside_kh"]).tolist() == [3]


@pytest.mark.parametrize("price", [-1000, 1000])
@pytest.mark.parametrize("outdoor_c", [-5, 35])
def test_no_price_takes_a_room_out_of_its_band_or_leaves_it_drained(price, outdoor_c):
    site = home_with([pump(capacity_kwh_k=4)], FLAT, outdoor_c=outdoor_c)
    room_c = best(site, price * np.array([1, 1, 1, 1, 0, 0, 0, 0]))["room_c"]
    assert [room_c.min(), room_c.max()] != pytest.approx([21, 21])
    assert 20 - 1e-6 <= room_c.min() <= room_c.max() <= 23 + 1e-6
    assert (room_c[-1] - 21) * np.sign(21 - outdoor_c) >= -1e-6


def test_a_pump_that_cannot_cool_lets_the_ceiling_give_way():
    done = best(home_with([pump(cooling=False, capacity_kwh_k=4)], FLAT, outdoor_c=35), -1000)
    assert done["heat_pump_kwh"] == pytest.approx(0, abs=1e-5)
    assert done["room_outside_kh"].sum() > 5


def test_a_small_connection_serves_the_heat_first_and_reports_what_the_car_lacks():
    devices = [pump(initial_c=20), car()]
    site = home_with(devices, FLAT, load=1, import_kw=5, outdoor_c=0, sessions=[(0, 4, 25)])
    done = best(site)
    assert (1 + done["heat_pump_kwh"] + done["ev_kwh"])[:4] == pytest.approx(5)
    assert done["ev_kwh"].sum() + done["ev_short_kwh"].sum() == pytest.approx(25)
    assert not done["room_outside_kh"].any()


@pytest.mark.parametrize("ahead", [2, 8])
def test_a_new_plan_remembers_the_energy_already_charged(ahead):
    site = home_with([car(power_kw=4)], FALLING, sessions=[(0.5, 7, 15)])
    done = rolled(site, ahead, prices=lambda period: -(period == 1))
    assert [done["ev_kwh"][1], done["ev_kwh"].sum()] == pytest.approx([4, 15])


@pytest.mark.parametrize("ahead", [1, 2, 8])
def test_a_new_plan_does_not_stop_an_appliance_or_start_it_again(ahead):
    site = home_with([appliances(DISHES)], FLAT)
    done = rolled(site, ahead, prices=lambda period: -100 if period == 2 else 100)
    used_kwh = done["appliances_kwh"]
    assert np.trim_zeros(used_kwh).tolist() == [2, 0.5, 1]


def test_a_new_plan_finishes_a_heaters_least_run():
    site = home_with([pump(min_power_kw=2, min_run_hours=3)], FLAT, outdoor_c=10)
    used_kwh = rolled(site, 8, prices=lambda period: -9 if period == 1 else 9)["heat_pump_kwh"]
    assert used_kwh == pytest.approx([0, 4, 2, 2, 0, 0, 0, 0])


def test_an_appliance_runs_once_in_each_night():
    run = DISHES.model_copy(update={"start": "22:00", "end": "06:00"})
    site = home_with([appliances(run)], np.linspace(0.4, 0.1, 48), start_h=12)
    assert np.flatnonzero(best(site)["appliances_kwh"] == 2).tolist() == [15, 39]


def test_a_car_that_comes_late_catches_up_and_one_that_leaves_early_goes_without():
    def done(prices, **errors):
        now = Trajectory(home_with([car(power_kw=4)], prices, sessions=[(3, 6, 6)]))
        planned = plan(now.expected(8, errors_of(8, **errors)), None, HIGHS).schedule
        return followed(now.passing(8), planned).columns

    assert done(FLAT, arrival=-12)["ev_kwh"] == pytest.approx([0, 0, 0, 4, 2, 0, 0, 0])
    early = done(FALLING, departure=(24 / 7) ** 0.5)
    assert [early["ev_kwh"].sum(), early["ev_short_kwh"].sum()] == pytest.approx([2, 4])


def test_a_colder_day_takes_more_electricity_and_no_comfort():
    site = home_with([pump(initial_c=20)], FLAT, outdoor_c=-5)
    done = rolled(site, 8, errors_of(8, outdoor=10.0))
    assert done["room_c"] == pytest.approx(20)
    assert done["heat_pump_kwh"] == pytest.approx((0.18 * 25 - 0.4) / (0.4 * 308.15 / 40))


def test_uncontrolled_devices_ignore_every_price():
    rule = {"uncontrolled": True}
    devices = [car(power_kw=4, **rule), pump(**rule), tank(**rule), appliances(DISHES, **rule)]
    data = {"sessions": [(1.5, 8, 7)], "outdoor_c": 0, "hot_water_kwh": 0.5}
    done = best(home_with(devices, FALLING, **data), prices=np.linspace(50, -50, 8))
    assert done["ev_kwh"] == pytest.approx([0, 2, 4, 1, 0, 0, 0, 0])
    assert [*done["room_c"], *done["tank_c"]] == pytest.approx([21] * 8 + [55] * 8)
    assert done["appliances_kwh"] == pytest.approx([2, 0.5, 1, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("initial_kwh", [0, 1, 11])
def test_an_uncontrolled_battery_serves_self_consumption(initial_kwh):
    battery = Battery(uncontrolled=True, min_soc_kwh=1, initial_soc_kwh=initial_kwh)
    pv_kwh = np.array([0, 0, 3.0, 3, 0, 0, 0, 0])
    devices = [(Storage, battery), car(uncontrolled=True)]
    site = home_with(devices, FALLING, load=0.5, pv=pv_kwh, sessions=[(5, 6, 1)])
    done = best(site, prices=np.linspace(50, -50, 8))
    assert done["discharge_kwh"][4:] == pytest.approx([0.5, 1.5, 0.5, 0.5])
    assert done["charge_kwh"][2] == pytest.approx(2.5)
    assert 1 <= done["soc_kwh"][1:].min() <= done["soc_kwh"][1:].max() <= 10
