"""The aggregator's own linear programs, built from whole arrays and solved by HiGHS."""

from dataclasses import dataclass
from typing import TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexmarket.base import Array
from flexmarket.site.branching import run_anywhere

Indices: TypeAlias = NDArray[np.intp]
Options: TypeAlias = dict[str, bool | int | float | str]
_Status = highspy.HighsModelStatus

_LARGE_ROWS = 1000
"""Above this the interior-point method, with crossover, is quicker than the simplex method."""

# Work is limited by nodes, never by time, so that equal input gives equal output.
_ALWAYS: Options = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
    "mip_rel_gap": 0.0,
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
        model = self._model()
        if self._variables[-1].any():
            highs = run_highs(model, (_THOROUGH if thorough else _QUICK) | {"mip_abs_gap": gap})
            found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        else:
            large = model.num_row_ > _LARGE_ROWS
            highs = run_highs(model, {"solver": "ipm" if large else "simplex"})
            if large and highs.getModelStatus() not in (_Status.kOptimal, _Status.kInfeasible):
                highs = run_highs(model, {"solver": "simplex"})
            found = highs.getModelStatus() == _Status.kOptimal
        solution = highs.getSolution()
        return (
            Solution(np.array(solution.col_value), np.array(solution.row_dual)) if found else None
        )

    def _model(self) -> highspy.HighsLp:
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        order = np.argsort(column, kind="stable")
        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = self._variables.shape[1], self._constraints.shape[1]
        model.col_cost_, model.col_lower_, model.col_upper_, integer = self._variables
        model.row_lower_, model.row_upper_ = self._constraints
        model.a_matrix_.start_ = np.searchsorted(column[order], np.arange(model.num_col_ + 1))
        model.a_matrix_.index_ = row[order]
        model.a_matrix_.value_ = value[order]
        if integer.any():
            model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in integer]
        return model


def run_highs(model: highspy.HighsLp, options: Options) -> highspy.Highs:
    """Solve silently and on one thread."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in (_ALWAYS | options).items():
        highs.setOptionValue(name, value)
    highs.passModel(model)
    run_anywhere(highs)
    return highs
