"""HiGHS on the problem over all sites: the gap is relative, and a stopped solve has a bound."""

import highspy
import numpy as np

from flexmarket.coordination.lp import Options, run_highs
from flexmarket.errors import FlexmarketError
from flexmarket.site.program import Matrix, Program, Solution

_Status = highspy.HighsModelStatus
_OPTIONS: Options = {
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-7,
    "mip_feasibility_tolerance": 1e-7,
    "mip_allow_restart": True,
}


def solve_joint(
    program: Program,
    time_limit_s: float,
    gap: float = 0.0,
    gap_eur: float = 0.0,
    relaxed: bool = False,
) -> Solution:
    """Minimise until either gap is proven or time is up. If `relaxed`, nothing is an integer."""
    matrix = program.matrix()
    is_mip = bool(matrix.integer.any()) and not relaxed
    limits: Options = {
        "time_limit": max(time_limit_s, 0.0),
        "mip_rel_gap": gap,
        "mip_abs_gap": gap_eur,
    }
    highs = run_highs(_model(matrix, is_mip), _OPTIONS | limits)
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return Solution("infeasible")
    if status not in (_Status.kOptimal, _Status.kTimeLimit):
        raise FlexmarketError(
            f"HiGHS failed on the central problem: {highs.modelStatusToString(status)}"
        )
    optimal, objective = status == _Status.kOptimal, info.objective_function_value
    found = optimal or info.primal_solution_status == highspy.kSolutionStatusFeasible
    return Solution(
        "optimal" if optimal else "stopped",
        np.array(highs.getSolution().col_value) if found else None,
        objective,
        bound=info.mip_dual_bound if is_mip else objective if optimal else None,
    )


def _model(matrix: Matrix, is_mip: bool) -> highspy.HighsLp:
    model = highspy.HighsLp()
    model.num_col_, model.num_row_ = len(matrix.cost), len(matrix.row_lower)
    model.col_cost_, model.offset_ = matrix.cost, matrix.offset
    model.col_lower_, model.col_upper_ = matrix.lower, matrix.upper
    model.row_lower_, model.row_upper_ = matrix.row_lower, matrix.row_upper
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = matrix.starts
    model.a_matrix_.index_ = matrix.columns
    model.a_matrix_.value_ = matrix.coefficients
    if is_mip:
        model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in matrix.integer]
    return model
