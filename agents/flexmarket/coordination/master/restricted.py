"""The restricted master problem: the cheapest convex combination of the known plans."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.slack import Slack
from flexmarket.coordination.problem.matrix import MET_KWH, CouplingMatrix, violation_kwh
from flexmarket.coordination.problem.pool import ColumnPool, Plans
from flexmarket.errors import FlexmarketError
from flexmarket.optimisation.growing import GrowingProgram
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan


class Columns:
    """The available plans as arrays, grouped by site. A *choice* is one column index per site.

    Args:
        matrix: The problem, which gives the order of the sites.
        pool: The plans that the sites have returned.
        held: Plans to fix. A site that is listed has only that column.
    """

    def __init__(self, matrix: CouplingMatrix, pool: ColumnPool, held: Plans | None = None) -> None:
        held = held or {}
        by_site = [[held[site]] if site in held else pool.plans(site) for site in matrix.sites]
        self.matrix, self.active = matrix, pool.active_mask(matrix.sites)
        self.plans = [plan for plans in by_site for plan in plans]
        self.site = np.repeat(np.arange(len(by_site)), [len(plans) for plans in by_site])
        self.first: Indices = np.searchsorted(self.site, np.arange(len(by_site)))
        self.cost_eur = np.array([plan.cost_eur for plan in self.plans], dtype=float)
        self.net_kwh = np.reshape([plan.net_kwh for plan in self.plans], (-1, matrix.periods))
        self.usage_kwh = matrix.usage_kwh(self.net_kwh, self.site)

    def choice(self, plans: Plans) -> Indices:
        """Return the column of each site's plan, or of its baseline if the plan is unavailable."""
        choice = self.first.copy()
        for column, (site, plan) in enumerate(zip(self.site, self.plans, strict=True)):
            wanted = plans.get(self.matrix.sites[site])
            if wanted is not None and wanted.shape == plan.shape:
                choice[site] = column
        return choice

    def chosen(self, choice: Indices) -> dict[str, Plan]:
        """Return the plans of a choice of columns, by site name."""
        return {site: self.plans[c] for site, c in zip(self.matrix.sites, choice, strict=True)}

    def least(self, values: Array) -> Indices:
        """Return for each site the column with the lowest of `values`, which has one per column."""
        return np.lexsort((values, self.site))[self.first]

    def values_eur(self, prices_eur_kwh: Array) -> Array:
        """Return `cost + prices · usage` of each plan."""
        return np.asarray(self.cost_eur + self.usage_kwh @ prices_eur_kwh)

    def site_values_eur(self, prices_eur_kwh: Array) -> Array:
        """Return for each site the minimum of `cost + prices · usage` over its plans."""
        return np.minimum.reduceat(self.values_eur(prices_eur_kwh), self.first)

    def reduced_costs_eur(self, prices_eur_kwh: Array) -> Array:
        """Return each plan's `cost + prices · usage`, minus the lowest such value of its site."""
        return self.values_eur(prices_eur_kwh) - self.site_values_eur(prices_eur_kwh)[self.site]

    @cached_property
    def reach_kwh(self) -> float:
        """An upper bound on the violation of any limit by any choice of columns."""
        most_kwh = np.maximum.reduceat(np.abs(self.usage_kwh).max(axis=1), self.first).sum()
        return float(most_kwh + np.abs(self.matrix.room_kwh).max()) + 1.0

    def violable_rows(self, offered: Indices) -> Indices:
        """Return the limits that some choice among `offered` violates. Each site needs a column."""
        first = np.searchsorted(self.site[offered], np.arange(len(self.first)))
        most_kwh = np.maximum.reduceat(self.usage_kwh[offered], first).sum(axis=0)
        return np.flatnonzero(violation_kwh(self.matrix.excess_kwh(most_kwh)))


