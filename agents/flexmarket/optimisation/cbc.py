"""CBC through PuLP. All that differs between PuLP 3 and PuLP 4 is in this module."""

import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pulp

from flexmarket.base import Array
from flexmarket.errors import FlexmarketError
from flexmarket.optimisation.program import Matrix, Precision, Solution

_PULP_3 = hasattr(pulp, "PULP_CBC_CMD")
_INCREMENT = 1e-7
"""CBC drops a branch that cannot improve on its best point by this much."""
_ROUNDING = 5e-8
"""The relative error of a value in CBC's solution file, which has eight digits."""
_LOG_ROUNDING = 100
"""How many times that rounding error a bound in CBC's log may exceed the objective by."""
_ALWAYS = [f"increment {_INCREMENT}", "integerTolerance 1e-8"]
_SMALL = ["preprocess off", "heuristicsOnOff off", "cuts off"]
_ANY_GAP = 1e6
_BEST_POSSIBLE = re.compile(r"Partial search - best objective \S+ \(best possible ([-+.\de]+)\)")

_Model: TypeAlias = tuple[Any, list[Any]]
"""A PuLP problem, and its variables in the order of the columns."""


def run(matrix: Matrix, time_limit_s: float, precision: Precision, small: bool) -> Solution:
    deadline = time.perf_counter() + time_limit_s
    model, options = to_pulp(matrix), _ALWAYS + (_SMALL if small else [])
    solution = _search(matrix, model, deadline, precision.gap, precision.nodes, options)
    if solution.status != "stopped":
        return solution
    if solution.bound is None or solution.objective - solution.bound > precision.later_gap:
        if precision.nodes is None or time.perf_counter() >= deadline:
            return replace(solution, bound=None)
        gap = min(max(precision.gap, precision.later_gap), _ANY_GAP)
        return _search(matrix, model, deadline, gap, None, options)
    return replace(solution, status="optimal")


def _search(
    matrix: Matrix,
    model: _Model,
    deadline: float,
    gap: float,
    nodes: int | None,
    options: list[str],
) -> Solution:
    """Run CBC once. If the node limit stops it, read the lower bound from its log."""
    problem, variables = model
    is_mip = bool(matrix.integer.any())
    command = pulp.COIN_CMD(
        path=executable(),
        mip=is_mip,
        msg=False,
        timeLimit=max(deadline - time.perf_counter(), 1e-9),
        gapAbs=gap,
        gapRel=0,
        maxNodes=nodes,
        options=options,
    )
    status, log = _solve(problem, command)
    # Cut short in its first LP or in preprocessing, CBC may claim infeasibility or an optimum.
    in_time = time.perf_counter() < deadline
    if status == "infeasible":
        return Solution("infeasible" if in_time else "stopped")
    values = np.array([variable.varValue or 0.0 for variable in variables])
    values = values.clip(matrix.lower, matrix.upper)  # CBC never sees a variable that is not used
    objective = float(matrix.cost @ values) + matrix.offset
    rounding = _ROUNDING * (float(np.abs(matrix.cost * values).sum()) + abs(matrix.offset))
    if status == "stopped" or not in_time:
        if not _is_feasible(matrix, values):
            return Solution("stopped")
        open_bound = _BEST_POSSIBLE.search(log) if in_time else None
        if open_bound is None:
            return Solution("stopped", values, objective)
        if (bound := float(open_bound[1])) > objective + _LOG_ROUNDING * rounding + _INCREMENT:
            raise FlexmarketError("CBC's bound exceeds its own solution; try --solver highs")
        bound = min(bound, objective - gap)  # branches within the gap were dropped unexplored
        return Solution("stopped", values, objective, bound - rounding - _INCREMENT)
    unproven = gap + _INCREMENT if is_mip else 0.0
    return Solution("optimal", values, objective, objective - rounding - unproven)


@cache
def executable() -> str:
    """The path of PuLP's CBC or, if that does not start here, of one on the PATH.

    PuLP 3 ships CBC, and PuLP 4 finds that of its `cbc` extra. Either is missing or made for
    another processor on some ARM machines.
    """
    own = str(pulp.PULP_CBC_CMD.pulp_cbc_path if _PULP_3 else pulp.COIN_CMD().path)
    installed = shutil.which("cbc")
    return installed if installed and installed != own and not _starts(own) else own


