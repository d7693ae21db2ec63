"""The grid in a result: the power flows of the baseline, metered and no-market loads."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.grid.flow import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU, Flow, Grid
from flexmarket.results.tables import ResultTables, no_market_name, tiled

#: The column of schedules.csv from which each state of the grid is computed.
_STATES = {"baseline": "baseline_net_kwh", "metered": "net_kwh", "no_market": "no_market_net_kwh"}
#: The number of periods whose power flows are solved together, which bounds the solver's memory.
_CHUNK_PERIODS = 1024
_VOLTAGE, _LOADING = "voltage_pu", "loading_percent"


class GridRecord(NamedTuple):
    """grid.csv, the `grid` of summary.json, and the warnings about them."""

    table: pd.DataFrame
    summary: dict[str, Any]
    warnings: list[str]


def record_grid(
    grid: Grid, schedules: pd.DataFrame, timestamps: pd.DatetimeIndex, period_hours: float
) -> GridRecord:
    """Run the power flow on the baseline, metered and no-market loads that `schedules` has."""
    flows, unmetered = dict[str, Flow](), set[str]()
    solved: list[tuple[Array, Flow]] = []
    for state, column in _STATES.items():
        if column in schedules:
            net_kwh = site_loads_kwh(grid, schedules, column, timestamps)
            unmetered.update(net_kwh.index[net_kwh.isna().any(axis=1)])
            net_kw = net_kwh.fillna(0).to_numpy(float) / period_hours
            flows[state] = _solve(grid, net_kw, solved)
            solved.append((net_kw, flows[state]))
    summary = {
        "synthetic": grid.is_synthetic,
        "limits": {
            "max_loading_percent": grid.max_loading_percent,
            "min_voltage_pu": grid.min_voltage_pu,
            "max_voltage_pu": grid.max_voltage_pu,
            "loading_tolerance_percent": LOADING_TOLERANCE_PERCENT,
            "voltage_tolerance_pu": VOLTAGE_TOLERANCE_PU,
        },
        **{
            state: summarise_flow(grid, flow, timestamps) | _severity(grid, flow, period_hours)
            for state, flow in flows.items()
        },
        "topology": _topology(grid),
    }
    warnings = list(_warnings(summary))
    if unmetered:
        warnings.append(
            f"The power flow takes the net load of {len(unmetered)} of the sites as zero where it "
            f"is not known, such as that of {min(unmetered)}."
        )
    return GridRecord(_table(grid, flows, timestamps), summary, warnings)


def _solve(grid: Grid, net_kw: Array, solved: Sequence[tuple[Array, Flow]]) -> Flow:
    """Solve the power flow of `net_kw` (sites x periods), a chunk of periods at a time.

    A period in which one of the `solved` loads is the same takes that load's flow instead.
    """
    periods = net_kw.shape[1]
    flow = Flow(np.empty((len(grid.buses), periods)), np.empty((len(grid.branches), periods)))
    is_open = np.ones(periods, bool)
    for known_kw, known in solved:
        is_same = is_open & (known_kw == net_kw).all(axis=0)
        for values, known_values in zip(flow, known, strict=True):
            np.copyto(values, known_values, where=is_same)
        is_open &= ~is_same
    left = np.flatnonzero(is_open)
    for first in range(0, len(left), _CHUNK_PERIODS):
        chunk = left[first : first + _CHUNK_PERIODS]
        found = grid.during(chunk).flow_by_period(net_kw[:, chunk])
        flow.voltage_pu[:, chunk], flow.loading_percent[:, chunk] = found
    return flow


def site_loads_kwh(
    grid: Grid, schedules: pd.DataFrame, column: str, timestamps: pd.DatetimeIndex | None = None
) -> pd.DataFrame:
    """Return a column of `schedules` as the grid's sites x periods, with NaN for no value."""
    if timestamps is None:
        timestamps = pd.DatetimeIndex(schedules["timestamp"].unique()).sort_values()
    sites = pd.Index(grid.sites)
    rows = sites.get_indexer(pd.Index(schedules["site"]))
    periods = timestamps.get_indexer(pd.DatetimeIndex(schedules["timestamp"]))
    # The spare last row and column take the sites and periods that were not found, at index −1.
    values = np.full((len(sites) + 1, len(timestamps) + 1), np.nan)
    values[rows, periods] = schedules[column].to_numpy(float)
    return pd.DataFrame(values[:-1, :-1], sites, timestamps)


