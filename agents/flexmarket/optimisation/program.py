"""A mixed-integer linear program with names, built a vector at a time and tied to no solver.

program = Program()
made = program.variables("made", 3, upper=4)
program.at_least("demand", made.sum(), 5)
program.minimise(made * np.array([1.0, 2.0, 3.0]))

A block of variables or constraints has one name. Its entries get theirs only when they are read.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flexmarket.base import Array

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = Array | float


@dataclass(frozen=True, slots=True, eq=False)
class Expression:
    """A vector whose entry i is constant[i] + Σ_k coefficients[i, k] · x[columns[i, k]]."""

    columns: Indices
    coefficients: Array
    constant: Array

    __array_ufunc__ = None  # makes `array * expression` come here, not to numpy

    @classmethod
    def of(cls, values: Array) -> Expression:
        """Return a constant expression with these values."""
        shape = (len(values), 0)
        return cls(np.empty(shape, np.intp), np.empty(shape), np.asarray(values, float))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, entries: slice | Mask | Indices) -> Expression:
        return Expression(self.columns[entries], self.coefficients[entries], self.constant[entries])

    def __add__(self, other: Expression | Numbers) -> Expression:
        if not isinstance(other, Expression):
            return Expression(self.columns, self.coefficients, self.constant + other)
        return Expression(
            np.concatenate((self.columns, other.columns), axis=1),
            np.concatenate((self.coefficients, other.coefficients), axis=1),
            self.constant + other.constant,
        )

    def __mul__(self, factor: Numbers) -> Expression:
        by_entry = factor[:, None] if isinstance(factor, np.ndarray) else factor
        return Expression(self.columns, self.coefficients * by_entry, self.constant * factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Expression | Numbers) -> Expression:
        if not isinstance(other, Expression):
            return Expression(self.columns, self.coefficients, self.constant - other)
        return Expression(
            np.concatenate((self.columns, other.columns), axis=1),
            np.concatenate((self.coefficients, -other.coefficients), axis=1),
            self.constant - other.constant,
        )

    def __rsub__(self, other: Numbers) -> Expression:
        return -self + other

    def __rmatmul__(self, matrix: Array) -> Expression:
        """Return the matrix product: one weighted sum of the entries for each row of `matrix`."""
        shape = (len(matrix), self.columns.size)
        return Expression(
            np.broadcast_to(self.columns.ravel(), shape),
            (matrix[:, :, None] * self.coefficients).reshape(shape),
            matrix @ self.constant,
        )

    def sum(self, groups: int = 1) -> Expression:
        """Sum all entries into one, or each of `groups` equal consecutive blocks into one."""
        return Expression(
            self.columns.reshape(groups, -1),
            self.coefficients.reshape(groups, -1),
            self.constant.reshape(groups, -1).sum(axis=1),
        )

    def gathered(self, places: Indices, size: int) -> Expression:
        """Return a vector of length `size` whose entry j sums the entries i with places[i] = j."""
        order = np.argsort(places, kind="stable")
        lanes = np.empty_like(order)
        lanes[order] = np.arange(len(order)) - np.searchsorted(places[order], places[order])
        shape = (size, lanes.max(initial=-1) + 1, self.columns.shape[1])
        columns, coefficients = np.zeros(shape, np.intp), np.zeros(shape)
        columns[places, lanes], coefficients[places, lanes] = self.columns, self.coefficients
        constant = np.bincount(places, self.constant, size).astype(float)
        return Expression(columns.reshape(size, -1), coefficients.reshape(size, -1), constant)

    def previous(self, first: float) -> Expression:
        """Shift the vector by one period: entry t becomes entry t − 1, and entry 0 is `first`."""
        earlier = self[np.arange(len(self)) - 1]
        earlier.coefficients[0] = 0
        earlier.constant[0] = first
        return earlier


class Block(NamedTuple):
    """Variables or constraints that share a name, and the index of each, such as its period."""

    name: str
    indices: Sequence[int] | Indices
    weight: float = 1.0
    """The factor on these constraints in the LP relaxation; see `Program.weighted`."""

    def names(self) -> list[str]:
        return [f"{self.name}_{index}" for index in self.indices]


@dataclass(frozen=True)
class Matrix:
    """A program as solvers take it: min cost·x + offset, row_lower ≤ A·x ≤ row_upper.

    A is in compressed sparse rows: row i is columns and coefficients[starts[i]:starts[i + 1]].
    """

    cost: Array
    offset: float
    lower: Array
    upper: Array
    integer: Mask
    starts: Indices
    columns: Indices
    coefficients: Array
    row_lower: Array
    row_upper: Array
    column_blocks: Sequence[Block]
    row_blocks: Sequence[Block]

    def in_units_of(self, unit: float) -> Matrix:
        """Return a copy with the objective divided by `unit`."""
        return replace(self, cost=self.cost / unit, offset=self.offset / unit)

    def relaxed(self) -> Matrix:
        """Return the LP relaxation: no variable is an integer, and each row has its weight."""
        blocks = self.row_blocks
        weights = np.repeat([b.weight for b in blocks], [len(b.indices) for b in blocks])
        return replace(
            self,
            integer=np.zeros_like(self.integer),
            coefficients=self.coefficients * np.repeat(weights, np.diff(self.starts)),
            row_lower=self.row_lower * weights,
            row_upper=self.row_upper * weights,
            row_blocks=[Block(block.name, block.indices) for block in blocks],
        )


@dataclass(frozen=True)
class Precision:
    """When a MILP search stops: at the absolute `gap` or, after `nodes` nodes, at `later_gap`.

    Unlike a time limit, a count of nodes ends a search at the same point in every run.
    """

    gap: float = 1e-6
    nodes: int | None = None
    later_gap: float = np.inf
    repair: Callable[[Array], float] | None = None
    """A function from fractional values to the objective of a feasible plan made from them, or inf.

    A solver may then return the fractional values, with that objective.
    """
    relative_gap: float = 0.0
    """A relative gap at which the search may also stop. Only HiGHS's own search uses it."""
    nodes_per_integer: int = 10
    """The nodes of plain branching, per integer variable, before HiGHS's own search takes over."""

    def in_units_of(self, unit: float) -> Precision:
        """Return the same precision for an objective that is divided by `unit`."""
        repair = self.repair
        scaled = None if repair is None else lambda values: repair(values) / unit
        return replace(self, gap=self.gap / unit, later_gap=self.later_gap / unit, repair=scaled)


