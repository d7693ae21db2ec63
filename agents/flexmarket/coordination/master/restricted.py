"""The restricted master problem: the best convex combination of the kept plans, and its duals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.slack import Slack
from flexmarket.coordination.problem.matrix import MET_KWH, CouplingMatrix
from flexmarket.coordination.problem.pool import ColumnPool
from flexmarket.errors import FlexmarketError
from flexmarket.optimisation.growing import GrowingProgram
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan


class Columns:
    """The plans on offer now, grouped by site. A *choice* is one column index for each site."""

    def __init__(
        self, matrix: CouplingMatrix, pool: ColumnPool, held: Mapping[str, Plan] | None = None
    ) -> None:
        """A site in `held` has only that plan."""
        held = held or {}
        by_site = [[held[site]] if site in held else pool.plans(site) for site in matrix.sites]
        self.matrix = matrix
        self.active = np.array([pool.is_active(site) for site in matrix.sites], dtype=bool)
        self.plans = [plan for plans in by_site for plan in plans]
        self.site = np.repeat(np.arange(len(by_site)), [len(plans) for plans in by_site])
        self.first: Indices = np.searchsorted(self.site, np.arange(len(by_site)))
        self.cost_eur = np.array([plan.cost_eur for plan in self.plans], dtype=float)
        self.net_kwh = np.array([plan.net_kwh for plan in self.plans]).reshape(
            len(self.plans), matrix.periods
        )
        self.usage_kwh = matrix.usage_kwh(self.net_kwh, self.site)

    def choice(self, plans: Mapping[str, Plan]) -> Indices:
        """The columns of these plans; the baseline where a plan is missing or not on offer."""
        choice = self.first.copy()
        for column, (site, plan) in enumerate(zip(self.site, self.plans, strict=True)):
            wanted = plans.get(self.matrix.sites[site])
            if wanted is not None and wanted.shape == plan.shape:
                choice[site] = column
        return choice

    def chosen(self, choice: Indices) -> dict[str, Plan]:
        """The plans of a choice, by site."""
        return {site: self.plans[c] for site, c in zip(self.matrix.sites, choice, strict=True)}

    def least(self, values: Array) -> Indices:
        """The choice that takes each site's column of least value."""
        return np.lexsort((values, self.site))[self.first]

    def site_values_eur(self, prices_eur_kwh: Array) -> Array:
        """For each site, the least `cost + prices · usage` among its plans."""
        return np.minimum.reduceat(self.cost_eur + self.usage_kwh @ prices_eur_kwh, self.first)

    def reduced_costs_eur(self, prices_eur_kwh: Array) -> Array:
        """How much worse each plan is, at these prices, than the best of its site."""
        values_eur: Array = self.cost_eur + self.usage_kwh @ prices_eur_kwh
        return values_eur - self.site_values_eur(prices_eur_kwh)[self.site]

    @cached_property
    def reach_kwh(self) -> float:
        """More than any choice passes any row by."""
        most_kwh = np.maximum.reduceat(np.abs(self.usage_kwh).max(axis=1), self.first).sum()
        return float(most_kwh + np.abs(self.matrix.room_kwh).max()) + 1.0

    def live_rows(self, offered: Indices) -> Indices:
        """The rows that some choice among these columns would pass; they must hold each site."""
        first = np.searchsorted(self.site[offered], np.arange(len(self.first)))
        most_kwh = np.maximum.reduceat(self.usage_kwh[offered], first).sum(axis=0)
        return np.flatnonzero(most_kwh > self.matrix.room_kwh + MET_KWH)


_PLANS_A_SITE = 6
"""Beyond this many columns a site, those that the last solution had least use for are dropped."""
_GAIN = 1e-7
"""A plan joins the program if its reduced cost is below minus this, in the program's money."""


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """A weight for each kept plan; those of a site add up to one."""

    columns: Columns
    slack: Slack
    weights: Array
    prices_eur_kwh: Array
    penalty_eur: float

    @property
    def cost_eur(self) -> float:
        """The flexibility cost, without the penalty."""
        return float(self.weights @ self.columns.cost_eur)

    @cached_property
    def usage_kwh(self) -> Array:
        """The total usage of each row."""
        return self.weights @ self.columns.usage_kwh

    @property
    def excess_kwh(self) -> Array:
        """How far each row is passed; zero for one that is met."""
        excess_kwh = self.usage_kwh - self.columns.matrix.room_kwh
        return np.where(excess_kwh > MET_KWH, excess_kwh, 0.0)

    @property
    def room_kwh(self) -> Array:
        """The room in each row, widened by what even this solution cannot deliver."""
        return self.columns.matrix.room_kwh + self.excess_kwh

    @property
    def net_kwh(self) -> Array:
        """The mixed net load of each site."""
        return np.add.reduceat(self.weights[:, None] * self.columns.net_kwh, self.columns.first)

    @cached_property
    def rounded(self) -> Indices:
        """The choice of each site's heaviest plan."""
        return self.columns.least(-self.weights)

    @property
    def fractional(self) -> Indices:
        """The sites that master solution plans: at most one for each binding row."""
        return np.flatnonzero(self.weights[self.rounded] < 1 - 1e-9)

    def dual_value_eur(self, prices_eur_kwh: Array) -> float:
        """The Lagrangian over the kept plans. It is the true one at prices that were probed."""
        sites_eur = self.columns.site_values_eur(prices_eur_kwh).sum()
        rows_eur = prices_eur_kwh @ self.columns.matrix.room_kwh
        return float(sites_eur - rows_eur) + self.slack.value_eur(
            self.columns.matrix, prices_eur_kwh
        )

    def open_eur(self, prices_eur_kwh: Array) -> float:
        """The most that other prices could add to the Lagrangian at these."""
        return self.dual_value_eur(self.prices_eur_kwh) - self.dual_value_eur(prices_eur_kwh)


