"""The figure of a sweep."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flexmarket.report.style import COLOURS, MARKERS, WIDTH_IN, Figure, dress

_MEASURES = {
    "flexibility_cost_eur": "Flexibility cost (EUR)",
    "delivered_kwh": "Delivered (kWh)",
    "rounds": "Rounds",
    "elapsed_s": "Time (s)",
}


def plot_sweep(table: pd.DataFrame, varied: Sequence[str]) -> Figure:
    """A row of panels for each setting. A dot is a run, and a line joins the means."""
    keys = [key for key in varied if key != "seed"] or list(varied)
    figure = Figure(figsize=(WIDTH_IN * 1.2, 3.2 * len(keys)), layout="constrained")
    for key, row in zip(keys, figure.subfigures(len(keys), squeeze=False).flat, strict=True):
        other = next((k for k in keys if k != key and table[k].nunique() <= len(COLOURS)), None)
        for axes, (measure, label) in zip(row.subplots(1, 4), _MEASURES.items(), strict=True):
            _draw(axes, table, key, other, measure)
            dress(axes, label, legend=False)
        row.supxlabel(key, fontsize="medium", parse_math=False)
        if other is not None:
            row.legend(
                *axes.get_legend_handles_labels(),
                loc="outside upper center",
                ncols=4,
                frameon=False,
            )
    return figure


def _draw(axes: Axes, table: pd.DataFrame, key: str, other: str | None, measure: str) -> None:
    places = table[key]
    is_number = pd.api.types.is_numeric_dtype(places) and not pd.api.types.is_bool_dtype(places)
    if not is_number:
        codes, names = pd.factorize(places.astype(str))
        places = pd.Series(codes, table.index)
        axes.set_xticks(
            np.arange(len(names)), [n[:16] for n in names], rotation=30, parse_math=False
        )
        axes.set_xlim(-0.5, len(names) - 0.5)
    groups = table.groupby(table[other].astype(str), sort=False) if other else [("", table)]
    for (name, runs), colour, marker in zip(groups, cycle(COLOURS), cycle(MARKERS), strict=False):
        values, own = runs[measure].astype(float), places[runs.index]
        axes.plot(own, values, ".", color=colour, alpha=0.45)
        label = f"{other} = {name}".replace("$", r"\$")
        axes.plot(
            values.groupby(own).mean(),
            marker=marker,
            ls="-" if is_number else "",
            color=colour,
            label=label,
        )
