"""The master problem: the best mix of the kept plans, and the prices that support it."""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.columns import Columns
from flexmarket.coordination.lp import Indices, Program
from flexmarket.coordination.rows import MET_KWH
from flexmarket.coordination.slack import Slack
from flexmarket.errors import FlexmarketError


@dataclass(frozen=True, eq=False)
class Mix:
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

    @property
    def usage_kwh(self) -> Array:
        """The total usage of each row."""
        return self.weights @ self.columns.usage_kwh

    @property
    def net_kwh(self) -> Array:
        """The mixed net load of each site."""
        return np.add.reduceat(self.weights[:, None] * self.columns.net_kwh, self.columns.first)

    @property
    def rounded(self) -> Indices:
        """The choice of each site's heaviest plan."""
        return self.columns.least(-self.weights)

    @property
    def fractional(self) -> Indices:
        """The sites that mix plans: at most one for each binding row."""
        return np.flatnonzero(self.weights[self.rounded] < 1 - 1e-9)

    def dual_value_eur(self, prices_eur_kwh: Array) -> float:
        """The Lagrangian over the kept plans. It is the true one at prices that were probed."""
        sites_eur = self.columns.site_values_eur(prices_eur_kwh).sum()
        rows_eur = prices_eur_kwh @ self.columns.rows.room_kwh
        return float(sites_eur - rows_eur) + self.slack.value_eur(prices_eur_kwh)

    def open_eur(self, prices_eur_kwh: Array) -> float:
        """The most that other prices could add to the Lagrangian at these."""
        return self.dual_value_eur(self.prices_eur_kwh) - self.dual_value_eur(prices_eur_kwh)


def solve_master(
    columns: Columns,
    slack: Slack,
    only: Indices | None = None,
    gap_eur: float = 0.0,
    thorough: bool = False,
) -> Mix | None:
    """The cheapest mix within the limits, or None if none is found.

    With `only`, it takes whole plans from among those columns, to within `gap_eur`.
    """
    rows = columns.rows
    offered = np.arange(len(columns.plans)) if only is None else only
    live = columns.live_rows()
    program = Program()
    weights = program.variables(columns.cost_eur[offered], integer=only is not None)
    eased = program.variables(slack.price_eur_kwh, upper=slack.width_kwh)
    one_plan = program.constraints(1.0, np.ones(len(rows.sites)))
    limits = program.constraints(-np.inf, rows.room_kwh[live] + MET_KWH / 2)
    program.put(one_plan[columns.site[offered]], weights, 1.0)
    program.put(limits, weights[:, None], columns.usage_kwh[np.ix_(offered, live)])
    program.put(limits, eased[:, None], -slack.eases[:, live])
    solution = program.solve(gap_eur, thorough)
    if solution is None:
        return None
    all_weights, prices_eur_kwh = np.zeros(len(columns.plans)), np.zeros(len(rows))
    all_weights[offered] = solution.values[weights]
    if only is None:
        prices_eur_kwh[live] = np.maximum(-solution.duals[limits], 0.0)
    penalty_eur = float(solution.values[eased] @ slack.price_eur_kwh)
    return Mix(columns, slack, all_weights, prices_eur_kwh, penalty_eur)


def relaxed_master(columns: Columns, slack: Slack, dear_eur_kwh: float) -> Mix:
    """The cheapest mix with this slack, breaching firm limits only if it must."""
    mix = solve_master(columns, slack) or solve_master(
        columns, slack.with_emergency(columns, dear_eur_kwh)
    )
    if mix is None:
        raise FlexmarketError("HiGHS failed on the aggregator's master problem")
    return mix


def scarce_master(start: Mix, penalty_eur_kwh2: float, dear_eur_kwh: float) -> Mix:
    """The mix of least cost + P × Σ shortfall² (ALFO), by chords that close in on it."""
    mix, rows = start, start.columns.rows
    around_kwh = rows.shortfall_kwh(mix.usage_kwh)
    for _ in range(12):
        slack = Slack.quadratic(rows, penalty_eur_kwh2, around_kwh)
        mix = relaxed_master(start.columns, slack, dear_eur_kwh)
        before_kwh, around_kwh = around_kwh, rows.shortfall_kwh(mix.usage_kwh)
        if np.allclose(before_kwh, around_kwh, rtol=0, atol=1e-3):
            break
    return mix