@dataclass(frozen=True)
class Solution:
    """A solver's answer. `optimal` means to the precision asked for; `stopped` means by time."""

    status: Literal["optimal", "stopped", "infeasible"]
    values: Array | None = None
    """The best point found, if any."""
    objective: float = np.inf
    bound: float | None = None
    """A proven lower bound on the objective, if there is one."""
    duals: Array | None = None
    """For an LP solved by HiGHS: the objective's change per unit of each right-hand side."""
    seconds: float = 0.0

    def times(self, unit: float) -> Solution:
        """Return a copy with the objective, bound and duals multiplied by `unit`."""
        bound = None if self.bound is None else self.bound * unit
        duals = None if self.duals is None else self.duals * unit
        return replace(self, objective=self.objective * unit, bound=bound, duals=duals)

    def value(self, expression: Expression) -> Array:
        """Return the value of each entry of `expression` in this solution."""
        if self.values is None:
            raise ValueError(f"the solver found no point: {self.status}")
        terms = expression.coefficients * self.values[expression.columns]
        return np.asarray(expression.constant + terms.sum(axis=1))

    def is_whole(self, expression: Expression) -> bool:
        """Return whether every entry of `expression` is an integer, to a solver's tolerance."""
        return bool((abs((values := self.value(expression)) - values.round()) <= 1e-5).all())


