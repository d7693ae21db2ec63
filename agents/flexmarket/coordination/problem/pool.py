"""The rounds of one market session, and the pool of plans and bounds that the sites returned."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flexmarket.coordination.problem.limits import Coupling
from flexmarket.optimisation.program import Mask
from flexmarket.protocol.observer_messages import RoundEntry
from flexmarket.site.signal import Plan, Signal

Plans: TypeAlias = Mapping[str, Plan]
"""One plan for each site, by the site's name."""


@dataclass(frozen=True, eq=False)
class Round:
    """One round of coordination: a signal for each site that is asked."""

    kind: str
    """"step" is an ADMM iteration. "estimate" and "probe" send only prices and yield a bound, from
    the sites' LP relaxations and MILPs respectively. "polish" sends limits on net load."""
    signals: Mapping[str, Signal]
    multipliers: Mapping[Coupling, float] = field(default_factory=dict)
    """The Lagrange multipliers from which the signals' prices were derived."""
    rho: float = 0.0
    number: int = 0
    """The round's number in the session, from 1; 0 until `ColumnPool.open_round` assigns one."""
    updates_master: bool = True
    """Whether the master problem is solved after the round. An update rule's steps skip that."""


@dataclass(eq=False)
class Computation:
    """A slow function without side effects, which the caller runs before setting `result`."""

    function: Callable[[], Any]
    result: Any = None


class RoundRecord(NamedTuple):
    """A round's row of `rounds.csv`, and the estimated seconds until the search ends.

    The aggregator fills in the entry's `session`, `trade`, `stage` and `elapsed_s`.
    """

    entry: RoundEntry
    left_s: float


SAME_COST_EUR = 1e-9
"""A reply replaces a stored plan with the same net load only if it is cheaper by more than this."""


@dataclass(frozen=True, eq=False)
class Probe:
    """The multipliers of a price-only round, and the lower bounds that sites returned for them."""

    multipliers: Mapping[Coupling, float]
    bounds_eur: dict[str, float] = field(default_factory=dict)
    answered: set[str] = field(default_factory=set)
    """The sites that have replied, whether or not they stated a bound."""


class ColumnPool:
    """Stores every distinct plan and every bound of a session, including late replies.

    Args:
        baselines: Each site's plan without the market. Other plans' costs are relative to it.
        baseline_bounds_eur: For each site whose baseline may be suboptimal, a lower bound on the
            cost of any of its plans: at most zero, and −∞ if the site has proven none.
    """

    def __init__(
        self, baselines: Plans, baseline_bounds_eur: Mapping[str, float] | None = None
    ) -> None:
        self.baselines = dict(sorted(baselines.items()))
        self.baseline_bounds_eur = dict(baseline_bounds_eur or {})
        self._plans = {site: {plan.shape: plan} for site, plan in self.baselines.items()}
        self._replies: list[dict[str, Plan]] = []
        self._probes: dict[int, Probe] = {}
        self._inactive: set[str] = set()
        self._refuted: set[str] = set()

    @property
    def rounds(self) -> int:
        """The number of rounds opened in this session."""
        return len(self._replies)

    @property
    def baseline_bound_eur(self) -> float:
        """Lower bound on the total cost of any plans, ignoring all limits; −∞ if none is proven."""
        return sum(self.baseline_bounds_eur.values(), 0.0)

    @property
    def probes(self) -> Sequence[Probe]:
        """All probes so far, complete or not. Rounds with equal multipliers share one probe."""
        return list(dict.fromkeys(self._probes.values()))

    def open_round(self, round: Round) -> int:
        """Register a round so that replies to it can be added, and return its number from 1."""
        self._replies.append({})
        if round.kind in ("estimate", "probe"):
            same = (probe for probe in self.probes if probe.multipliers == round.multipliers)
            self._probes[self.rounds] = next(same, Probe(round.multipliers))
        return self.rounds

    def add(self, site: str, round_number: int, plan: Plan) -> None:
        """Store a site's reply to a round, and its bound if the round sent only prices."""
        if not 1 <= round_number <= self.rounds:
            raise ValueError(f"round {round_number} has not been opened")
        kept, shape = self._plans[site], plan.shape
        if shape not in kept or plan.cost_eur < kept[shape].cost_eur - SAME_COST_EUR:
            kept[shape] = plan
        self._replies[round_number - 1][site] = kept[shape]
        if probe := self._probes.get(round_number):
            probe.answered.add(site)
            if (bound_eur := plan.bound_eur) is not None and site not in self._refuted:
                probe.bounds_eur[site] = max(bound_eur, probe.bounds_eur.get(site, bound_eur))

    def drop_bounds(self, site: str) -> None:
        """Discard all past and future bounds of a site, after its own plans have refuted one."""
        self._refuted.add(site)
        self.baseline_bounds_eur[site] = -np.inf
        for probe in self._probes.values():
            probe.bounds_eur.pop(site, None)

    def set_aside(self, site: str) -> None:
        """Mark a site as inactive: it receives no signals and counts as following its baseline."""
        self._inactive.add(site)

    def restore(self, site: str) -> None:
        """Mark a site as active again, which makes all its stored plans available."""
        self._inactive.discard(site)

    def is_active(self, site: str) -> bool:
        """Return whether the site receives signals and may be given a plan besides its baseline."""
        return site not in self._inactive

    def active_mask(self, sites: Sequence[str]) -> Mask:
        """Return `is_active` for each of `sites`, as an array."""
        return np.array([self.is_active(site) for site in sites], dtype=bool)

    def plans(self, site: str) -> Sequence[Plan]:
        """Return the plans available for a site: all stored ones, or its baseline if inactive."""
        return list(self._plans[site].values()) if self.is_active(site) else [self.baselines[site]]

    def replies(self, round_number: int) -> Plans:
        """Return the plans received so far for a round, by site."""
        return self._replies[round_number - 1]