def summarise_flow(grid: Grid, flow: Flow, timestamps: pd.DatetimeIndex) -> dict[str, Any]:
    """Summarise the extremes and the violations of `flow`, as docs/results.md describes them.

    A source's voltage is left out. A period that did not converge counts as violated.
    """
    loading_percent = np.abs(flow.loading_percent)
    voltage_pu = np.where(grid.is_watched[:, None], flow.voltage_pu, np.nan)
    forward, reverse, overvoltage, undervoltage = grid.excess(flow)
    overload = np.maximum(forward, reverse)
    is_unsolved = np.asarray(np.isnan(flow.voltage_pu).all(axis=0))
    is_beyond = np.vstack([overload, undervoltage, overvoltage]) > 1
    buses = [("bus", name) for name in grid.buses]
    branches = list(zip(grid.branch_kinds, grid.branches, strict=True))
    return {
        "max_loading_percent": _largest(loading_percent),
        "min_voltage_pu": None if (least := _largest(-voltage_pu)) is None else -least,
        "max_voltage_pu": _largest(voltage_pu),
        "violated_periods": int((is_beyond.any(axis=0) | is_unsolved).sum()),
        "unsolved_at": [stamp.isoformat(timespec="minutes") for stamp in timestamps[is_unsolved]],
        "violations": [
            *_violations(grid, "overload", branches, loading_percent, overload, timestamps),
            *_violations(grid, "undervoltage", buses, voltage_pu, undervoltage, timestamps),
            *_violations(grid, "overvoltage", buses, voltage_pu, overvoltage, timestamps),
        ],
    }


def _severity(grid: Grid, flow: Flow, period_hours: float) -> dict[str, float]:
    """Sum each period's worst overload in kWh, and its worst voltage violation in pu × hours.

    Only the worst element of a period counts, because branches in series carry the same kWh. An
    excess within the tolerance, or in a period that did not converge, counts as zero.
    """
    forward, reverse, overvoltage, undervoltage = grid.excess(flow)
    overload, outside = np.maximum(forward, reverse), np.maximum(overvoltage, undervoltage)
    rated_kva = np.nan_to_num(grid.rated_kva, posinf=0.0)[:, None]
    over_kw = np.where(overload > 1, overload, 0.0) * LOADING_TOLERANCE_PERCENT / 100 * rated_kva
    outside_pu = np.where(outside > 1, outside, 0.0) * VOLTAGE_TOLERANCE_PU
    return {
        name: period_hours * float(values.max(axis=0, initial=0.0).sum())
        for name, values in (("overload_kwh", over_kw), ("voltage_violation_pu_h", outside_pu))
    }


