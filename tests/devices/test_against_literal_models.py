"""Each device's optimum against a second, literal model, on seeded random homes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import literal_devices as literal
import literal_heat
from flexmarket.devices.appliances import Appliance, Appliances, ApplianceSettings
from flexmarket.devices.ev.car import Car
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.heat.heaters import (
    HeatPump,
    HeatPumpSettings,
    WaterHeater,
    WaterHeaterSettings,
)
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.disclosure import disclosed, site_of
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from seeds import seeds
from sites import home_with

PERIODS = 10


def random_car(rng, hours):
    is_v2g, power_kw = bool(rng.random() < 0.4), float(rng.choice([3.7, 7.4, 11]))
    least_kw = float(rng.choice([0, 0, 1.38, power_kw]))
    charger = Charger(power_kw=power_kw, min_power_kw=least_kw, v2g=is_v2g, min_soc_kwh=45)
    charger = charger.model_copy(update={"wear_eur_kwh": float(rng.choice([0, 0.03]))})
    edges_h = np.sort(rng.uniform(-2, PERIODS + 2, 6)).reshape(3, 2) * hours
    sessions = [(a, d, min(rng.uniform(0, 1.3) * power_kw * (d - a), 16)) for a, d in edges_h]
    model = partial(literal.car, charger=charger, sessions=sessions, hours=hours, periods=PERIODS)
    return (Car, charger), {"sessions": sessions}, model


def switching(rng, hours):
    least_kw = float(rng.choice([0, 0, 0.8]))
    return {"min_power_kw": least_kw, "min_run_hours": hours * rng.integers(4) * bool(least_kw)}


def random_pump(rng, hours):
    cools = rng.random() < 0.4
    outdoor_c = rng.uniform(27, 38, PERIODS) if cools else rng.uniform(-15, 12, PERIODS)
    pump = HeatPumpSettings(
        power_kw=rng.uniform(1, 5),
        capacity_kwh_k=rng.uniform(6, 25),
        initial_c=rng.uniform(19, 24),
        supply_c=rng.uniform(30, 55),
        **switching(rng, hours),
    )
    capacity, rows = literal_heat.pump_surroundings(pump, outdoor_c, hours, cools)
    model = partial(literal_heat.heat_store, store=pump, capacity=capacity, rows=rows, hours=hours)
    return (HeatPump, pump), {"outdoor_c": outdoor_c}, model


def random_tank(rng, hours):
    drawn_kwh = rng.exponential(2.5, PERIODS) * (rng.random(PERIODS) < 0.3)
    tank = WaterHeaterSettings(
        volume_l=rng.uniform(100, 300), initial_c=rng.uniform(40, 68), **switching(rng, hours)
    )
    capacity, rows = literal_heat.tank_surroundings(tank, drawn_kwh)
    model = partial(literal_heat.heat_store, store=tank, capacity=capacity, rows=rows, hours=hours)
    return (WaterHeater, tank), {"hot_water_kwh": drawn_kwh}, model


def random_appliance(rng, hours):
    period = round(60 * hours)
    powers_kw, step = tuple(rng.uniform(0, 2.5, 4)), int(rng.integers(1, period))
    window = int(rng.integers(2 * period)), int(rng.integers(7 * period, 10 * period))
    start, end = (f"{minute // 60}:{minute % 60:02}" for minute in window)
    run = Appliance(name="dishes", powers_kw=powers_kw, step_minutes=step, start=start, end=end)

    def model(milp):
        return literal.appliance(milp, powers_kw, step, window, hours, PERIODS)

    return (Appliances, ApplianceSettings(runs=(run,))), {}, model


MAKERS = random_car, random_pump, random_tank, random_appliance


def random_home(seed, makers):
    rng = np.random.default_rng(seed)
    hours = float(rng.choice([0.25, 0.5, 1]))
    devices, data, models = zip(*(make(rng, hours) for make in makers), strict=True)
    buy = rng.uniform(-0.15 * (seed % 3 == 0), 0.45, PERIODS)
    sell = buy - rng.uniform(-0.02 * (seed % 4 == 0), 0.1, PERIODS)
    load, pv = rng.uniform(0, [[1], [4]], (2, PERIODS)) * hours
    series = {key: value for each in data for key, value in each.items()}
    return home_with(devices, buy, hours, sell, load, pv, **series), models


@pytest.mark.parametrize("seed", seeds(range(120), quick=8, slow=8))
@pytest.mark.parametrize("makers", [*([make] for make in MAKERS), MAKERS], ids=[*"cptaA"])
def test_the_optimum_is_that_of_the_literal_model(makers, seed):
    site, models = random_home(seed, makers)
    solver = SolverSettings(name="cbc" if seed % 4 == 1 else "highs")
    answer, best_eur = plan(site, None, solver), literal.optimum(site, *models)
    if best_eur is None:  # a least power cannot keep the band that a smooth heater would
        assert any(getattr(device.settings, "min_power_kw", 0) for device in site.devices)
        return
    assert answer.schedule.cost_eur == pytest.approx(best_eur, abs=2e-5)
    estimate = plan(site, replace(Signal.none(PERIODS), max_nodes=0), solver)
    assert estimate.bound_eur - 2e-5 <= best_eur <= estimate.schedule.cost_eur + 2e-5
    again = plan(site_of(disclosed(site)), None, solver)
    assert again.schedule.cost_eur == pytest.approx(best_eur, abs=2e-5)
