"""A run's progress, and an estimate of the time that it still needs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from flexmarket.roles.waits import Wait


@dataclass(frozen=True)
class Progress:
    """A snapshot of a running market, as passed to a `progress` callback.

    Attributes:
        stage: The name of the present phase of the session.
        round: The round of coordination.
        done: How many answers to the present question have arrived.
        total: How many parties were asked.
        cost_eur: The flexibility cost of the best plans so far, or None.
        bound_eur: A proven lower bound on that cost, or None.
        session: The present session, from 1.
        sessions: How many sessions the run has.
    """

    stage: str
    round: int
    done: int
    total: int
    cost_eur: float | None
    bound_eur: float | None
    session: int = 1
    sessions: int = 1
    left_s: float | None = field(default=None, compare=False)
    """An estimate of the seconds left: of the run if it has several sessions, else of the stage."""
    wait: Wait | None = None
    """For whom the run is waiting and why, once that has lasted a few seconds."""


Listener: TypeAlias = Callable[[Progress], None]


#: The shortest time over which the rate of replies is measured for an estimate.
_SETTLED_S = 0.5
_CLOSING_STAGES = ("settlement", "results")


class Pace:
    """Estimates the time left from the reply rate, the search's estimate and past sessions."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock = clock
        self._place: tuple[int, str, int, int] | None = None
        self._first_session = 0
        self._run_at = self._session_at = self._stage_at = self._poll_at = 0.0
        self._stage_link_at = 0.0
        self._done_before = 0

    def left_s(self, now: Progress, search_left_s: float | None, link_time: float) -> float | None:
        """Estimate the wall-clock seconds left in the run or, with one session, in the stage.

        Args:
            now: The present progress.
            search_left_s: The search's own estimate, on the link's clock, which may be simulated.
            link_time: The present time on the link's clock.
        """
        at = self._clock()
        self._follow(now, at, link_time)
        estimates = []
        answers = now.done - self._done_before
        if answers > 0 and at - self._poll_at >= _SETTLED_S:
            estimates.append((at - self._poll_at) / answers * max(now.total - now.done, 0))
        if search_left_s is not None and link_time > self._stage_link_at:
            real_per_link_s = (at - self._stage_at) / (link_time - self._stage_link_at)
            estimates.append(search_left_s * real_per_link_s)
        if now.sessions == 1 or now.stage in _CLOSING_STAGES:
            return max(estimates, default=None)
        if not (past := now.session - self._first_session):
            return None
        session_s = (self._session_at - self._run_at) / past
        present_s = max(0.0, session_s - (at - self._session_at), *estimates)
        return present_s + session_s * (now.sessions - now.session)

    def _follow(self, now: Progress, at: float, link_time: float) -> None:
        """Note when the present session, stage and round began."""
        before, self._place = self._place, (now.session, now.stage, now.round, now.total)
        if before is None or not self._first_session:
            self._first_session, self._run_at = now.session, at
        if before is None or before[0] != now.session:
            self._session_at = at
        if before is None or before[:2] != self._place[:2]:
            self._stage_at, self._stage_link_at = at, link_time
        if before != self._place or now.done < self._done_before:
            self._poll_at, self._done_before = at, now.done