class Program:
    """Variables, constraints and a cost to minimise."""

    def __init__(self) -> None:
        self._variables: list[tuple[Block, Array, Array, bool]] = []
        self._constraints: list[tuple[Block, Expression, float, float]] = []
        self._costs = [Expression.of(np.zeros(1))]
        self._ends = [0]
        self._prefix = ""
        self._weight = 1.0
        self._indices: Indices | None = None
        self._name_counts: Counter[str] | None = None
        #: Every vector of integer variables added so far, through any view of the program.
        self.integers: list[Expression] = []

    def checked(self) -> Program:
        """Return a view that rejects NaN and mismatched lengths, and numbers repeated names.

        The checks cost time, so only plug-ins get this view.
        """
        view = self._view()
        view._name_counts = Counter()
        return view

    def part(self, name: str) -> Program:
        """Return a view of the program that prefixes every new name with `name`."""
        view = self._view()
        view._prefix = f"{self._prefix}{name}_"
        return view

    def during(self, periods: Mask) -> Program:
        """Return a view of the program that numbers new entries by the True periods of a mask."""
        view = self._view()
        view._indices = np.flatnonzero(periods)
        return view

    def weighted(self, weight: float) -> Program:
        """Return a view whose new constraints are multiplied by `weight` in the LP relaxation.

        The feasible set stays the same. The dual simplex method repairs the largest violation
        first, so a low weight postpones constraints that the others mostly satisfy anyway, which
        saves pivots. A power of two adds no rounding error.
        """
        view = self._view()
        view._weight = weight
        return view

    def variables(
        self,
        name: str,
        size: int,
        lower: Numbers = 0.0,
        upper: Numbers = np.inf,
        integer: bool = False,
    ) -> Expression:
        """Add `size` variables within these bounds, and return them as a vector."""
        first, zeros = self._ends[-1], np.zeros(size)
        self._ends.append(first + size)
        block = self._block(name, size, lower, upper)
        self._variables.append((block, zeros + lower, zeros + upper, integer))
        added = Expression(np.arange(first, first + size)[:, None], np.ones((size, 1)), zeros)
        self.integers += [added] * integer
        return added

    def binaries(self, name: str, size: int) -> Expression:
        """Add `size` variables that are 0 or 1, and return them as a vector."""
        return self.variables(name, size, upper=1.0, integer=True)

    def at_most(self, name: str, left: Expression, right: Expression | Numbers) -> None:
        """Add the constraint left ≤ right for each entry."""
        self._constrain(name, left - right, -np.inf, 0.0)

    def at_least(self, name: str, left: Expression, right: Expression | Numbers) -> None:
        """Add the constraint left ≥ right for each entry."""
        self._constrain(name, left - right, 0.0, np.inf)

    def equal(self, name: str, left: Expression, right: Expression | Numbers) -> None:
        """Add the constraint left = right for each entry."""
        self._constrain(name, left - right, 0.0, 0.0)

    def minimise(self, cost: Expression) -> None:
        """Add the sum of `cost` to the objective."""
        self._costs.append(cost.sum())

    def matrix(self) -> Matrix:
        """Return the program in the sparse matrix form that solvers take."""
        column_blocks, lowers, uppers, are_integer = zip(*self._variables, strict=True)
        lower, upper = np.concatenate(lowers), np.concatenate(uppers)
        integer = np.repeat(np.array(are_integer, bool), np.diff(self._ends))
        cost = np.zeros(len(lower))
        for term in self._costs:
            np.add.at(cost, term.columns[0], term.coefficients[0])
        rows = self._constraints or [(Block("", ()), Expression.of(np.zeros(0)), 0.0, 0.0)]
        return Matrix(
            cost,
            sum(float(term.constant[0]) for term in self._costs),
            lower,
            upper,
            integer,
            *_compress([left for _, left, _, _ in rows], len(cost)),
            row_lower=np.concatenate([low - left.constant for _, left, low, _ in rows]),
            row_upper=np.concatenate([high - left.constant for _, left, _, high in rows]),
            column_blocks=column_blocks,
            row_blocks=[block for block, *_ in rows],
        )

    def _view(self) -> Program:
        """Return a shallow copy, which adds to the same lists; quicker than `copy.copy`."""
        view = object.__new__(type(self))
        vars(view).update(vars(self))
        return view

    def _constrain(self, name: str, rows: Expression, low: float, high: float) -> None:
        """Add the constraint low ≤ rows ≤ high for each entry."""
        block = self._block(name, len(rows.columns), rows.constant, rows.coefficients)
        self._constraints.append((block, rows, low, high))

    def _block(self, name: str, size: int, *numbers: Numbers) -> Block:
        """Name `size` new variables or constraints. A `checked` view also validates `numbers`."""
        name = self._prefix + name
        if (counts := self._name_counts) is not None:
            if any(
                np.isnan(n).any() or np.shape(n)[:1] not in ((), (1,), (size,)) for n in numbers
            ):
                raise ValueError(f"{name} holds NaN, or vectors of different lengths")
            counts[name] += 1
            name += f"_no{counts[name]}" * (counts[name] > 1)
        return Block(name, range(size) if self._indices is None else self._indices, self._weight)


def _compress(blocks: list[Expression], width: int) -> tuple[Indices, Indices, Array]:
    """Stack `blocks` as sparse rows, adding up repeated columns and dropping those that cancel."""
    lengths = np.repeat([b.columns.shape[1] for b in blocks], [len(b) for b in blocks])
    rows = np.repeat(np.arange(len(lengths)), lengths)
    columns = np.concatenate([block.columns.ravel() for block in blocks])
    cells = rows * width + columns
    order = cells.argsort(kind="stable")  # quick, as the rows are in order already
    cells, terms = cells[order], np.concatenate([b.coefficients.ravel() for b in blocks])[order]
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    cells, sums = cells[firsts], np.add.reduceat(terms, firsts)
    kept = np.abs(sums) > 1e-12
    rows, columns = np.divmod(cells[kept], width)
    return np.searchsorted(rows, np.arange(len(lengths) + 1)), columns, sums[kept]