def grid_values(result: ResultTables, state: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the voltages (periods × buses) and loadings (periods × branches) in `state`."""
    topology = result.summary["grid"]["topology"]
    buses = len(topology["buses"])
    elements = buses + len(topology["branches"])
    starts = pd.DatetimeIndex(result.grid["timestamp"].iloc[::elements])
    voltage_pu, loading_percent = (
        result.grid[f"{state}_{name}"].to_numpy(float).reshape(-1, elements)
        for name in ("voltage_pu", "loading_percent")
    )
    return (
        pd.DataFrame(voltage_pu[:, :buses], starts, copy=False),
        pd.DataFrame(loading_percent[:, buses:], starts, copy=False),
    )


def grid_extremes(result: ResultTables, state: str) -> pd.DataFrame:
    """By period: the highest `loading`, and the `lowest` and `highest` watched voltage."""
    voltage_pu, loading_percent = grid_values(result, state)
    is_watched = [bus["watched"] for bus in result.summary["grid"]["topology"]["buses"]]
    watched_pu = voltage_pu.loc[:, is_watched]
    voltages = {"lowest": watched_pu.min(axis=1), "highest": watched_pu.max(axis=1)}
    return pd.DataFrame({"loading": loading_percent.max(axis=1), **voltages})


def violated_periods(result: ResultTables, state: str) -> pd.DatetimeIndex:
    """Return the periods that the summary counts as violated in `state`; none without a grid."""
    if "grid" not in result.summary:
        return pd.DatetimeIndex([])
    limits, topology = (result.summary["grid"][key] for key in ("limits", "topology"))
    voltage_pu, loading_percent = grid_values(result, state)

    def limit(key: str, elements: str) -> Array:
        own = (
            (limits | each)[key] if each.get("watched", True) else np.nan
            for each in topology[elements]
        )
        return np.fromiter(own, float)

    slack_percent, slack_pu = limits["loading_tolerance_percent"], limits["voltage_tolerance_pu"]
    is_violated = (
        (loading_percent > limit("max_loading_percent", "branches") + slack_percent).any(axis=1)
        | (voltage_pu < limit("min_voltage_pu", "buses") - slack_pu).any(axis=1)
        | (voltage_pu > limit("max_voltage_pu", "buses") + slack_pu).any(axis=1)
        | voltage_pu.isna().all(axis=1)
    )
    return pd.DatetimeIndex(voltage_pu.index[is_violated])


def _largest(values: Array) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.max()) if known.size else None


def _violations(
    grid: Grid,
    violation: str,
    elements: Sequence[tuple[str, str]],
    values: Array,
    excess: Array,
    timestamps: pd.DatetimeIndex,
) -> Iterator[dict[str, Any]]:
    """Yield an entry for each element with an `excess` above one tolerance, the worst first."""
    excess = np.where(excess > 1, excess, 0.0)
    for index in np.argsort(-excess.max(axis=1), kind="stable"):
        if excess[index].any():
            (kind, name), worst = elements[index], int(excess[index].argmax())
            yield {
                "violation": violation,
                "element": name,
                "kind": kind,
                "worst": float(values[index, worst]),
                "at": timestamps[worst].isoformat(timespec="minutes"),
                "periods": int(np.count_nonzero(excess[index])),
                **grid.own_limits(kind, int(index)),
            }


def _warnings(summary: Mapping[str, Any]) -> Iterator[str]:
    before = no_market_name(summary, "baseline")
    is_apart = summary[before]["unsolved_at"] != summary["baseline"]["unsolved_at"]
    loads = {"baseline": "baseline", "metered": "metered load"}
    for state, load in (loads | ({before: "no-market load"} if is_apart else {})).items():
        if unsolved := summary[state]["unsolved_at"]:
            yield (
                f"The power flow of the {load} does not converge in {len(unsolved)} of the "
                f"periods, first at {_clock(unsolved[0])}. They count as violated."
            )
    left = summary["metered"]["violations"]
    limits = summary["limits"]
    for violation, wording, limit in (
        ("overload", "is loaded to {:.1f} %", "above {max_loading_percent:g} %"),
        ("undervoltage", "is at {:.4f} pu", "below {min_voltage_pu:g} pu"),
        ("overvoltage", "is at {:.4f} pu", "above {max_voltage_pu:g} pu"),
    ):
        if found := [each for each in left if each["violation"] == violation]:
            worst = found[0]
            others = f" It is the worst of {len(found)} such elements." * (len(found) > 1)
            yield (
                f"As metered, {element_label(worst['kind'], worst['element'])} "
                f"{wording.format(worst['worst'])} at {_clock(worst['at'])}, "
                f"{limit.format_map(limits | worst)}.{others}"
            )


def element_label(kind: str, name: str) -> str:
    """Name an element for a sentence, with its kind said once: `line "A"`, `the transformer`."""
    if name.lower() == kind:
        return f"the {kind}"
    return name if re.fullmatch(rf"{kind} [\w.-]+", name) else f'{kind} "{name}"'


def _clock(stamp: str) -> str:
    return f"{pd.Timestamp(stamp):%H:%M on %Y-%m-%d}"


def _topology(grid: Grid) -> dict[str, Any]:
    """Describe the buses and branches for drawing, in the order of their rows in grid.csv."""
    homes = np.bincount(grid.site_bus, minlength=len(grid.buses))
    sources = set(grid.source_buses.tolist())
    positions = [None] * len(grid.buses) if grid.positions is None else grid.positions.tolist()
    ends = grid.branch_ends.tolist()
    return {
        "buses": [
            {
                "name": name,
                "sites": int(homes[index]),
                "source": index in sources,
                "watched": bool(grid.is_watched[index]),
                "position": positions[index],
                **grid.own_limits("bus", index),
            }
            for index, name in enumerate(grid.buses)
        ],
        "branches": [
            {"name": name, "kind": kind, "from": start, "to": end, **grid.own_limits(kind, index)}
            for index, (name, kind, (start, end)) in enumerate(
                zip(grid.branches, grid.branch_kinds, ends, strict=True)
            )
        ],
    }


def _table(grid: Grid, flows: Mapping[str, Flow], timestamps: pd.DatetimeIndex) -> pd.DataFrame:
    """Build grid.csv. Each period has a row for every bus, and then for every branch."""
    elements = [*grid.buses, *grid.branches]
    kinds, buses = [*["bus"] * len(grid.buses), *grid.branch_kinds], len(grid.buses)
    columns = [(state, each) for each in (_VOLTAGE, _LOADING) for state in flows]
    columns.sort(key=lambda column: column[0] == "no_market")
    values = np.full((len(columns), len(timestamps), len(elements)), np.nan)
    for column, (state, quantity) in zip(values, columns, strict=True):
        if quantity == _VOLTAGE:
            column[:, :buses] = flows[state].voltage_pu.T
        else:
            column[:, buses:] = np.abs(flows[state].loading_percent.T)
    names = [f"{state}_{quantity}" for state, quantity in columns]
    table = pd.DataFrame(values.reshape(len(names), -1).T, columns=names, copy=False)
    table.insert(0, "timestamp", timestamps.repeat(len(elements)))
    table.insert(1, "element", tiled(elements, len(timestamps)))
    table.insert(2, "kind", tiled(kinds, len(timestamps)))
    return table
