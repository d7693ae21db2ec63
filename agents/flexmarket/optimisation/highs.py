"""HiGHS, in this process, silent and on one thread."""

import time
from dataclasses import replace
from typing import TypeAlias

import highspy
import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.branching import Tree, run_anywhere
from flexmarket.optimisation.program import Matrix, Precision, Solution
from flexmarket.optimisation.rounding import rounded

_Status = highspy.HighsModelStatus
Options: TypeAlias = dict[str, bool | int | float | str]

_DUAL, _PRIMAL = 1, 4
"""HiGHS's simplex methods. The dual one suits new bounds, and the primal one a new cost."""

_ALWAYS: Options = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
}
_WARM: Options = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, which needs no set-up at a new node
}
_SMALL: Options = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}


def run(matrix: Matrix, time_limit_s: float, precision: Precision, small: bool) -> Solution:
    """Solve by plain branching if the program is small, and by HiGHS's own search if that fails."""
    deadline, start = time.perf_counter() + time_limit_s, None
    if matrix.integer.any() and (small or precision.nodes is not None):
        tree = Tree(_loaded(matrix.relaxed(), _WARM), matrix, precision)
        if solution := tree.search(
            precision.nodes_per_integer * int(matrix.integer.sum()), deadline
        ):
            return solution
        start = None if precision.repair else tree.values
    gap = precision.gap if precision.nodes is None else max(precision.gap, precision.later_gap)
    limits: Options = {
        "time_limit": max(deadline - time.perf_counter(), 0.0),
        "mip_abs_gap": gap,
        "mip_rel_gap": precision.relative_gap,
    }
    highs = _loaded(matrix, (_SMALL if small else {}) | limits)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    return solved(highs)


def solved(highs: highspy.Highs) -> Solution:
    """Run a loaded program. Any ending but an optimum or infeasibility counts as stopped."""
    run_anywhere(highs)
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return Solution("infeasible")
    point, objective = highs.getSolution(), info.objective_function_value
    is_optimal, is_mip = status == _Status.kOptimal, info.mip_node_count >= 0
    if is_optimal and not is_mip:
        values, duals = np.array(point.col_value), np.array(point.row_dual)
        return Solution("optimal", values, objective, objective, duals)
    bound = info.mip_dual_bound if is_mip and np.isfinite(info.mip_dual_bound) else None
    if not is_optimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Solution("stopped", bound=bound)
    values = np.array(point.col_value)
    return Solution("optimal" if is_optimal else "stopped", values, objective, bound)


class WarmLp:
    """A program whose LP relaxation is solved again and again, each time from an earlier basis.

    Only the basis is kept, which takes a tenth of the memory of a loaded solver.

    Args:
        matrix: The program. Each solve replaces its cost, and may replace its last rows' bounds.
        unit: The unit of money in which HiGHS sees the objective.
        elastic: How many of the last columns let rows be violated at a penalty. Those that the
            relaxation leaves at zero stay there while branching, so that a dive turns back from a
            violation that can be avoided.
    """

    def __init__(self, matrix: Matrix, unit: float, elastic: int = 0) -> None:
        self.matrix, self._unit, self._elastic = matrix, unit, elastic
        #: The last optimal basis with the rows' own bounds (False), and with others (True).
        self.bases: dict[bool, highspy.HighsBasis] = {}

    def solve(
        self, cost: Array, last_rows: Array | None = None, precision: Precision | None = None
    ) -> Solution:
        """Solve the relaxation and, if asked, the MILP. The status is `stopped` on failure.

        Args:
            cost: The objective coefficients.
            last_rows: The lower and the upper bounds of the program's last rows, as two rows.
            precision: If given, the search for integer values continues until this is reached.
        """
        matrix, is_bounded = (
            replace(self.matrix, cost=cost).in_units_of(self._unit),
            last_rows is not None,
        )
        if last_rows is not None:
            lower, upper = np.array([matrix.row_lower, matrix.row_upper])
            lower[-last_rows.shape[1] :], upper[-last_rows.shape[1] :] = last_rows
            matrix = replace(matrix, row_lower=lower, row_upper=upper)
        highs = _loaded(matrix.relaxed(), _WARM)
        if basis := self.bases.pop(is_bounded, None) or self.bases.get(False):
            highs.setOptionValue("simplex_strategy", _DUAL if is_bounded else _PRIMAL)
            # Near the optimum, perturbing the bounds costs more pivots than it saves.
            highs.setOptionValue("primal_simplex_bound_perturbation_multiplier", 0.0)
            highs.setBasis(basis)
        if (solution := solved(highs)).status != "optimal":
            return Solution("stopped")
        self.bases[is_bounded] = highs.getBasis()
        self.bases.setdefault(True, self.bases[is_bounded])
        if precision is not None and matrix.integer.any():
            solution = self._search(highs, matrix, solution, precision.in_units_of(self._unit))
        return solution.times(self._unit)

    def _search(
        self, highs: highspy.Highs, matrix: Matrix, root: Solution, precision: Precision
    ) -> Solution:
        """Find integer values from the relaxation's solution `root`, by rounding or branching."""
        highs.setOptionValue("simplex_strategy", _DUAL)
        enough, basis = root.objective + precision.gap, highs.getBasis()
        if precision.repair and (found := rounded(highs, matrix, precision.repair, enough)):
            return Solution("optimal", *found, root.objective)
        last = np.arange(len(matrix.cost) - self._elastic, len(matrix.cost), dtype=np.int32)
        unused = last[np.asarray(root.values)[last] <= 0]
        highs.changeColsBounds(len(unused), unused, *np.zeros((2, len(unused))))
        highs.setBasis(basis)
        nodes = int(matrix.integer.sum())
        return Tree(highs, matrix, precision).search(nodes, np.inf) or Solution("stopped")


def new_highs(options: Options) -> highspy.Highs:
    """Create an empty HiGHS instance with these options, silent and on one thread."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in (_ALWAYS | options).items():
        highs.setOptionValue(name, value)
    return highs


def _loaded(matrix: Matrix, options: Options) -> highspy.Highs:
    highs = new_highs(options)
    highs.passModel(
        len(matrix.cost),
        len(matrix.row_lower),
        len(matrix.columns),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        matrix.offset,
        matrix.cost,
        matrix.lower,
        matrix.upper,
        matrix.row_lower,
        matrix.row_upper,
        matrix.starts.astype(np.int32),
        matrix.columns.astype(np.int32),
        matrix.coefficients,
        matrix.integer.astype(np.int32),
    )
    return highs