_SPARE_COLUMNS = 6
"""Unused columns that stay in the LP, per site. Those of highest reduced cost are dropped first."""
_REDUCED_COST_TOLERANCE = 1e-7
"""A plan enters the LP if its reduced cost, in the LP's own unit, is below minus this value."""


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """A solution of the master LP: a weight for each plan, and a dual price for each limit.

    The weights of each site's plans add up to one.
    """

    columns: Columns
    slack: Slack
    weights: Array
    prices_eur_kwh: Array
    penalty_eur: float

    @property
    def cost_eur(self) -> float:
        """The flexibility cost of the weighted plans, without the penalty."""
        return float(self.weights @ self.columns.cost_eur)

    @cached_property
    def usage_kwh(self) -> Array:
        """The usage of each limit by the weighted plans, summed over the sites."""
        return self.weights @ self.columns.usage_kwh

    @cached_property
    def violation_kwh(self) -> Array:
        """By how much the solution exceeds each limit; zero for a limit that it meets."""
        return violation_kwh(self.columns.matrix.excess_kwh(self.usage_kwh))

    @property
    def is_feasible(self) -> bool:
        """Whether the solution meets every limit without a shortfall."""
        return not self.violation_kwh.any()

    @property
    def has_many_prices(self) -> bool:
        """Whether over four limits bind, so that no choice of known plans will fit all closely."""
        return int(np.count_nonzero(self.prices_eur_kwh)) > 4

    def spare_kwh(self, usage_kwh: Array) -> Array:
        """Return the room that a total usage leaves, with this solution's violations allowed."""
        return self.columns.matrix.room_kwh + self.violation_kwh - usage_kwh

    @property
    def net_kwh(self) -> Array:
        """Each site's net load by period, as the weighted mean of its plans."""
        return np.add.reduceat(self.weights[:, None] * self.columns.net_kwh, self.columns.first)

    @cached_property
    def rounded(self) -> Indices:
        """The column with the largest weight for each site."""
        return self.columns.least(-self.weights)

    @property
    def fractional(self) -> Indices:
        """The sites whose weight is split over several plans; at most one per binding limit."""
        return np.flatnonzero(self.weights[self.rounded] < 1 - 1e-9)

    def dual_value_eur(self, prices_eur_kwh: Array) -> float:
        """Return the Lagrangian dual function at the given prices, using only the known plans.

        The value is exact at prices that the sites have answered optimally, and else too high.
        """
        matrix, sites_eur = self.columns.matrix, self.columns.site_values_eur(prices_eur_kwh).sum()
        slack_eur = self.slack.value_eur(matrix, prices_eur_kwh)
        return float(sites_eur - prices_eur_kwh @ matrix.room_kwh) + slack_eur

    def dual_gap_eur(self, prices_eur_kwh: Array) -> float:
        """Return the most by which other prices could raise the Lagrangian value at these."""
        return self.dual_value_eur(self.prices_eur_kwh) - self.dual_value_eur(prices_eur_kwh)


