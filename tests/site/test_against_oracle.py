"""The planner against the literal model, on seeded random sites."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import oracle
from flexmarket.devices.battery.settings import Battery, BatteryState
from flexmarket.errors import InputError
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.peak import PeakCharge
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from seeds import seeds
from sites import replayed_flows, site_of, with_storage

CURVES = [
    Battery().inverter_curve,
    Battery().inverter_curve,
    ((1.0, 0.95),),
    ((0.2, 0.98), (0.6, 0.93), (1.0, 0.85)),
    ((0.1, 0.7), (0.5, 0.85), (1.0, 0.97)),
    ((0.1, 0.9), (0.3, 0.8), (0.6, 0.96), (1.0, 0.9)),
]
FIRST_WITH_RULES = 1000
SEEDS = [
    *seeds(range(200), quick=24, slow=8),
    *seeds(range(FIRST_WITH_RULES, FIRST_WITH_RULES + 300), quick=24, slow=16),
]


def random_battery(rng):
    capacity_kwh = rng.uniform(2, 14)
    min_soc_kwh = rng.choice([0, 0.15 * capacity_kwh])
    return Battery(
        capacity_kwh=capacity_kwh,
        power_kw=rng.uniform(1, 7),
        efficiency=rng.choice([0.88, 0.98, 1]),
        investment_eur=rng.choice([0, 1000, 3000, 6000]),
        min_soc_kwh=min_soc_kwh,
        initial_soc_kwh=rng.choice([None, rng.uniform(min_soc_kwh, capacity_kwh), capacity_kwh]),
        inverter_curve=CURVES[rng.integers(len(CURVES))],
        taper_hours=rng.choice([0, 0.2, 1]),
        ageing_segments=int(rng.choice([1, 4, 10])),
    )


def random_site(rng):
    periods, hours = rng.choice([1, 4, 5, 6]), rng.choice([0.25, 0.5, 1])
    sell = rng.normal(rng.choice([0.1, 0]), rng.choice([0.02, 0.15]), periods).round(2)
    site = site_of(
        name="random",
        hours=hours,
        load_kwh=rng.exponential(1.2, periods) * hours,
        pv_kwh=rng.uniform(-3, 6, periods).clip(0) * hours * rng.choice([0, 1, 1]),
        buy=sell + rng.choice([0, 0.06, 0.2, -0.04], periods),
        sell=sell,
        battery=random_battery(rng) if rng.random() < 0.9 else None,
        import_kw=rng.choice([25, 25, 3]),
        export_kw=rng.choice([25, 2, 0]),
        curtailment_eur_kwh=rng.choice([0, 0.05]),
    )
    if site.battery is None or rng.random() < 0.7:
        return site
    battery = site.battery
    segments_kwh = rng.uniform(0, 0.8 * battery.segment_kwh, battery.ageing_segments)
    start = BatteryState(battery.min_soc_kwh + segments_kwh.sum(), tuple(segments_kwh))
    return with_storage(site, start=start, target_kwh=start.soc_kwh * rng.uniform(0, 1.1))


def with_random_rules(rng, site):
    """The site with some of the battery's rules, and perhaps a peak charge over a month's end."""
    if rng.random() < 0.5:
        months = (np.arange(site.periods) >= rng.integers(1, 7)).astype(np.intp)
        peak = PeakCharge(rng.choice([0.1, 4, 15]), months, *rng.choice([0, 0.5, 2.5], 2))
        site = replace(site, peak=peak)
    if site.battery is None:
        return site
    rules = {
        "grid_charging": bool(rng.random() < 0.5),
        "grid_export": bool(rng.random() < 0.5),
        "charge_kw": rng.choice([None, rng.uniform(0, 3)]),
        "hybrid_kw": rng.choice([None, rng.uniform(0.5, 4)]),
    }
    return with_storage(site, settings=site.battery.model_copy(update=rules))


@cache
def case(seed):
    """A site, an incentive of prices or limits, and the literal model's optimum."""
    rng = np.random.default_rng(seed)
    site = random_site(rng)
    if seed >= FIRST_WITH_RULES:
        site = with_random_rules(rng, site)
    some = rng.random((3, site.periods)) < 0.4
    scale = rng.choice([0, 0.2, 0.2, 2000])
    signal = replace(
        Signal.none(site.periods), lambda_eur_kwh=some[0] * rng.normal(0, scale, site.periods)
    )
    if rng.random() < 0.3:
        near_kwh = site.load_kwh - site.pv_kwh + rng.normal(0, 0.3, site.periods)
        low, high = np.where(some[1], near_kwh, -np.inf), np.where(some[2], near_kwh, np.inf)
        signal = replace(signal, min_net_kwh=low, max_net_kwh=high)
    limits = (signal.min_net_kwh, signal.max_net_kwh)
    return site, signal, oracle.optimum(site, signal.lambda_eur_kwh, *limits)


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize("seed", SEEDS)
def test_plan_finds_the_literal_optimum(seed, solver):
    site, signal, best_eur = case(seed)
    if best_eur is None and oracle.optimum(site) is None:
        if (
            oracle.optimum(with_storage(site, target_kwh=0)) is not None
        ):  # only the target is too far
            end_kwh = plan(site, signal, SolverSettings(name=solver)).schedule.columns["soc_kwh"][
                -1
            ]
            assert oracle.optimum(with_storage(site, target_kwh=end_kwh - 1e-4)) is not None
            assert oracle.optimum(with_storage(site, target_kwh=end_kwh + 1e-4)) is None
            return
        with pytest.raises(InputError, match=r"site 'random' cannot .* period \d"):
            plan(site, signal, SolverSettings(name=solver))
        return

    answer = plan(site, signal, SolverSettings(name=solver))
    schedule = answer.schedule
    assert answer.optimal
    assert oracle.schedule_cost(site, schedule, 1e-6) == pytest.approx(schedule.cost_eur, abs=1e-8)
    flows = {name: np.zeros(site.periods) for name in oracle.FLOWS} | schedule.columns
    assert not (flows["charge_kwh"] * flows["discharge_kwh"]).any()
    assert min(values.min() for values in flows.values()) >= 0
    rounded = replayed_flows(site, *(flows[name].round(9) for name in oracle.FLOWS[:3]))
    assert rounded.cost_eur == pytest.approx(schedule.cost_eur, abs=1e-7)
    if best_eur is None:
        return

    within_kwh = schedule.net_kwh.clip(signal.min_net_kwh, signal.max_net_kwh)
    assert schedule.net_kwh == pytest.approx(within_kwh, abs=1e-6)
    noise_eur = 2e-6 + 1e-6 * np.abs(signal.lambda_eur_kwh).max()
    reached_eur = schedule.cost_eur + signal.lambda_eur_kwh @ schedule.net_kwh
    assert reached_eur == pytest.approx(best_eur, abs=noise_eur)
    if signal.limits_net:
        assert answer.bound_eur is None
    else:
        assert best_eur - 2 * noise_eur <= answer.bound_eur <= best_eur + noise_eur / 10
