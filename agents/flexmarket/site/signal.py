"""The signal that an algorithm sends to a site, and the plan that the site returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.program import Precision
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule

EXACT_EUR = 1e-6
"""The optimality gap for a site's own optimum. It is tight because all sites' gaps add up."""
BASELINE_EUR = 5e-4
"""The wider gap, per day planned, that an own optimum may have if EXACT_EUR would take long."""
GOOD_PLAN_EUR = 0.01
"""The gap, per day planned, of a plan that need not be exact, as in a run of several sessions."""
_USUAL_EUR_KWH = 0.1
_SAME_KWH = 1e-8
_EXACT_NODE_PERIODS = 4800
"""The budget for proving an own optimum to EXACT_EUR, in branch-and-bound nodes × periods."""


@dataclass(frozen=True, eq=False)
class Signal:
    """A signal, under which a site minimises cost + Σ λ·net + Σ weight/2·(net − anchor +
    residual)².

    The site keeps min_net_kwh ≤ net ≤ max_net_kwh, or comes as near as it can. An infinite limit
    means no limit. Each array has one value per period.
    """

    lambda_eur_kwh: Array
    weight_eur_kwh2: Array
    anchor_kwh: Array
    residual_kwh: Array
    min_net_kwh: Array
    max_net_kwh: Array
    tolerance_eur: float = EXACT_EUR
    """The absolute optimality gap that the site's answer may have."""
    max_nodes: int | None = None
    """The branch-and-bound nodes after which the gap widens to `later_tolerance_eur`.

    0 asks for an estimate: the LP relaxation's solution, repaired into a feasible schedule.
    """
    later_tolerance_eur: float = np.inf

    @classmethod
    def none(
        cls, periods: int, tolerance_eur: float = EXACT_EUR, max_nodes: int | None = None
    ) -> Self:
        """Return a signal with no prices, weights or limits, which yields a site's own optimum."""
        prices, weights, anchor, residual = np.zeros((4, periods))
        endless = np.full(periods, np.inf)
        return cls(prices, weights, anchor, residual, -endless, endless, tolerance_eur, max_nodes)

    @classmethod
    def baseline(cls, site: Site, tolerance_eur: float = BASELINE_EUR) -> Self:
        """Return the empty signal, with the tolerances for finding a site's own optimum.

        The gap is EXACT_EUR if a short search proves it, and otherwise `tolerance_eur`. Both are
        scaled for sites with unusually high or low prices.
        """
        scale = min(site.price_level_eur_kwh / _USUAL_EUR_KWH, max(site.money_unit_eur, 1.0))
        return replace(
            cls.none(site.periods),
            tolerance_eur=EXACT_EUR * scale,
            max_nodes=max(_EXACT_NODE_PERIODS // site.periods, 1),
            later_tolerance_eur=tolerance_eur * scale,
        )

    @property
    def centre_kwh(self) -> Array:
        """The net load at which the proximal term is zero: anchor − residual."""
        return self.anchor_kwh - self.residual_kwh

    @property
    def precision(self) -> Precision:
        return Precision(self.tolerance_eur, self.max_nodes, self.later_tolerance_eur)

    @property
    def limits_net(self) -> bool:
        return bool(np.isfinite(self.min_net_kwh).any() or np.isfinite(self.max_net_kwh).any())

    @property
    def is_price_only(self) -> bool:
        return not (self.limits_net or self.weight_eur_kwh2.any())

    def priced_eur(self, schedule: Schedule) -> float:
        """Return the schedule's cost + Σ λ·net."""
        return schedule.cost_eur + float(self.lambda_eur_kwh @ schedule.net_kwh)

    def only_holds_to(self, net_kwh: Array) -> bool:
        """Return whether the signal has no prices or weights, only limits that equal `net_kwh`."""
        limits_kwh = np.array([self.min_net_kwh, self.max_net_kwh])
        off_kwh = np.abs(limits_kwh - net_kwh)[np.isfinite(limits_kwh)]
        is_priced = self.lambda_eur_kwh.any() or self.weight_eur_kwh2.any()
        return bool(off_kwh.size and off_kwh.max() <= _SAME_KWH and not is_priced)


@dataclass(frozen=True, eq=False)
class Plan:
    """The part of a site's schedule that the aggregator may know: net load and change of cost."""

    id: str
    net_kwh: Array
    cost_eur: float
    """The plan's cost minus the cost of the site's own optimum."""
    bound_eur: float | None = None
    """A lower bound on cost_eur + Σ λ·(net − the own optimum's net) over all of the site's plans.

    None unless the plan answers a price-only signal.
    """

    @cached_property
    def shape(self) -> bytes:
        """A hashable key that is equal for plans whose net loads agree to nine decimals."""
        return (np.round(self.net_kwh, 9) + 0.0).tobytes()  # adding zero turns −0.0 into 0.0
