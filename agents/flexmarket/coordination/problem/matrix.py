"""A coordination problem as arrays, with one row for each limit, relative to the baselines."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.problem.limits import CoordinationProblem, Coupling
from flexmarket.coordination.problem.pool import Plans

MET_KWH = 5e-7
"""Feasibility tolerance: a limit that is exceeded by no more than this counts as met."""
LEAST_ROOM_KWH = 1e-4
"""The least slack given to a firm limit that the baselines meet.

A rebound guard equals the baseline's peak. Without slack there, a difference of a few mWh from a
battery's charging taper would exclude plans that are otherwise optimal.
"""


class CouplingMatrix:
    """The limits of a problem in the form `Σ usage ≤ room_kwh + relief @ shortfall`.

    A site's usage of a limit is `coefficient × (net load − baseline)` in the limit's period.
    `sites` lists the sites that appear in some limit, and arrays by site follow its order.
    """

    def __init__(self, problem: CoordinationProblem, baselines: Plans) -> None:
        limits = problem.limits
        covered = frozenset[str]().union(*{limit.sites for limit in limits})
        self.sites = [site for site in baselines if site in covered]
        self.periods = max((len(plan.net_kwh) for plan in baselines.values()), default=0)
        shape = len(self.sites), self.periods
        self.baseline_kwh = np.reshape([baselines[site].net_kwh for site in self.sites], shape)
        self.couplings = [limit.coupling for limit in limits]
        self.period = np.array([limit.period for limit in limits], dtype=np.intp)
        self.coefficients: Array = np.zeros((len(self.sites), len(limits)))
        """Each site's coefficient times the limit's sign, by site and limit."""
        self.wanted_kwh = np.array(problem.wanted_kwh, dtype=float)
        self.relief = np.zeros((len(limits), len(self.wanted_kwh)))
        for row, limit in enumerate(limits):
            self.coefficients[:, row] = [limit.signed_coefficient(site) for site in self.sites]
            self.relief[row, list(limit.relief)] = 1.0
        self.covers = self.coefficients != 0
        total_kwh = (self.baseline_kwh[:, self.period] * self.coefficients).sum(axis=0)
        room_kwh = np.array([limit.sign * limit.net_kwh for limit in limits]) - total_kwh
        is_firm_and_met = (room_kwh >= -MET_KWH) & ~self.relief.any(axis=1)
        self.room_kwh: Array = np.where(
            is_firm_and_met, np.maximum(room_kwh, LEAST_ROOM_KWH), room_kwh
        )
        is_plain = np.array([not limit.coefficients for limit in limits], dtype=bool)
        self.request_kwh: Array = np.maximum(-self.room_kwh, 0.0)
        """By how much the baseline exceeds each limit; zero for a limit that the baseline meets."""
        self.is_requested, self.penalty_eur_kwh2 = self.room_kwh < 0, problem.penalty_eur_kwh2
        self.is_ordered = self.is_requested & is_plain
        """Which limits are unweighted requests, and so should be met without over-delivery.
        Weighted limits of a grid are nested, and cannot all be met exactly."""
        self._is_alone = self.relief @ self.relief.sum(axis=0) == 1

    def __len__(self) -> int:
        return len(self.couplings)

    def usage_kwh(self, net_kwh: Array, site: np.ndarray | slice = slice(None)) -> Array:
        """Return `coefficient × (net load − baseline)` for each net load and limit.

        Args:
            net_kwh: Net loads, one to a row, by period.
            site: The site index of each row; by default there is one row for each site.
        """
        change_kwh = (net_kwh - self.baseline_kwh[site])[:, self.period]
        return np.asarray(change_kwh * self.coefficients[site])

    def total_usage_kwh(self, plans: Plans) -> Array:
        """Return the usage of each limit by one plan per site, summed over the sites."""
        net_kwh = np.array([plans[site].net_kwh for site in self.sites])
        return np.asarray(self.usage_kwh(net_kwh).sum(axis=0))

    def relaxed_room_kwh(self, shortfall_kwh: Array) -> Array:
        """Return the right-hand sides widened by shortfalls: `room + relief @ shortfall`."""
        return self.room_kwh + self.relief @ shortfall_kwh

    def excess_kwh(self, usage_kwh: Array, shortfall_kwh: Array | None = None) -> Array:
        """Return `usage − room` for each limit: positive if violated, negative if there is slack.

        Args:
            usage_kwh: The usage of each limit, summed over the sites.
            shortfall_kwh: Shortfalls by which to widen the room, if any.
        """
        room_kwh = self.room_kwh if shortfall_kwh is None else self.relaxed_room_kwh(shortfall_kwh)
        return usage_kwh - room_kwh

    def by_period(self, values: Array, power: int = 1) -> Array:
        """Map values by limit to values by site and period: `Σ coefficient^power × value`.

        Args:
            values: One value for each limit. The sum runs over the limits of a period.
            power: 1 turns the limits' prices into each site's λ; 2 maps quadratic weights.
        """
        totals, used = np.zeros((self.periods, len(self.sites))), np.flatnonzero(values)
        np.add.at(totals, self.period[used], (self.coefficients[:, used] ** power * values[used]).T)
        return totals.T.copy()

    def squared_norms(self, sites: np.ndarray | slice) -> Array:
        """Return `Σ coefficient²` over `sites` for each limit, or 1 where that sum is zero."""
        norms = (self.coefficients[sites] ** 2).sum(axis=0)
        return np.where(norms > 0, norms, 1.0)

    def shares_kwh(self, usage_kwh: Array, sites: np.ndarray | slice = slice(None)) -> Array:
        """Split each limit's usage among sites in proportion to coefficient².

        That split minimises the sum of the squared changes in net load.

        Args:
            usage_kwh: The amount to split, for each limit.
            sites: The indices or mask of the sites whose shares add up to the amount.

        Returns:
            A share for every site and limit. It is unused where the limit omits the site.
        """
        squares = np.where(self.covers, self.coefficients**2, 1.0)
        return squares * (usage_kwh / self.squared_norms(sites))

    def multipliers(self, prices_eur_kwh: Array) -> dict[Coupling, float]:
        """Convert prices by limit to multipliers by coupling, which other problems can reuse."""
        multipliers: dict[Coupling, float] = defaultdict(float)
        for row in np.flatnonzero(prices_eur_kwh):
            multipliers[self.couplings[row]] += float(prices_eur_kwh[row])
        return dict(multipliers)

    def prices(self, multipliers: Mapping[Coupling, float], room_kwh: Array) -> Array | None:
        """Convert multipliers by coupling to prices by limit.

        Args:
            multipliers: The multiplier of each coupling.
            room_kwh: The right-hand sides. Of limits with one coupling, the tightest is priced.

        Returns:
            The prices, or None if a multiplier belongs to no limit of this problem.
        """
        tightest = {self.couplings[row]: row for row in np.argsort(-room_kwh, kind="stable")}
        if not multipliers.keys() <= tightest.keys():
            return None
        prices_eur_kwh = np.zeros(len(self))
        for coupling, multiplier in multipliers.items():
            prices_eur_kwh[tightest[coupling]] = multiplier
        return prices_eur_kwh

    def shortfall_kwh(self, usage_kwh: Array) -> Array:
        """Return the shortfalls of least `Σ shortfall²` that make a total usage feasible.

        Each shortfall is capped at its `wanted_kwh`. Hildreth's method adjusts one limit at a
        time, and one sweep is exact unless limits share a shortfall.
        """
        excess_kwh = np.minimum(self.excess_kwh(usage_kwh), self.relief @ self.wanted_kwh)
        share_kwh = np.where(self._is_alone & (excess_kwh > MET_KWH), excess_kwh, 0.0)
        for _ in range(1000):
            before_kwh = share_kwh.copy()
            for row in np.flatnonzero((excess_kwh > MET_KWH) & ~self._is_alone):
                own = self.relief[row] > 0
                others_kwh = (share_kwh @ self.relief)[own] - share_kwh[row]
                share_kwh[row] = _fill(others_kwh, self.wanted_kwh[own], excess_kwh[row])
            if np.allclose(share_kwh, before_kwh, rtol=0, atol=1e-10):
                break
        return np.asarray(np.minimum(share_kwh @ self.relief, self.wanted_kwh))


def violation_kwh(excess_kwh: Array) -> Array:
    """Return the excess of each limit where it is above the tolerance `MET_KWH`, else zero."""
    return np.where(excess_kwh > MET_KWH, excess_kwh, 0.0)


def _fill(start: Array, top: Array, total: float) -> float:
    """Return the least `rise ≥ 0` at which `Σ min(start + rise, top)` reaches `total`."""
    rises = np.unique(np.append(np.maximum(top - start, 0.0), 0.0))
    return float(np.interp(total, np.minimum(start + rises[:, None], top).sum(axis=1), rises))