class RestrictedMaster:
    """The master LP over the known plans, which stays loaded in HiGHS between rounds.

    A plan is added as a column once its reduced cost is negative, and a limit as a row once a
    solution violates it. Costs are divided by a unit, so that HiGHS's tolerances suit any currency.

    The column blocks are "plans", keyed by index in `Columns`, and "slack", keyed by segment.
    The row blocks are "convexity", keyed by site, and "limits", keyed by limit.
    """

    def __init__(self, matrix: CouplingMatrix) -> None:
        self._matrix = matrix
        self._form: object = None
        self._keyed_plans: list[Plan] = []

    def solve(self, columns: Columns, slack: Slack, unit_eur: float) -> MasterSolution:
        """Minimise the cost of the weighted plans plus the cost of the slack variables.

        Args:
            columns: The available plans.
            slack: The costs of shortfalls and violations.
            unit_eur: The amount of money that counts as 1 in the LP.
        """
        self._load(columns, slack, unit_eur, columns.first)
        program = self._program
        plans, limits = program.columns["plans"], program.rows["limits"]
        while True:
            lp = program.solve()
            if lp.values is None or lp.duals is None:
                raise FlexmarketError("HiGHS failed on the aggregator's master problem")
            solution = self._read(columns, slack, lp.values, lp.duals[limits.positions])
            site_duals = lp.duals[program.rows["convexity"].positions]
            reduced = (
                columns.values_eur(solution.prices_eur_kwh) / unit_eur - site_duals[columns.site]
            )
            best = columns.least(reduced)
            entering = np.setdiff1d(best[reduced[best] < -_REDUCED_COST_TOLERANCE], plans.keys)
            violated = np.setdiff1d(np.flatnonzero(solution.violation_kwh), limits.keys)
            if not entering.size and not violated.size:
                self._prune(solution.weights[plans.keys], reduced[plans.keys])
                return solution
            self._add_plans(columns, entering)
            self._add_limits(columns, slack, violated)

    def solve_integer(
        self,
        solution: MasterSolution,
        slack: Slack,
        offered: Indices,
        gap_eur: float,
        thorough: bool,
    ) -> Indices | None:
        """Choose one column per site with a short MILP solve; return None if it finds no choice.

        Args:
            solution: The LP solution, which gives the columns and the scale of the costs.
            slack: The costs of shortfalls and violations.
            offered: The candidate columns.
            gap_eur: The absolute gap at which the solver stops.
            thorough: Whether the solver may search for longer.
        """
        columns, unit_eur = solution.columns, max(100 * gap_eur, 1e-3 * abs(solution.cost_eur))
        self._load(columns, slack, max(unit_eur, 1e-12), offered)
        self._add_limits(columns, slack, columns.violable_rows(offered))
        values = self._program.solve_integer("plans", gap_eur / self._unit_eur, thorough).values
        return None if values is None else self._read(columns, slack, values, np.zeros(1)).rounded

    def _load(self, columns: Columns, slack: Slack, unit_eur: float, needed: Indices) -> None:
        """Update the loaded LP to the available plans and slack, and add the `needed` columns."""
        shapes = slack.shortfalls.width_kwh.shape, slack.excesses.width_kwh.shape
        if self._form != (form := (shapes, unit_eur, columns.active.tobytes())):
            self._form, self._unit_eur, self._program = form, unit_eur, GrowingProgram()
            sites = np.arange(len(self._matrix.sites))
            self._program.add_rows("convexity", sites, 1.0, np.ones(len(sites)), {})
            self._add_slack(np.arange(slack.shortfalls.width_kwh.size), sites[:0])
        plans, index = self._program.columns["plans"], {p: i for i, p in enumerate(columns.plans)}
        plans.keys[:] = [index.get(self._keyed_plans[key], -1) for key in plans.keys.tolist()]
        self._keyed_plans = columns.plans
        self._program.drop_columns("plans", np.flatnonzero(plans.keys < 0))
        self._add_plans(columns, np.setdiff1d(needed, plans.keys))
        needed_rows = self._matrix.is_requested | (slack.excesses.width_kwh < 0).any(axis=1)
        self._add_limits(columns, slack, np.flatnonzero(needed_rows))

    def _add_plans(self, columns: Columns, new: Indices) -> None:
        """Add the columns with the indices `new` to the LP."""
        if not new.size:
            return
        usage_kwh = columns.usage_kwh[np.ix_(new, self._program.rows["limits"].keys)]
        plan, limit = np.nonzero(usage_kwh)
        terms = {
            "convexity": (np.arange(len(new)), columns.site[new], np.ones(len(new))),
            "limits": (plan, limit, usage_kwh[plan, limit]),
        }
        self._program.add_columns("plans", new, columns.cost_eur[new] / self._unit_eur, terms)

    def _add_limits(self, columns: Columns, slack: Slack, wanted: Indices) -> None:
        """Add the `wanted` limits that the LP lacks, then set the cost and bounds of all slack."""
        if (new := np.setdiff1d(wanted, self._program.rows["limits"].keys)).size:
            self._add_rows(columns, slack, new)
        price_eur_kwh, width_kwh = _flat(slack)[:, self._program.columns["slack"].keys]
        bounds_kwh = width_kwh.clip(max=0), width_kwh.clip(min=0)
        self._program.change_columns("slack", price_eur_kwh / self._unit_eur, *bounds_kwh)

    def _add_rows(self, columns: Columns, slack: Slack, new: Indices) -> None:
        """Add the limits `new` as rows, each with the slack variables for its own violation."""
        program, first = self._program, len(self._program.rows["limits"].keys)
        shortfalls, each = slack.shortfalls.width_kwh, slack.excesses.width_kwh.shape[1]
        relief = np.zeros((len(new), len(program.columns["slack"].keys)))
        relief[:, : shortfalls.size] = self._matrix.relief[new].repeat(shortfalls.shape[1], axis=1)
        usage_kwh = columns.usage_kwh[np.ix_(program.columns["plans"].keys, new)].T
        room_kwh = self._matrix.room_kwh[new] + MET_KWH / 2
        program.add_rows("limits", new, -np.inf, room_kwh, {"plans": usage_kwh, "slack": -relief})
        own = shortfalls.size + (each * new[:, None] + np.arange(each)).ravel()
        self._add_slack(own, first + np.arange(len(own)) // each)

    def _add_slack(self, segments: Indices, limits: Indices) -> None:
        """Add a variable for each slack segment, which relaxes the LP row given in `limits`."""
        entries = np.arange(len(limits)), limits, -np.ones(len(limits))
        self._program.add_columns("slack", segments, np.zeros(len(segments)), {"limits": entries})

    def _prune(self, weights: Array, reduced: Array) -> None:
        """Drop the unused columns of highest reduced cost, keeping `_SPARE_COLUMNS` per site."""
        unused = np.flatnonzero((weights <= 0) & (reduced > _REDUCED_COST_TOLERANCE))
        unused = unused[np.argsort(reduced[unused], kind="stable")]
        self._program.drop_columns("plans", unused[_SPARE_COLUMNS * len(self._matrix.sites) :])

    def _read(self, columns: Columns, slack: Slack, values: Array, duals: Array) -> MasterSolution:
        """Convert the solver's column values and the limits' duals to a `MasterSolution`."""
        plans, segments = self._program.columns["plans"], self._program.columns["slack"]
        weights, prices_eur_kwh = np.zeros(len(columns.plans)), np.zeros(len(self._matrix))
        weights[plans.keys] = values[plans.positions]
        prices_eur_kwh[self._program.rows["limits"].keys] = (-duals * self._unit_eur).clip(min=0)
        penalty_eur = float(values[segments.positions] @ _flat(slack)[0, segments.keys])
        return MasterSolution(columns, slack, weights, prices_eur_kwh, penalty_eur)


def _flat(slack: Slack) -> Array:
    """Return the prices and widths of all slack segments as two rows, with the shortfalls first."""
    return np.hstack([np.reshape(each, (2, -1)) for each in (slack.shortfalls, slack.excesses)])
