"""A primal heuristic for a MILP whose relaxation is tight: round all integers at once, and repair.

Branching fixes one variable for each LP solve, and a two-day plan has dozens of fractional ones.
Rounding them together reaches a plan that is nearly as good in two or three solves.
"""

from collections.abc import Callable

import highspy
import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.branching import run_anywhere
from flexmarket.optimisation.program import Matrix

_UP_FROM = 0.2
"""A fraction of this size or more is rounded up. A switch that is partly on is usually needed."""
_WRONG_WAY = 1.0
"""A rounded variable with a reduced cost beyond this is rounded the other way. In a home's units of
money, only the penalty on a violated limit makes a reduced cost so large."""
_SOLVES = 6


def rounded(
    lp: highspy.Highs, matrix: Matrix, value: Callable[[Array], float], enough: float
) -> tuple[Array, float] | None:
    """Round the solution of a solved relaxation until it gives a plan that is good enough.

    Args:
        lp: The relaxation, solved. Its bounds are restored afterwards.
        matrix: The MILP.
        value: Returns the objective of the plan that is made from an LP solution, or ∞.
        enough: The objective at or below which a plan is accepted.

    Returns:
        The LP solution and its plan's objective, or None if no plan was good enough.
    """
    integers = np.flatnonzero(matrix.integer).astype(np.int32)
    least, most = matrix.lower[integers], matrix.upper[integers]
    lower, upper, found = least.copy(), most.copy(), None
    for _ in range(_SOLVES):
        solution = lp.getSolution()
        values = np.array(solution.col_value)
        if (objective := value(values)) <= enough:
            found = values, objective
            break
        levels, reduced = values[integers], np.array(solution.col_dual)[integers]
        is_fractional = np.abs(levels - levels.round()) > 1e-7
        rises, falls = (
            (upper < most) & (reduced < -_WRONG_WAY),
            (lower > least) & (reduced > _WRONG_WAY),
        )
        if not (changes := is_fractional | rises | falls).any():
            break
        wanted = np.where(is_fractional, np.floor(levels + 1 - _UP_FROM), lower + rises - falls)
        lower[changes] = upper[changes] = wanted[changes]
        lp.changeColsBounds(len(integers), integers, lower, upper)
        run_anywhere(lp)
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            break
    lp.changeColsBounds(len(integers), integers, least, most)
    return found
