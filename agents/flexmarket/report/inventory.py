"""What a scenario holds, in figures that a user can hold against their own."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from flexmarket.base import Settings
from flexmarket.errors import InputError
from flexmarket.grid.flow import Grid
from flexmarket.market.needs import Stated
from flexmarket.report.words import count, kwh, windows
from flexmarket.scenario.grid import bare_net_kw
from flexmarket.scenario.scenario import Scenario

_MOST_NAMES = 5


def inventory(scenario: Scenario) -> Iterator[str]:
    """One line for each part of a scenario, with the titles in a column of their own."""
    lines = list(_lines(scenario))
    width = max(10, *(len(title) + 1 for title, _ in lines))
    return (f"{title:{width}} {text}" for title, text in lines)


def _lines(scenario: Scenario) -> Iterator[tuple[str, str]]:
    sites, stamps, hours = scenario.sites, scenario.timestamps, scenario.period_hours
    end = stamps[-1] + scenario.settings.horizon.period
    dated = stamps[0].date() != stamps[-1].date()
    yield (
        "Horizon",
        f"{count(len(stamps), 'period')} of {60 * hours:g} minutes, "
        f"{stamps[0]:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} in {stamps.tz}",
    )
    names = ", ".join(scenario.site_names[:_MOST_NAMES]) + ", ..." * (len(sites) > _MOST_NAMES)
    kind = "synthetic home" if scenario.synthetic else "home"
    yield "Sites", f"{count(len(scenario.site_names), kind)}: {names}"
    for title, name in (("Load", "load_kwh"), ("PV", "pv_kwh")):
        energy_kwh = np.array([getattr(site, name) for site in sites])
        own_kwh, peak = energy_kwh.sum(axis=1), stamps[int(energy_kwh.sum(axis=0).argmax())]
        spread = f"; {kwh(own_kwh.min())} to {kwh(own_kwh.max())} a home" * (len(sites) > 1)
        when = f"; highest at {peak:%H:%M}, and at most {energy_kwh.max() / hours:.3g} kW in a home"
        yield title, f"{kwh(own_kwh.sum())}{spread}{when}" if own_kwh.any() else "none"
    yield from _demand(scenario)
    yield from _devices(scenario)
    for title, name in (("Buying", "buy_eur_kwh"), ("Selling", "sell_eur_kwh")):
        prices = np.array([getattr(site, name) for site in sites])
        span = f"{prices.min():.5g} to {prices.max():.5g} EUR/kWh"
        yield title, f"{span}, {prices.mean():.5g} on average"
    if scenario.grid is not None:
        yield from _grid(scenario, scenario.grid)
    for buyer in scenario.buyers:
        stated = [np.abs(need.flex_kwh) for need in buyer.needs if isinstance(need, Stated)]
        asked_kwh = sum(stated, np.zeros(len(stamps)))
        starts = stamps[asked_kwh > 0].to_series()
        when = f" {windows(starts, hours, dated)}" if len(starts) else ""
        derives = buyer.grid is not None or len(stated) < len(buyer.needs)
        needs = [f"asks for {kwh(asked_kwh.sum())}{when}"] * (bool(when) or not derives)
        if buyer.grid is not None:
            needs.append("operates the grid and asks for what cures its congestion")
        elif derives:
            needs.append("derives a request from its baseline")
        who = f"{buyer.terms.name}, with {count(len(buyer.sites), 'customer')}"
        yield buyer.terms.role.upper(), f"{who}, {' and '.join(needs)}"


def _grid(scenario: Scenario, grid: Grid) -> Iterator[tuple[str, str]]:
    """The network, its limits, and its state under the load minus PV."""
    buses, transformers = len(grid.buses), grid.branch_kinds.count("transformer")
    parts = [
        f"{buses:,} {'bus' if buses == 1 else 'buses'}, {len(set(grid.site_bus)):,} with sites",
        count(len(grid.branches) - transformers, "line"),
        count(transformers, "transformer"),
        count(len(grid.source_buses), "source"),
    ]
    yield "Grid", "; ".join(parts + ["synthetic"] * grid.is_synthetic)
    powers_kw = np.array([load.power_va.real / 1e3 for load in grid.circuit.loads])
    if grid.background:
        following = len({grid.circuit.loads[load].origin for load in grid.background.loads})
        yield "Series", f"followed by {following:,} of the network's own loads and generators"
        powers_kw[grid.background.loads] = 0
    if (np.abs(powers_kw) > 1e-3).any():
        drawn_kw, fed_kw = powers_kw.clip(min=0).sum(), (-powers_kw).clip(min=0).sum()
        text = f"{drawn_kw:,.1f} kW of load and {fed_kw:,.1f} kW of generation"
        yield "Background", f"the network's own {text}, in every period"
    band = f"{grid.min_voltage_pu:g} to {grid.max_voltage_pu:g} pu"
    limits = f"{band}, a loading of {grid.max_loading_percent:g} %"
    limits += ", and tighter for some elements of the file" * bool(grid.tighter_by)
    yield "Limits", f"{limits}; the sites' power factor is {grid.power_factor:g}"
    with suppress(InputError):  # a flow that does not converge is among the scenario's problems
        voltage_pu, loading = grid.flow(bare_net_kw(grid, scenario.sites))
        if loading.size and (watched_pu := voltage_pu[grid.is_watched]).size:
            branch, period = divmod(int(np.abs(loading).argmax()), loading.shape[1])
            yield (
                "Power flow",
                f"on load minus PV alone, {watched_pu.min():.4f} to {watched_pu.max():.4f} pu; "
                f"at most {np.abs(loading).max():.1f} %, in {grid.branches[branch]} at "
                f"{scenario.timestamps[period]:%H:%M}",
            )


def fitted_devices(scenario: Scenario, name: str) -> list[Any]:
    """Return the device called `name` of every site that has one."""
    return [device for site in scenario.sites if (device := site.device(name))]


def _devices(scenario: Scenario) -> Iterator[tuple[str, str]]:
    for kind in scenario.settings.device_tables():
        fitted = fitted_devices(scenario, kind.name)
        resting = sum(device.uncontrolled for device in fitted)
        if kind.Table is not Settings or kind.source:
            title = kind.title or kind.name.replace("_", " ").capitalize()
            text = kind.describe(fitted) if fitted else "none"
            yield title, text + f"; {resting:,} uncontrolled" * bool(resting)
    if homes := sum(all(each.uncontrolled for each in site.devices) for site in scenario.sites):
        yield "Uncontrolled", f"every device in {homes:,} of the homes"


def _demand(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """The weather, hot water and charging sessions, as the devices have them."""
    settings, stamps = scenario.settings, scenario.timestamps
    for pump in fitted_devices(scenario, "heat_pump")[:1]:
        outdoor_c = pump.outdoor_c
        span = f"{outdoor_c.min():.1f} to {outdoor_c.max():.1f} °C"
        text = f"{span}, {outdoor_c.mean():.1f} on average; coldest at "
        text += f"{stamps[int(outdoor_c.argmin())]:%H:%M}"
        yield "Weather", text + "; synthetic" * (not settings.weather.file)
    if heaters := fitted_devices(scenario, "water_heater"):
        drawn_kwh = np.array([heater.hot_water_kwh.sum() for heater in heaters])
        text = f"{kwh(drawn_kwh.sum())} of heat; {kwh(drawn_kwh.min())} to {kwh(drawn_kwh.max())}"
        is_drawn = scenario.synthetic or settings.profiles.synthetic_hot_water
        yield "Hot water", f"{text} a home" + "; synthetic" * is_drawn
    if sessions := [each for car in fitted_devices(scenario, "ev") for each in car.sessions]:
        arrivals_h, departures_h, due_kwh = np.array(sessions).T
        text = (
            f"{count(len(sessions), 'session')}, {(arrivals_h <= 0).sum():,} under way at the "
            f"start; in the run, a median of {np.median(departures_h - arrivals_h):.1f} hours and "
            f"{kwh(float(np.median(due_kwh)))}, and at most {kwh(due_kwh.max())}"
        )
        yield "Charging", text + "; synthetic" * (not dict(settings)["ev"].file)
