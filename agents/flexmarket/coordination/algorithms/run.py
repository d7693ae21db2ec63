"""One run of an algorithm on a problem: what it is given, and how long it may take."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Round
from flexmarket.site.home import Site


@dataclass(eq=False)
class Run:
    """The search that an algorithm works on, and its limits."""

    search: Search
    max_rounds: int
    deadline_s: float
    clock: Callable[[], float]
    sites: Mapping[str, Site]
    """The models that the homes have disclosed."""
    is_interrupted: Callable[[], bool]
    is_replan: bool
    """Whether the plans only carry standing orders into a new session, and set no price."""
    cut_short: bool = False
    """Whether the deadline or an interrupt has ended the search."""
    rounds_left: int = 12
    """The algorithm's guess, for the estimate of the time left."""
    converged: bool | None = None
    """Set by an algorithm with a stopping rule of its own; otherwise the proven gap decides."""

    @property
    def left_s(self) -> float:
        """The time until the deadline."""
        return self.deadline_s - self.clock()

    def must_stop(self) -> bool:
        """Whether the search is to end now, for an algorithm that would go on."""
        self.cut_short = self.left_s <= 0 or self.is_interrupted()
        return self.cut_short

    def within_limits(self, rounds: Iterator[Round], count: int) -> Iterator[Round]:
        """At most so many of the rounds. The one that ends after the deadline is the last."""
        for number, round in enumerate(islice(rounds, count)):
            if number and self.must_stop():
                return
            yield round
