"""Solve a program with the solver that the settings name."""

import time
from dataclasses import replace
from importlib import import_module
from typing import Literal, Self

from pydantic import Field

from flexmarket.base import Settings
from flexmarket.optimisation.program import Precision, Program, Solution


class SolverSettings(Settings):
    """The solver of the sites' programs."""

    name: Literal["auto", "cbc", "highs"] = "auto"
    """CBC through PuLP, or HiGHS in process. `auto` is CBC for hourly periods if it runs on this
    machine, and else HiGHS."""
    time_limit_s: float = Field(default=60.0, gt=0)
    """The time for one site's answer. An answer that it cuts short never counts as optimal."""
    workers: int | None = Field(default=None, ge=0)
    """The number of processes that solve sites; one per core if left out, and 0 for this one."""

    def resolved(self, period_hours: float) -> Self:
        """Return these settings with `auto` replaced by the solver that suits the period length."""
        if self.name != "auto":
            return self
        is_cbc = period_hours >= 1 and import_module("flexmarket.optimisation.cbc").can_run()
        return self.model_copy(update={"name": "cbc" if is_cbc else "highs"})


def solve(
    program: Program,
    settings: SolverSettings,
    precision: Precision | None = None,
    *,
    small: bool = False,
    unit: float = 1.0,
    relaxed: bool = False,
) -> Solution:
    """Minimise `program`.

    Args:
        program: The program to solve.
        settings: The solver and its time limit.
        precision: When the search may stop; by default at an absolute gap of 1e-6.
        small: Whether to use plain branching, which on small programs beats cuts and heuristics.
        unit: The solver sees the objective divided by this.
        relaxed: Whether to solve only the LP relaxation.
    """
    if settings.name == "cbc":
        from flexmarket.optimisation.cbc import run
    else:
        from flexmarket.optimisation.highs import run

    started = time.perf_counter()
    matrix, precision = program.matrix(), precision or Precision()
    matrix = matrix.relaxed() if relaxed else matrix
    solution = run(
        matrix.in_units_of(unit), settings.time_limit_s, precision.in_units_of(unit), small
    )
    return replace(solution.times(unit), seconds=time.perf_counter() - started)
