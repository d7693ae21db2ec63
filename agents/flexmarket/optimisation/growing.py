"""A program that stays loaded in HiGHS while columns and rows are added to it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.highs import Options, new_highs, solved
from flexmarket.optimisation.program import Indices, Solution

# Work is limited by nodes, never by time, so that equal input gives equal output.
_ALWAYS: Options = {
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
    "mip_allow_restart": False,
}
_QUICK: Options = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}
_NOTHING = 1e-9


Entries: TypeAlias = tuple[Indices, Indices, Array]
"""Sparse coefficients: the index among the new columns, the index in a block of rows, the value."""


@dataclass
class GrowingBlock:
    """The columns or rows of one name: the caller's key for each, and its position in HiGHS."""

    keys: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    positions: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def extend(self, keys: Indices, first: int) -> None:
        self.keys = np.append(self.keys, keys)
        self.positions = np.append(self.positions, first + np.arange(len(keys)))


class GrowingProgram:
    """A minimisation over named blocks of columns and rows. Each solve reuses the last basis.

    Read a block from a solution as `solution.values[program.columns[name].positions]`.
    """

    def __init__(self) -> None:
        self._highs = new_highs(_ALWAYS)
        self.columns: dict[str, GrowingBlock] = defaultdict(GrowingBlock)
        self.rows: dict[str, GrowingBlock] = defaultdict(GrowingBlock)

    def add_rows(
        self, name: str, keys: Indices, lower: float, upper: Array, terms: Mapping[str, Array]
    ) -> None:
        """Add a row for each key. `terms` holds dense coefficients by block of columns."""
        dense = np.zeros((len(keys), self._highs.getNumCol()))
        for block, coefficients in terms.items():
            dense[:, self.columns[block].positions] = coefficients
        rows, columns = np.nonzero(dense)
        entries = _compressed(rows, columns, dense[rows, columns], len(keys))
        self.rows[name].extend(keys, self._highs.getNumRow())
        self._highs.addRows(len(keys), np.full(len(keys), lower), upper, *entries)

    def add_columns(
        self, name: str, keys: Indices, cost: Array, terms: Mapping[str, Entries]
    ) -> None:
        """Add a non-negative variable for each key. `terms` holds entries by block of rows."""
        parts = [(i, self.rows[block].positions[j], a) for block, (i, j, a) in terms.items()]
        columns, rows, values = map(np.concatenate, zip(*parts, strict=True))
        lower, upper = np.zeros(len(keys)), np.full(len(keys), np.inf)
        self.columns[name].extend(keys, self._highs.getNumCol())
        entries = _compressed(columns, rows, values, len(keys))
        self._highs.addCols(len(keys), cost, lower, upper, *entries)

    def drop_columns(self, name: str, indices: Indices) -> None:
        """Delete the columns at these indices of a block."""
        block = self.columns[name]
        if (gone := np.sort(block.positions[indices])).size:
            self._highs.deleteCols(len(gone), gone.astype(np.int32))
            block.keys = np.delete(block.keys, indices)
            block.positions = np.delete(block.positions, indices)
            for each in self.columns.values():
                each.positions -= np.searchsorted(gone, each.positions)

    def change_columns(self, name: str, cost: Array, lower: Array, upper: Array) -> None:
        """Set the costs and bounds of a whole block."""
        columns = self.columns[name].positions.astype(np.int32)
        self._highs.changeColsCost(len(columns), columns, cost)
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def solve(self) -> Solution:
        """Return the LP's optimum and duals.

        If HiGHS fails, the LP is loaded again, which drops the basis and the scaling of its earlier
        shapes. It is then solved by the simplex method, and last by the interior-point method.
        """
        solution = solved(self._highs)
        for method in ("simplex", "ipm"):
            if solution.status != "optimal":
                lp, self._highs = self._highs.getLp(), new_highs(_ALWAYS | {"solver": method})
                self._highs.passModel(lp)
                solution = solved(self._highs)
                self._highs.setOptionValue("solver", "choose")
        return solution if solution.status == "optimal" else Solution("stopped")

    def solve_integer(self, name: str, gap: float, thorough: bool) -> Solution:
        """Make the block `name` integer, and return a node-limited search's best point."""
        highs, integers = self._highs, self.columns[name].positions
        kinds = np.ones(len(integers), dtype=np.uint8)
        highs.changeColsIntegrality(len(integers), integers.astype(np.int32), kinds)
        limits: Options = {"mip_max_nodes": 200} if thorough else _QUICK | {"mip_max_nodes": 50}
        for option, value in (limits | {"mip_abs_gap": gap}).items():
            highs.setOptionValue(option, value)
        return solved(highs)


def _compressed(
    major: Indices, minor: Indices, values: Array, count: int
) -> tuple[int, np.ndarray, np.ndarray, Array]:
    kept = np.flatnonzero(np.abs(values) > _NOTHING)
    order = kept[np.argsort(major[kept], kind="stable")]
    starts = np.searchsorted(major[order], np.arange(count)).astype(np.int32)
    return len(order), starts, minor[order].astype(np.int32), values[order]