@cache
def can_run() -> bool:
    """Whether there is a CBC that starts on this machine."""
    try:
        return _starts(executable())
    except pulp.PulpSolverError:
        return False


def _starts(path: str) -> bool:
    try:
        command = [path, "-quit"]
        ended = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=20)
    except (OSError, subprocess.SubprocessError):
        return False
    return ended.returncode == 0


def to_pulp(matrix: Matrix, name: str = "program") -> _Model:
    """The program in PuLP, with its names.

    A constant in the objective is the cost of a variable that is fixed at 1, as PuLP's files would
    leave it out.
    """
    problem = pulp.LpProblem(name, pulp.LpMinimize)
    names = [name for block in matrix.column_blocks for name in block.names()]
    kinds = np.where(matrix.integer, pulp.LpInteger, pulp.LpContinuous).tolist()
    columns = zip(names, _finite(matrix.lower), _finite(matrix.upper), kinds, strict=True)
    variables = [problem.add_variable(*column) for column in columns]
    expression = pulp.LpAffineExpression if _PULP_3 else pulp.LpAffineExpression.from_list
    costs = [each for each in zip(variables, matrix.cost.tolist(), strict=True) if each[1]]
    problem.setObjective(expression([*costs, (problem.add_variable("one", 1, 1), matrix.offset)]))

    used = [variables[column] for column in matrix.columns.tolist()]
    terms = list(zip(used, matrix.coefficients.tolist(), strict=True))
    names = [name for block in matrix.row_blocks for name in block.names()]
    spans = pairwise(matrix.starts.tolist())
    sides = map(_finite, (matrix.row_lower, matrix.row_upper))
    for row, (start, end), low, high in zip(names, spans, *sides, strict=True):
        left = expression(terms[start:end])
        constraint = left <= high if low is None else left >= low if high is None else left == low
        problem.addConstraint(constraint, row)
    return problem, variables


def _finite(bounds: Array) -> list[float | None]:
    return [None if abs(bound) == np.inf else bound for bound in bounds.tolist()]


def _solve(problem: Any, command: Any) -> tuple[str, str]:
    """Run CBC in a folder of its own. Return how it ended, and its log."""
    try:
        with _scratch_folder() as command.tmpDir:
            command.optionsDict["logPath"] = path = str(Path(command.tmpDir, "log"))
            outcome = problem.solve(command)
            log = Path(path).read_text(errors="replace")
    except (pulp.PulpSolverError, OSError) as error:
        raise FlexmarketError(f"CBC failed ({error}); try --solver highs") from error
    if _PULP_3:
        # It calls any point optimal, even after a time limit; only sol_status tells them apart.
        stopped = outcome == pulp.LpStatusOptimal and problem.sol_status != pulp.LpSolutionOptimal
        name = "Stopped" if stopped else pulp.LpStatus[outcome]
    else:
        name = outcome.status.name
    if name == "Unbounded":
        raise FlexmarketError("CBC failed: Unbounded")
    endings = {"Optimal": "optimal", "GapLimit": "optimal", "Infeasible": "infeasible"}
    return endings.get(name, "stopped"), log


@contextmanager
def _scratch_folder() -> Iterator[str]:
    """Yield a temporary folder with no space in its path, as PuLP splits commands at spaces."""
    spaced = len(tempfile.gettempdir().split()) > 1
    with tempfile.TemporaryDirectory(prefix=".flexmarket-", dir="." if spaced else None) as folder:
        yield Path(folder).name if spaced else folder


def _is_feasible(matrix: Matrix, values: Array) -> bool:
    """Return whether `values` meet all constraints and integrality; a stopped CBC's may not."""
    running = np.append(0, np.cumsum(matrix.coefficients * values[matrix.columns]))
    rows = np.diff(running[matrix.starts])
    errors = (
        np.abs(values - values.round())[matrix.integer],
        np.abs(rows - rows.clip(matrix.row_lower, matrix.row_upper)) / (1 + np.abs(rows)),
    )
    return bool(np.concatenate(errors).max() < 1e-5)
