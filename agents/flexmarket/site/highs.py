"""HiGHS, in this process, silent and on one thread."""

import highspy
import numpy as np

from flexmarket.errors import FlexmarketError
from flexmarket.site.program import Matrix, Solution

_Status = highspy.HighsModelStatus
_LIMITS = (_Status.kTimeLimit, _Status.kSolutionLimit, _Status.kIterationLimit)
_Options = dict[str, bool | int | float | str]

_ALWAYS: _Options = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
}
_SMALL: _Options = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}


def run(
    matrix: Matrix, time_limit_s: float, gap: float, node_limit: int | None, small: bool
) -> Solution:
    options = _ALWAYS | (_SMALL if small else {}) | {"time_limit": time_limit_s, "mip_abs_gap": gap}
    if node_limit is not None:
        options["mip_max_nodes"] = node_limit
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in options.items():
        highs.setOptionValue(name, value)
    _load(highs, matrix)
    if highs.run() == highspy.HighsStatus.kError:
        # A process has one thread pool, and HiGHS refuses to run if other code sized it first.
        highs.setOptionValue("threads", 0)
        highs.run()
    return _read(highs, is_mip=bool(matrix.integer.any()))


def _load(highs: highspy.Highs, matrix: Matrix) -> None:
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


def _read(highs: highspy.Highs, is_mip: bool) -> Solution:
    status, info, point = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    values, objective = np.array(point.col_value), info.objective_function_value
    if status == _Status.kOptimal and is_mip:
        return Solution("optimal", values, objective, min(objective, info.mip_dual_bound))
    if status == _Status.kOptimal:
        return Solution("optimal", values, objective, objective, np.array(point.row_dual))
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return Solution("infeasible")
    if status not in _LIMITS:
        raise FlexmarketError(f"HiGHS failed: {highs.modelStatusToString(status)}")
    if info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible):
        return Solution("stopped", values, objective)
    return Solution("stopped")
