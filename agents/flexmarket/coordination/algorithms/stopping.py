"""The stopping rules: limits on rounds and time, the gaps at which `admm` stops, and convergence.

Every algorithm is a generator of rounds that returns a `StopReason`.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from flexmarket.coordination.master.gap import is_long_horizon
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Round
from flexmarket.protocol.observer_messages import StopReason
from flexmarket.site.home import Site

Rounds: TypeAlias = Generator[Round, None, StopReason]
"""A generator that yields the rounds to send and returns why it stopped."""

CUT_SHORT = ("time limit", "interrupt")
"""The stop reasons that come from outside the algorithm."""
LONG_GAP = 0.025
"""Relative gap at which `admm` stops over a long horizon, where the sites' MILPs are slow."""
PROGRESS = 0.75
"""`admm` sends another probe only if the gap has shrunk to this share since the last probe."""
NODES, LONG_NODES = (400, 400, 400, 400, 1600, 1600), (100, 300)
"""A site's branch-and-bound node limit for each successive probe, by default and over a long
horizon. `admm` sends no probes beyond these."""


@dataclass(eq=False)
class Run:
    """One run of an algorithm: its search state, its inputs, and its round and time limits."""

    search: Search
    max_rounds: int
    left_s: Callable[[], float]
    """Returns the seconds until the time limit."""
    is_interrupted: Callable[[], bool]
    sites: Mapping[str, Site]
    """The models that the homes have disclosed to the centralised algorithm."""
    is_replan: bool
    """Whether the run re-plans standing orders in a later session, and so sets no price."""
    rounds_left: int = 12
    """The algorithm's estimate of its remaining rounds, used only for the progress display."""

    @property
    def is_long(self) -> bool:
        """Whether the looser gap and the shorter probes of a long horizon apply."""
        return is_long_horizon(self.search.matrix, self.search.settings)

    @property
    def probe_nodes(self) -> tuple[int, ...]:
        """The node limit of each probe that `admm` may send.

        A search for good plans sends no probe, nor does a re-plan over a long horizon.
        """
        if self.search.plan_gap_eur or (self.is_long and self.is_replan):
            return ()
        return LONG_NODES if self.is_long else NODES

    @property
    def stopping_gap_eur(self) -> float:
        """The gap at which `admm` stops: the target gap, or `LONG_GAP` over a long horizon."""
        factor = LONG_GAP / self.search.settings.gap if self.is_long else 1.0
        return self.search.tolerances.gap_eur * factor

    @property
    def has_good_plans(self) -> bool:
        """Whether good plans suffice, and the gap is no more than all sites' plans may be off."""
        search = self.search
        allowed_eur = search.tolerances.gap_eur + search.plan_gap_eur * int(search.active.sum())
        return bool(search.plan_gap_eur) and search.gap_eur <= allowed_eur

    def cut_short_by(self) -> StopReason | None:
        """Return "interrupt" or "time limit" if the search must stop now, else None."""
        return "interrupt" if self.is_interrupted() else None if self.left_s() > 0 else "time limit"

    def within_limits(self, rounds: Rounds, count: int) -> Rounds:
        """Yield up to `count` of `rounds`. The time limit and interrupts apply after the first."""
        for number in range(count):
            try:
                round = next(rounds)
            except StopIteration as stop:
                reason: StopReason = stop.value
                return reason
            if number and (cause := self.cut_short_by()):
                return cause
            yield round
        return "round limit"

    def conclude(self, reason: StopReason, stops_on_gap: bool) -> tuple[StopReason, bool]:
        """Return the final stop reason and whether the run converged.

        The closing rounds follow an algorithm's stop, and may complete or invalidate its proof.

        Args:
            reason: Why the algorithm stopped.
            stops_on_gap: Whether the algorithm converges by proving the target gap.
        """
        if reason in ("rule converged", "plans still hold", "good plan"):
            return reason, True
        if stops_on_gap and self.search.is_proven:
            return reason if reason in CUT_SHORT else "gap proven", True
        return "proof lost" if reason == "gap proven" else reason, False
