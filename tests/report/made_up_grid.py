"""A made-up grid whose flow is simple enough to work out by hand, and a result on it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

from flexmarket.grid.flow import Flow, FlowError, Grid
from flexmarket.results.grid import record_grid
from report.made_up import made_up

ODD_NAME = "=</script><img src=x>"


class MadeUpGrid(SimpleNamespace):
    """Any `flow`, checked against its limits by the product's own code."""

    flow_by_period, excess = Grid.flow_by_period, Grid.excess
    limits, own_limits, during = Grid.limits, Grid.own_limits, Grid.during


def linear_grid(collapse_kw=np.inf, **changes):
    """A 4 kW transformer feeds home a, and through a 10 kW line home b. A kW drops 0.01 pu."""

    def flow(net_kw):
        total_kw = net_kw.sum(axis=0)
        if (total_kw > collapse_kw).any():
            raise FlowError("the power flow does not converge", int(total_kw.argmax()))
        near_pu = 1 - 0.01 * total_kw
        voltage_pu = [np.full_like(total_kw, 1.2), near_pu, near_pu - 0.01 * net_kw[1]]
        return Flow(np.array(voltage_pu), np.array([25 * total_kw, -10 * net_kw[1]]))

    grid = {
        "sites": ("a", "b"),
        "site_bus": np.array([1, 2]),
        "buses": ("mv", "007", ODD_NAME),
        "branches": ("T", "cable"),
        "branch_kinds": ("transformer", "line"),
        "rated_kva": np.array([4.0, 10.0]),
        "branch_ends": np.array([[0, 1], [2, 1]]),
        "source_buses": np.array([0]),
        "is_watched": np.array([False, True, True]),
        "positions": None,
        "min_voltage_pu": 0.95,
        "max_voltage_pu": 1.05,
        "max_loading_percent": 100.0,
        "tighter_by": {},
        "background": None,
        "is_synthetic": True,
        "flow": flow,
    }
    return MadeUpGrid(**grid | changes)


def on_grid(baseline_kwh, metered_kwh, grid=None, **changes):
    """A result in which each home takes the given kWh by period, and else 1 kWh."""
    result = made_up(**changes)
    stamps = pd.DatetimeIndex(result.schedules["timestamp"].unique())
    for column, kwh in (("baseline_net_kwh", baseline_kwh), ("net_kwh", metered_kwh)):
        result.schedules[column] = np.repeat([kwh.get(t, 1.0) for t in range(len(stamps))], 2)
    record = record_grid(grid or linear_grid(), result.schedules, stamps, 1.0)
    summary = result.summary | {"grid": record.summary, "warnings": record.warnings}
    congestion = pd.DataFrame(columns=["trade", "point"])
    return replace(result, summary=summary, grid=record.table, congestion=congestion)
