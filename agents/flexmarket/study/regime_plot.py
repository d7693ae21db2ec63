"""The figure of the regimes: the grid through the run, and each regime's totals."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from flexmarket.report import style
from flexmarket.report.style import BLUE, GREEN, GREY, ORANGE, VERMILION, WIDTH_IN, Figure
from flexmarket.scenario.scenario import Scenario

#: The line of each regime, in the table's order. All but the first coincide for much of the day, so
#: each is narrower than the one beneath it.
_LINES: tuple[dict[str, Any], ...] = (
    {"color": VERMILION, "linestyle": ":", "linewidth": 1.4, "zorder": 3},
    {"color": ORANGE, "linewidth": 5, "alpha": 0.55},
    {"color": GREEN, "linestyle": (0, (1.5, 1)), "linewidth": 3},
    {"color": BLUE, "linewidth": 1.6},
    {"color": "#A0307A", "linewidth": 1.0, "zorder": 4},
)
_PANELS = {
    "Homes' net load (kW)": ("net_kw",),
    "Highest loading (%)": ("max_loading_percent",),
    "Lowest and highest\nvoltage (pu)": ("min_voltage_pu", "max_voltage_pu"),
}
_BARS = {
    "violated_periods": ("Violated periods", "{:,.0f}"),
    "overload_kwh": ("Overload (kWh)", "{:,.1f}"),
    "curtailed_kwh": ("Curtailed PV (kWh)", "{:z,.1f}"),
    "household_cost_eur": ("Households' cost (EUR)", "{:z,.2f}"),
    "dso_cost_eur": ("DSO's cost (EUR)", "{:z,.2f}"),
}
_PEAK_BAR = {"peak_charge_eur": ("Peak charges, in the\nhouseholds' cost (EUR)", "{:z,.2f}")}


def plot_regimes(scenario: Scenario, table: pd.DataFrame, periods: pd.DataFrame) -> Figure:
    """Three panels over time with a line for each regime, above a bar chart for each total."""
    tables = scenario.settings.device_tables()
    bars = _BARS | (_PEAK_BAR if "peak_charge_eur" in table else {})
    bars |= {
        column: (f"Shortfall of {wording.of}\n({wording.unit})", "{:z,.1f}")
        for kind in tables
        for column, wording in kind.shortfalls.items()
    }
    rows = math.ceil(len(bars) / len(_BARS))
    figure = Figure(figsize=(WIDTH_IN, 6.2 + 1.7 * rows), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[6.2, 1.7 * rows], squeeze=False).flat
    _draw_periods(above.subplots(len(_PANELS), sharex=True), scenario, table["regime"], periods)
    figure.legend(
        ncols=6 if len(table) < len(_LINES) else 4, loc="outside upper center", frameon=False
    )

    panels = list(below.subplots(rows, math.ceil(len(bars) / rows), sharey=True).flat)
    names = table["regime"].where(table["error"] == "", table["regime"] + " (failed)")
    for axes, (column, (label, form)) in zip(panels, bars.items(), strict=False):
        _draw_bars(axes, table[column].astype(float), label, form)
    for axes in panels[len(bars) :]:
        axes.set_visible(False)
    panels[0].set_yticks(range(len(table)), names)
    panels[0].set_ylim(len(table) - 0.4, -0.6)
    return figure


def _draw_periods(
    panels: Sequence[Axes], scenario: Scenario, regimes: "pd.Series[str]", periods: pd.DataFrame
) -> None:
    load, loading, voltage = panels
    for regime, line in zip(regimes, _LINES, strict=False):
        if (own := periods[periods["regime"] == regime]).empty:
            continue
        load.plot([], [], label=regime.capitalize(), **line)
        for axes, columns in zip(panels, _PANELS.values(), strict=True):
            for column in columns:
                axes.stairs(own[column], baseline=None, **line)
        if own["capped"].any():
            style.shade(load, own["capped"], GREEN, alpha=0.12, label="Cap in force")
    if (grid := scenario.grid) is not None:
        loading.axhline(grid.max_loading_percent, color=GREY, lw=0.8, zorder=0.9, label="Limit")
        for limit_pu in (grid.min_voltage_pu, grid.max_voltage_pu):
            voltage.axhline(limit_pu, color=GREY, linewidth=0.8)
    for axes, label in zip(panels, _PANELS, strict=True):
        style.style_axes(axes, label, legend=False)
    style.time_axis(voltage, scenario.timestamps, round(60 * scenario.period_hours))


def _draw_bars(axes: Axes, values: "pd.Series[float]", label: str, form: str) -> None:
    """Each bar starts at zero, and has its value on its right."""
    axes.barh(range(len(values)), values, color=[line["color"] for line in _LINES[: len(values)]])
    for place, value in enumerate(values):
        text = "" if pd.isna(value) else form.format(value)
        end = value if value > 0 else 0
        axes.annotate(text, (end, place), (4, 0), textcoords="offset points", va="center")
    known = values.fillna(0).round(2)
    low, high = min(known.min(), 0), max(known.max(), 0)
    axes.set_xlim(low, high + 0.6 * (high - low or 1))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_title(label, fontsize="medium", parse_math=False)
    axes.set_xticks([])
    axes.tick_params(left=False)
    axes.spines[:].set_visible(False)
