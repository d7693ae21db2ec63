"""Branch and bound on one warm linear program.

A site's program has few fractional binaries, and a node takes a handful of pivots from the last
one's basis. HiGHS's own search spends several times as long on setting itself up.
"""

import heapq
import itertools
import time
from dataclasses import dataclass, field

import highspy
import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.program import Matrix, Precision, Solution

_Status = highspy.HighsModelStatus
_WHOLE = 1e-7
_REPAIR_EVERY = 16


def run_anywhere(highs: highspy.Highs) -> None:
    """Run HiGHS, also in a process where other code has used it with more threads."""
    if highs.run() == highspy.HighsStatus.kError:
        # A process has one thread pool, and HiGHS refuses to run if other code sized it first.
        highs.setOptionValue("threads", 0)
        highs.run()


@dataclass(order=True)
class _Node:
    """A branch-and-bound node: limits on the integer variables, and its parent's LP bound."""

    bound: float
    number: int
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    step: tuple[int, int, float] | None = field(default=None, compare=False)
    """The branching that made the node: down (0) or up (1), the variable, and the distance moved.
    """


class Tree:
    """A best-bound branch-and-bound search with diving and pseudo-cost branching."""

    def __init__(self, relaxation: highspy.Highs, matrix: Matrix, precision: Precision) -> None:
        self._lp, self._precision, self._gap = relaxation, precision, precision.gap
        self._integers = np.flatnonzero(matrix.integer).astype(np.int32)
        self._numbers, self._splits = itertools.count(1), itertools.count()
        self._open = [_Node(-np.inf, 0, matrix.lower[self._integers], matrix.upper[self._integers])]
        self._gains, self._trials = np.zeros((2, 2, len(self._integers)))
        self._objective = self._closed_bound = np.inf
        self._root_bound = -np.inf
        #: The best point so far.
        self.values: Array | None = None

    def search(self, most_nodes: int, deadline: float) -> Solution | None:
        """Return the optimal solution, or None if the node limit or the deadline comes first."""
        node = None
        for count in range(most_nodes):
            if count == self._precision.nodes:
                self._gap = max(self._gap, self._precision.later_gap)
            if node is not None and self._is_beaten(node.bound):
                node = None
            if node is None and self._may_improve():
                node = heapq.heappop(self._open)
            if node is None:
                if self.values is None:
                    return None  # infeasibility is left to the full solver, which scales its rows
                # A repaired point below the root's value is a fault, which the caller must see.
                bound = max(min(self._objective, self._closed_bound), self._root_bound)
                return Solution("optimal", self.values, self._objective, bound)
            if time.perf_counter() > deadline:
                return None
            status = self._solve(node)
            if status not in (_Status.kOptimal, _Status.kInfeasible, _Status.kObjectiveBound):
                return None
            node = self._expand(node) if status == _Status.kOptimal else None
        return None

    def _may_improve(self) -> bool:
        return bool(self._open) and not self._is_beaten(self._open[0].bound)

    def _is_beaten(self, bound: float) -> bool:
        """Return whether a node with this bound can be pruned, and if so record the bound."""
        if self.values is None or bound < self._objective - self._gap:
            return False
        self._closed_bound = min(self._closed_bound, bound)
        return True

    def _solve(self, node: _Node) -> highspy.HighsModelStatus:
        self._lp.changeColsBounds(len(self._integers), self._integers, node.lower, node.upper)
        run_anywhere(self._lp)
        return self._lp.getModelStatus()

    def _expand(self, node: _Node) -> _Node | None:
        """Branch on a solved node: queue one child and return the other. None if it is closed."""
        objective = self._lp.getObjectiveValue()
        if node.step is None:
            self._root_bound = objective
        else:
            side, integer, distance = node.step
            self._gains[side, integer] += (objective - node.bound) / distance
            self._trials[side, integer] += 1
        if self._is_beaten(objective):
            return None
        values = np.array(self._lp.getSolution().col_value)
        levels = values[self._integers]
        fractional = np.flatnonzero(np.abs(levels - levels.round()) > _WHOLE)
        if not fractional.size:
            self._offer(objective, values)
            return None
        if self._precision.repair and not next(self._splits) % _REPAIR_EVERY:
            self._offer(self._precision.repair(values), values)
        integer = self._choose(fractional, levels[fractional] % 1)
        whole, part = divmod(levels[integer], 1)
        down = _Node(
            objective, next(self._numbers), node.lower, node.upper.copy(), (0, integer, part)
        )
        up = _Node(
            objective, next(self._numbers), node.lower.copy(), node.upper, (1, integer, 1 - part)
        )
        down.upper[integer], up.lower[integer] = whole, whole + 1
        heapq.heappush(self._open, down if part > 0.3 else up)
        return up if part > 0.3 else down

    def _offer(self, objective: float, values: Array) -> None:
        if objective < self._objective:
            self._objective, self.values = objective, values
            self._lp.setOptionValue("objective_bound", objective)

    def _choose(self, fractional: np.ndarray, parts: Array) -> int:
        """Pick the branching variable by pseudo-costs, using the mean for an untried variable."""
        gains, trials = self._gains[:, fractional], self._trials[:, fractional]
        mean = (self._gains.sum(axis=1) + 1e-9) / (self._trials.sum(axis=1) + 1e-9)
        expected = np.where(trials > 0, gains / np.maximum(trials, 1), mean[:, None])
        scores = np.maximum(expected * [parts, 1 - parts], 1e-9).prod(axis=0)
        return int(fractional[scores.argmax()])