class RestrictedMaster:
    """The linear program over the kept plans, which stays loaded from round to round.

    A plan becomes a column once the prices favour it, and a limit a row once a solution passes
    it. Money is counted in units of `unit_eur`, so that HiGHS's tolerances suit any currency.

    The blocks and their keys: columns "plans" (index in `Columns`) and "slack" (index of the
    segment); rows "convexity" (site) and "limits" (row of the coupling matrix).
    """

    def __init__(self, matrix: CouplingMatrix) -> None:
        self._matrix = matrix
        self._form: object = None
        self._keyed_plans: list[Plan] = []

    def solve(self, columns: Columns, slack: Slack, unit_eur: float) -> MasterSolution:
        """Minimise the cost of the weighted plans plus that of the slack."""
        self._load(columns, slack, unit_eur, columns.first)
        program = self._program
        plans, limits = program.columns["plans"], program.rows["limits"]
        while True:
            lp = program.solve()
            if lp.values is None or lp.duals is None:
                raise FlexmarketError("HiGHS failed on the aggregator's master problem")
            solution = self._read(columns, slack, lp.values, lp.duals[limits.positions])
            values_eur = columns.cost_eur + columns.usage_kwh @ solution.prices_eur_kwh
            site_duals = lp.duals[program.rows["convexity"].positions]
            reduced = values_eur / unit_eur - site_duals[columns.site]
            best = columns.least(reduced)
            entering = np.setdiff1d(best[reduced[best] < -_GAIN], plans.keys)
            violated = np.setdiff1d(np.flatnonzero(solution.excess_kwh), limits.keys)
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
        """One of the offered columns for each site, if a short MILP search finds such a choice."""
        columns = solution.columns
        self._load(
            columns, slack, max(100 * gap_eur, 1e-3 * abs(solution.cost_eur), 1e-12), offered
        )
        self._add_limits(columns, slack, columns.live_rows(offered))
        values = self._program.solve_integer("plans", gap_eur / self._unit_eur, thorough).values
        return None if values is None else self._read(columns, slack, values, np.zeros(1)).rounded

    def _load(self, columns: Columns, slack: Slack, unit_eur: float, needed: Indices) -> None:
        """Bring the loaded program into line with the plans on offer and the slack."""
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
        pressed = (self._matrix.room_kwh < 0) | (slack.excesses.width_kwh < 0).any(axis=1)
        self._add_limits(columns, slack, np.flatnonzero(pressed))

    def _add_plans(self, columns: Columns, new: Indices) -> None:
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
        """Add the missing rows with their own slack segments, then price all segments."""
        if (new := np.setdiff1d(wanted, self._program.rows["limits"].keys)).size:
            self._add_rows(columns, slack, new)
        price_eur_kwh, width_kwh = _flat(slack)[:, self._program.columns["slack"].keys]
        bounds_kwh = width_kwh.clip(max=0), width_kwh.clip(min=0)
        self._program.change_columns("slack", price_eur_kwh / self._unit_eur, *bounds_kwh)

    def _add_rows(self, columns: Columns, slack: Slack, new: Indices) -> None:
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
        entries = np.arange(len(limits)), limits, -np.ones(len(limits))
        self._program.add_columns("slack", segments, np.zeros(len(segments)), {"limits": entries})

    def _prune(self, weights: Array, reduced: Array) -> None:
        """Drop the unused plans of highest reduced cost, beyond `_PLANS_A_SITE` for each site."""
        unused = np.flatnonzero((weights <= 0) & (reduced > _GAIN))
        unused = unused[np.argsort(reduced[unused], kind="stable")]
        self._program.drop_columns("plans", unused[_PLANS_A_SITE * len(self._matrix.sites) :])

    def _read(self, columns: Columns, slack: Slack, values: Array, duals: Array) -> MasterSolution:
        plans, segments = self._program.columns["plans"], self._program.columns["slack"]
        weights, prices_eur_kwh = np.zeros(len(columns.plans)), np.zeros(len(self._matrix))
        weights[plans.keys] = values[plans.positions]
        prices_eur_kwh[self._program.rows["limits"].keys] = (-duals * self._unit_eur).clip(min=0)
        penalty_eur = float(values[segments.positions] @ _flat(slack)[0, segments.keys])
        return MasterSolution(columns, slack, weights, prices_eur_kwh, penalty_eur)


def _flat(slack: Slack) -> Array:
    """The prices and the widths of all segments: the shortfalls' first, then the rows'."""
    return np.hstack([np.reshape(each, (2, -1)) for each in (slack.shortfalls, slack.excesses)])
