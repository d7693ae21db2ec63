"""Combine a scenario's limits with those that a network file gives its buses and branches."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from flexmarket.grid.flow import LIMIT_SIGNS, Grid


def with_own_limits(grid: Grid, stated: Collection[str]) -> Grid:
    """Apply the network's own limits, except for those whose settings are `stated`.

    An element without a limit of its own keeps the limit that `grid` has. Raises ValueError if a
    bus's lower voltage limit ends up above its upper limit.
    """
    circuit, tighter_by = grid.circuit, {}
    for key, sign in LIMIT_SIGNS.items():
        is_loading = key == "max_loading_percent"
        own = [getattr(each, key) for each in (circuit.branches if is_loading else circuit.buses)]
        applies = np.full(len(own), True) if is_loading else grid.is_watched
        if key in stated or not any(own) or not applies.any():
            continue
        signed = sign * np.array([limit or getattr(grid, key) for limit in own])
        loosest = signed[applies].max()
        grid = replace(grid, **{key: float(sign * loosest)})  # type: ignore[arg-type]
        if (by := np.where(applies, loosest - signed, 0.0)).any():
            tighter_by[key] = by
    grid = replace(grid, tighter_by=tighter_by)
    lowest, highest = grid.limits("min_voltage_pu"), grid.limits("max_voltage_pu")
    for bus in np.flatnonzero(grid.is_watched & (lowest > highest))[:1]:
        raise ValueError(
            f"with the file's own limits, the voltage of {grid.buses[bus]!r} must be at least "
            f"{lowest[bus]:g} and at most {highest[bus]:g} pu; set grid.min_voltage_pu and "
            "grid.max_voltage_pu"
        )
    return grid
