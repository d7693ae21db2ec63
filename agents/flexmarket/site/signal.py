"""The signal that an algorithm sends to a site, and the plan that the site answers with."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.program import Precision
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule

EXACT_EUR = 1e-6
"""The gap to which a baseline is solved: the errors of all sites add up in the flexibility cost."""
BASELINE_EUR = 5e-4
"""The gap, for each day of it, to which it is solved where that would take long."""
_USUAL_EUR_KWH = 0.1
_SAME_KWH = 1e-8
_EXACT_NODE_PERIODS = 4800
"""Nodes times periods that a baseline may spend on the first gap."""


@dataclass(frozen=True, eq=False)
class Signal:
    """The site minimises cost + Σ λ·net + Σ weight/2·(net − anchor + residual)².

    It keeps its net load between the minimum and the maximum (infinite for none), or as near to
    them as it can get. Each array has one value per period.
    """

    lambda_eur_kwh: Array
    weight_eur_kwh2: Array
    anchor_kwh: Array
    residual_kwh: Array
    min_net_kwh: Array
    max_net_kwh: Array
    tolerance_eur: float = EXACT_EUR
    """How far above the optimum the answer may be."""
    max_nodes: int | None = None
    """The nodes after which the search settles for `later_tolerance_eur`. 0 asks for an estimate:
    the optimum of the relaxation, made to fit the physics."""
    later_tolerance_eur: float = np.inf

    @classmethod
    def none(
        cls, periods: int, tolerance_eur: float = EXACT_EUR, max_nodes: int | None = None
    ) -> Self:
        """The signal that leaves a site at its baseline."""
        prices, weights, anchor, residual = np.zeros((4, periods))
        endless = np.full(periods, np.inf)
        return cls(prices, weights, anchor, residual, -endless, endless, tolerance_eur, max_nodes)

    @classmethod
    def baseline(cls, site: Site, tolerance_eur: float = BASELINE_EUR) -> Self:
        """No signal. The answer is exact if a short search can prove that, and else within
        the tolerance. Both follow prices that are far from the usual ones.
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
        """The net load that the proximal term pulls towards."""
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
        """The schedule's cost + Σ λ·net."""
        return schedule.cost_eur + float(self.lambda_eur_kwh @ schedule.net_kwh)

    def only_holds_to(self, net_kwh: Array) -> bool:
        """Whether it has nothing but limits, and each of them is this net load."""
        limits_kwh = np.array([self.min_net_kwh, self.max_net_kwh])
        off_kwh = np.abs(limits_kwh - net_kwh)[np.isfinite(limits_kwh)]
        is_priced = self.lambda_eur_kwh.any() or self.weight_eur_kwh2.any()
        return bool(off_kwh.size and off_kwh.max() <= _SAME_KWH and not is_priced)


@dataclass(frozen=True, eq=False)
class Plan:
    """A schedule that a site can follow, reduced to what the aggregator may know."""

    id: str
    net_kwh: Array
    cost_eur: float
    """The change against the cost of the site's baseline."""
    bound_eur: float | None = None
    """For prices alone: a lower bound on cost + Σ λ·(net − baseline net) over all its plans."""

    @cached_property
    def shape(self) -> bytes:
        """Equal for plans with the same net load. Adding zero turns −0.0 into 0.0."""
        return (np.round(self.net_kwh, 9) + 0.0).tobytes()
