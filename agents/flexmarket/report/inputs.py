"""A figure of a scenario's inputs as they were understood, for `flexmarket check --plot`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.report import style
from flexmarket.report.inventory import fitted_devices
from flexmarket.report.style import BLUE, GREEN, GREY, ORANGE, VERMILION, Figure
from flexmarket.report.words import count
from flexmarket.scenario.scenario import Scenario

_MOST_CARS = 30


def plot_inputs(scenario: Scenario) -> Figure:
    """Draw load, PV and prices, and the weather, hot water and charging sessions if any."""
    sites, hours = scenario.sites, scenario.period_hours
    pumps, heaters, cars = (
        fitted_devices(scenario, n) for n in ("heat_pump", "water_heater", "ev")
    )
    figure, panels = style.stack([2.2, 1.5, *(1.3 for each in (pumps, heaters, cars) if each)])
    power, prices, *rest = panels
    _steps(power, np.sum([site.load_kwh for site in sites], axis=0) / hours, "Load", BLUE)
    _steps(power, np.sum([site.pv_kwh for site in sites], axis=0) / hours, "PV", ORANGE, "--")
    style.style_axes(power, "Power (kW)")
    style.set_title(power, f"{scenario.timestamps[0]:%Y-%m-%d}, {count(len(sites), 'home')}")
    for name, label, colour, dash in (
        ("buy", "Buying", VERMILION, "-"),
        ("sell", "Selling", GREEN, "--"),
    ):
        tariffs = np.unique([getattr(site, f"{name}_eur_kwh") for site in sites], axis=0)
        for index, eur_kwh in enumerate(tariffs):
            _steps(prices, eur_kwh, "" if index else label, colour, dash)
    style.style_axes(prices, "Price (EUR/kWh)")
    if pumps:
        _steps(axes := rest.pop(0), pumps[0].outdoor_c, "Outdoor temperature", GREY)
        style.style_axes(axes, "°C")
    if heaters:
        drawn_kwh = np.sum([tank.hot_water_kwh for tank in heaters], axis=0)
        _steps(axes := rest.pop(0), drawn_kwh / hours, "Hot water drawn", BLUE)
        style.style_axes(axes, "Heat (kW)")
    if cars:
        _sessions(rest.pop(0), cars, hours, len(scenario.timestamps))
    style.time_axis(panels[-1], scenario.timestamps, round(60 * hours))
    return figure


def save_inputs(scenario: Scenario, path: Path) -> None:
    """Write the figure in the format that the file's suffix names, or else as PNG."""
    try:
        plot_inputs(scenario).savefig(path, dpi=110, format=path.suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written: {getattr(error, 'strerror', error)}"
        ) from None


def _steps(axes: Axes, values: Array, label: str, colour: str, dash: str = "-") -> None:
    style.steps(axes, values, label, colour, linestyle=dash, linewidth=1.6)


def _sessions(axes: Axes, devices: list[Any], hours: float, periods: int) -> None:
    """A row for each car, with a bar from each arrival to its departure."""
    cars = [
        [each for n, each in enumerate(device.sessions) if not device.cars or device.cars[n] == car]
        for device in devices
        for car in range(device.car_count)
    ]
    shown = cars[:_MOST_CARS]
    for row, car in enumerate(shown, start=1):
        for arrival_h, departure_h, due_kwh in car:
            first, last = max(arrival_h / hours, 0), min(departure_h / hours, periods)
            axes.barh(row, last - first, 0.7, first, color=GREEN, alpha=0.45)
            if len(shown) <= 8 and last - first > periods / 14:
                text = f"{due_kwh:.1f} kWh"
                axes.text((first + last) / 2, row, text, ha="center", va="center", size="small")
    style.style_axes(axes, "Car", legend=False)
    axes.set_ylim(len(shown) + 0.6, 0.4)
    axes.set_yticks(range(1, len(shown) + 1, len(shown) // 6 + 1))
    part = f", the first {len(shown)} of {len(cars):,} cars" * (len(cars) > len(shown))
    axes.set_title(f"Plugged in{part}", loc="left", fontsize="medium")
