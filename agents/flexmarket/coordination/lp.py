"""The aggregator's own linear programs, built from whole arrays and solved by HiGHS."""

from dataclasses import dataclass
from typing import TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexmarket.base import Array
from flexmarket.site.highs import Options, solved
from flexmarket.site.program import Matrix

Indices: TypeAlias = NDArray[np.intp]
_Status = highspy.HighsModelStatus

_LARGE_ROWS = 1000
"""Above this the interior-point method, with crossover, is quicker than the simplex method."""

# Work is limited by nodes, never by time, so that equal input gives equal output.
_ALWAYS: Options = {
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
    "mip_allow_restart": False,
}
_THOROUGH: Options = {"mip_max_nodes": 200}
_QUICK: Options = {
    "mip_max_nodes": 50,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


@dataclass(frozen=True, eq=False)
class Solution:
    """Values by variable, and duals by constraint where no variable is an integer."""

    values: Array
    duals: Array


class Program:
    """A minimisation that grows by blocks of variables, constraints and coefficients."""

    def __init__(self) -> None:
        self._variables = np.empty((4, 0))
        self._constraints = np.empty((2, 0))
        self._entries: list[tuple[Indices, Indices, Array]] = []

    def variables(
        self, cost: Array, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf, integer: bool = False
    ) -> Indices:
        """Add one variable for each cost."""
        first = self._variables.shape[1]
        block = np.broadcast_arrays(cost, lower, upper, integer)
        self._variables = np.hstack([self._variables, block])
        return np.arange(first, self._variables.shape[1])

    def constraints(self, lower: ArrayLike, upper: Array) -> Indices:
        """Add one constraint for each upper limit."""
        first = self._constraints.shape[1]
        self._constraints = np.hstack([self._constraints, np.broadcast_arrays(lower, upper)])
        return np.arange(first, self._constraints.shape[1])

    def put(self, constraints: Indices, variables: Indices, coefficients: ArrayLike) -> None:
        """Set coefficients; the three arguments are broadcast against each other."""
        row, column, value = np.broadcast_arrays(constraints, variables, coefficients)
        kept = np.abs(value) > 1e-9
        self._entries.append((row[kept], column[kept], value[kept].astype(float)))

    def solve(self, gap: float = 0.0, thorough: bool = False) -> Solution | None:
        """The best solution found, or None. `gap` is the absolute gap allowed with integers."""
        matrix = self._matrix()
        if self._variables[-1].any():
            highs = solved(
                matrix, _ALWAYS | (_THOROUGH if thorough else _QUICK) | {"mip_abs_gap": gap}
            )
            found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        else:
            large = len(matrix.row_lower) > _LARGE_ROWS
            highs = solved(matrix, _ALWAYS | {"solver": "ipm" if large else "simplex"})
            if large and highs.getModelStatus() not in (_Status.kOptimal, _Status.kInfeasible):
                highs = solved(matrix, _ALWAYS | {"solver": "simplex"})
            found = highs.getModelStatus() == _Status.kOptimal
        solution = highs.getSolution()
        return (
            Solution(np.array(solution.col_value), np.array(solution.row_dual)) if found else None
        )

    def _matrix(self) -> Matrix:
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        order = np.argsort(row, kind="stable")
        starts = np.searchsorted(row[order], np.arange(self._constraints.shape[1] + 1))
        cost, lower, upper, integer = self._variables
        rows = (starts, column[order], value[order], *self._constraints)
        return Matrix(cost, 0.0, lower, upper, integer > 0, *rows)
