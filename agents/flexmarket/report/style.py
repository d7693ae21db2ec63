"""The style that all figures share.

pyplot and its global state are not used. A result's figures have fixed margins, because a layout
engine would draw every figure twice in every run.
"""

import io
import math
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

# From Okabe and Ito's colour-blind-safe palette. Series also differ in dash or marker.
BLUE, ORANGE, VERMILION, GREEN, GREY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#555555"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, "#56B4E9", "#CC79A7", "black", GREY)
MARKERS = "os^vDPX*<"
WIDTH_IN = 9.6
#: A residual of zero is drawn here, at the foot of the logarithmic axis.
RESIDUAL_FLOOR_KWH = 1e-3
#: Where the legend of a panel goes.
LEGEND_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}

_MOST_TIME_TICKS = 8
#: The room under a plot, for its x axis.
_FOOT_IN = 0.55


class Figure(matplotlib.figure.Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def stack(heights_in: list[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights over one time axis, each with room for a legend above it."""
    legend_in = 0.45
    whole_in = sum(heights_in) + legend_in * len(heights_in) + _FOOT_IN
    figure = Figure(figsize=(WIDTH_IN, whole_in))
    figure.subplots_adjust(
        left=0.1,
        right=0.98,
        bottom=_FOOT_IN / whole_in,
        top=1 - legend_in / whole_in,
        hspace=legend_in * len(heights_in) / sum(heights_in),
    )
    figure.subplots(len(heights_in), sharex=True, height_ratios=heights_in)
    return figure, figure.axes


def rows(count: int, plot_in: float, head_in: float, left: float, right: float) -> Figure:
    """An empty figure, spaced for so many rows of plots, each with a head and its own x axis."""
    whole_in = count * (plot_in + head_in + _FOOT_IN)
    figure = Figure(figsize=(WIDTH_IN, whole_in))
    figure.subplots_adjust(
        left=left,
        right=right,
        bottom=_FOOT_IN / whole_in,
        top=1 - head_in / whole_in,
        hspace=(head_in + _FOOT_IN) / plot_in,
    )
    return figure


def log_axis(axes: Axes, residual_kwh: "pd.Series[float]") -> None:
    """Make the y axis logarithmic, over the whole decades that hold the residuals."""
    known = residual_kwh.dropna()
    low, high = (known.min(), known.max()) if len(known) else (1.0, 1.0)
    axes.set_ylim(10 ** math.floor(math.log10(low)) / 1.5, 1.5 * 10 ** math.ceil(math.log10(high)))
    axes.set_yscale("log")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda kwh, _: f"{'≤' if kwh < 2 * RESIDUAL_FLOOR_KWH else ''}{kwh:g}")
    )


def time_axis(axes: Axes, starts: pd.DatetimeIndex, minutes: int) -> None:
    """Label the x axis by the clock. Periods lie side by side, so a 23-hour day has no gap."""
    hours = len(starts) * minutes / 60
    step_hours = next(
        (step for step in (1, 2, 3, 6, 12) if hours <= step * (_MOST_TIME_TICKS + 1)),
        24 * math.ceil(hours / 24 / _MOST_TIME_TICKS),
    )
    clock = starts.tz_localize(None)
    on_step = (clock - clock[0].normalize()) % pd.Timedelta(hours=step_hours) == pd.Timedelta(0)
    ticks = np.flatnonzero(on_step) if on_step.any() else np.array([0])
    shown = clock[ticks]
    is_dated = ~shown.normalize().duplicated() & (clock[0].date() != clock[-1].date())
    axes.set_xticks(
        ticks, np.where(is_dated, shown.strftime("%d %b %H:%M"), shown.strftime("%H:%M"))
    )
    axes.set_xlim(0, len(starts))
    axes.set_xlabel(f"Time ({starts.tz})")


def steps(axes: Axes, values: ArrayLike, label: str, colour: str, **line: Any) -> None:
    """Draw one value for each period as a step line."""
    axes.stairs(values, baseline=None, label=label, color=colour, **line)


def against_baseline(
    axes: Axes, final: ArrayLike, before: ArrayLike, label: str, before_label: str
) -> None:
    """Draw a series, and dashed on top of it the same series without the market.

    An empty `label` keeps both off the legend.
    """
    steps(axes, final, label, BLUE, linewidth=2.4)
    steps(axes, before, label and before_label, "black", linestyle="--")


def shade(axes: Axes, is_shaded: ArrayLike, colour: str, **fill: Any) -> None:
    """Shade the chosen periods over the whole height of the axes."""
    spans = [(period, 1) for period in np.flatnonzero(is_shaded).tolist()]
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), facecolor=colour, **fill)


def pad(axes: Axes) -> None:
    """Leave a margin above and below the data."""
    axes.use_sticky_edges = False
    axes.margins(y=0.1)


def mark_request(axes: Axes, level: np.ndarray, label: str) -> None:
    """Shade the periods in which `level` is a number, and draw it there."""
    periods = np.flatnonzero(~np.isnan(level))
    shade(axes, ~np.isnan(level), ORANGE, alpha=0.18, zorder=0)
    axes.plot(periods + 0.5, level[periods], "D", color=ORANGE, mec="black", label=label)


def set_title(axes: Axes, text: str) -> None:
    """Put a bold title above the right end of the axes. `text` is never read as a formula."""
    axes.set_title(text, loc="right", fontsize="medium", fontweight="bold", parse_math=False)


def style_axes(axes: Axes, label: str, legend: bool = True) -> None:
    """Set the y label, grid and ticks, and put the legend above the axes."""
    axes.set_ylabel(label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e4e4e4")
    axes.set_axisbelow(True)
    if axes.get_yscale() == "linear":
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        axes.ticklabel_format(axis="y", useOffset=False)
    if legend:
        axes.legend(ncols=5, borderpad=0, **LEGEND_ABOVE)
