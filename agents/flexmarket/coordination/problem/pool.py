"""The rounds of one market session, and all the plans and bounds that the sites answered with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from flexmarket.coordination.problem.limits import Coupling
from flexmarket.protocol.observer_messages import RoundEntry
from flexmarket.site.signal import Plan, Signal


@dataclass(frozen=True, eq=False)
class Round:
    """One signal to some of the sites.

    A "step" moves the iterate. An "estimate" and a "probe" send prices alone and so prove a bound,
    the first from the sites' relaxations and the second from their searches. A "polish" asks a few
    sites for exact net loads. The pool gives the `number` when the round is opened.
    """

    kind: str
    signals: Mapping[str, Signal]
    multipliers: Mapping[Coupling, float] = field(default_factory=dict)
    rho: float = 0.0
    number: int = 0


@dataclass(eq=False)
class Computation:
    """A long, pure function. The aggregator runs it on another core and sets `result`."""

    function: Callable[[], Any]
    result: Any = None


class RoundRecord(NamedTuple):
    """A round's entry for the results, and an estimate of the time until the search ends.

    The entry's `session`, `trade`, `stage` and `elapsed_s` are left for the aggregator to set.
    """

    entry: RoundEntry
    left_s: float


SAME_COST_EUR = 1e-9


@dataclass(frozen=True, eq=False)
class Probe:
    """The multipliers of an estimate or a probe, and the bounds that sites have returned."""

    multipliers: Mapping[Coupling, float]
    bounds_eur: dict[str, float] = field(default_factory=dict)
    answered: set[str] = field(default_factory=set)
    """The sites that have replied, with a bound or without."""


class ColumnPool:
    """Keeps every distinct plan and every bound, however late, for all problems of a session.

    `baseline_bounds_eur` holds, for each site whose baseline may not be optimal, the bound on
    the cost of its plans: zero or less, and −∞ if there is none.
    """

    def __init__(
        self, baselines: Mapping[str, Plan], baseline_bounds_eur: Mapping[str, float] | None = None
    ) -> None:
        self.baselines = dict(sorted(baselines.items()))
        self.baseline_bounds_eur = dict(baseline_bounds_eur or {})
        self._plans = {site: {plan.shape: plan} for site, plan in self.baselines.items()}
        self._replies: list[dict[str, Plan]] = []
        self._probes: dict[int, Probe] = {}
        self._aside: set[str] = set()
        self._refuted: set[str] = set()

    @property
    def rounds(self) -> int:
        """How many rounds have been opened."""
        return len(self._replies)

    @property
    def baseline_bound_eur(self) -> float:
        """The proven bound on the cost of any plans at all; −∞ if there is none."""
        return sum(self.baseline_bounds_eur.values(), 0.0)

    @property
    def probes(self) -> Sequence[Probe]:
        """Every probe so far, complete or not. Rounds with equal multipliers make one probe."""
        return list(dict.fromkeys(self._probes.values()))

    def open_round(self, round: Round) -> int:
        """Make room for the round's replies and return its number, counted from 1."""
        self._replies.append({})
        if round.kind in ("estimate", "probe"):
            same = (probe for probe in self.probes if probe.multipliers == round.multipliers)
            self._probes[self.rounds] = next(same, Probe(round.multipliers))
        return self.rounds

    def add(self, site: str, round_number: int, plan: Plan) -> None:
        """Keep a reply, and its bound."""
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
        """Forget every bound of a site whose plans have refuted one, and keep none that follow."""
        self._refuted.add(site)
        self.baseline_bounds_eur[site] = -np.inf
        for probe in self._probes.values():
            probe.bounds_eur.pop(site, None)

    def set_aside(self, site: str) -> None:
        """Count a lost site as following its baseline, and ask it nothing."""
        self._aside.add(site)

    def restore(self, site: str) -> None:
        """Take a site back, with all its plans."""
        self._aside.discard(site)

    def is_active(self, site: str) -> bool:
        """Whether the site is asked and may be given a plan other than its baseline."""
        return site not in self._aside

    def plans(self, site: str) -> Sequence[Plan]:
        """The plans that the site can be given now."""
        return list(self._plans[site].values()) if self.is_active(site) else [self.baselines[site]]

    def replies(self, round_number: int) -> Mapping[str, Plan]:
        """The plans returned so far for a round."""
        return self._replies[round_number - 1]
