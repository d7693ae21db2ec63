"""The grid as a single-line diagram: where its buses go, and the values that feeder.js shows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.grid.topology import spanning_forest
from flexmarket.report.analysis import unmarketed
from flexmarket.results.grid import grid_extremes, grid_values
from flexmarket.results.tables import ResultTables, no_market_name

#: A longer run is shown for so many periods around its worst, to keep the page small.
_MOST_PERIODS = 700
#: A large grid is shown for fewer periods, so that each state has about this many values.
_MOST_VALUES = 150_000
_LEAST_PERIODS = 96


class Place(NamedTuple):
    """A bus in the diagram, and the branch by which it hangs from its tree, if it is no root."""

    column: int
    row: int
    branch: int | None


def tree_layout(buses: int, ends: Sequence[tuple[int, int]], sources: Sequence[int]) -> list[Place]:
    """Place each bus in a cell of its own, so that no two branches of a spanning tree cross.

    The longest path from a source runs along one row, and its side branches hang below it. A
    branch that closes a mesh is no part of the tree.
    """
    forest = spanning_forest([*sources, *range(buses)], ends)
    roots, children, height = list[int](), defaultdict[int, list[int]](list), dict[int, int]()
    for bus, (parent, branch) in forest.items():
        (roots if branch is None else children[parent]).append(bus)
    for bus in reversed(forest):
        children[bus].sort(key=lambda child: -height[child])
        height[bus] = 1 + max((height[child] for child in children[bus]), default=0)
    places: dict[int, Place] = {}
    lowest: dict[int, int] = defaultdict(lambda: -1)  # the last row in use, by column
    # Each path that waits: its first bus, that bus's column, and the column that it starts from.
    waiting = [(root, 0, 0) for root in reversed(roots)]
    while waiting:
        bus, first, start = waiting.pop()
        columns = range(start, first + height[bus])
        row = 1 + max(lowest[column] for column in columns)
        lowest.update(dict.fromkeys(columns, row))
        for column in range(first, columns.stop):
            places[bus] = Place(column, row, forest[bus][1])
            bus, *sides = children[bus] or [bus]
            is_stub = len(sides) == 1 and height[sides[0]] == 1  # it hangs straight down
            waiting += [(side, column + (not is_stub), column) for side in reversed(sides)]
    return [places[bus] for bus in range(buses)]


def compared_states(result: ResultTables) -> tuple[str, str]:
    """Return the grid's states before and after: without the market, and as metered."""
    return no_market_name(result.summary["grid"], "baseline"), "metered"


def feeder_view(result: ResultTables) -> dict[str, Any] | None:
    """What feeder.js draws, or None for a result without a grid."""
    if "grid" not in result.summary:
        return None
    grid = result.summary["grid"]
    buses, branches = grid["topology"]["buses"], grid["topology"]["branches"]
    places = tree_layout(
        len(buses),
        [(branch["from"], branch["to"]) for branch in branches],
        [index for index, bus in enumerate(buses) if bus["source"]],
    )
    worst = _worst_period(result, grid["limits"])
    values = [grid_values(result, state) for state in compared_states(result)]
    starts = pd.DatetimeIndex(values[0][0].index)
    most = min(max(_MOST_VALUES // (len(buses) + len(branches)), _LEAST_PERIODS), _MOST_PERIODS)
    first = max(min(worst - most // 2, len(starts) - most), 0)
    shown = slice(first, first + most)
    clock = "%H:%M" if starts[0].date() == starts[-1].date() else "%d %b %H:%M"
    return {
        "buses": [bus | place._asdict() for bus, place in zip(buses, places, strict=True)],
        "branches": branches,
        "limits": grid["limits"],
        "times": list(starts[shown].strftime(clock)),
        "is_cut": len(starts) > most,
        "before": unmarketed(result).phrase,
        "worst": worst - first,
        "states": [
            {"voltage": _rows(voltage.iloc[shown], 5), "loading": _rows(loading.iloc[shown], 2)}
            for voltage, loading in values
        ],
    }


def _worst_period(result: ResultTables, limits: Mapping[str, float]) -> int:
    """The period that uses most of a limit: of the loading, or of half the voltage band."""
    middle_pu = (limits["min_voltage_pu"] + limits["max_voltage_pu"]) / 2
    half_pu = limits["max_voltage_pu"] - middle_pu
    shares = []
    for state in compared_states(result):
        extremes = grid_extremes(result, state)
        shares += [
            extremes["loading"] / limits["max_loading_percent"],
            (extremes["highest"] - middle_pu) / half_pu,
            (middle_pu - extremes["lowest"]) / half_pu,
        ]
    return int(np.nan_to_num(np.array(shares, float)).max(axis=0).argmax())


def _rows(table: pd.DataFrame, decimals: int) -> list[list[float | None]]:
    """Shorten each value to the middle of its last decimal's step.

    Plain rounding would turn 24.046 into 24.05, which the page would then show as 24.1.
    """
    steps = np.floor(table.to_numpy() * 10**decimals)
    rows = ((steps + 0.5) / 10**decimals).round(decimals + 1).tolist()
    return [[None if np.isnan(value) else value for value in row] for row in rows]
