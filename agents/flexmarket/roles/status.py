"""Where the aggregator stands, for whoever watches the run."""

from dataclasses import dataclass


@dataclass
class Status:
    """The session, its stage and, while plans are sought, the state of the search."""

    session: int = 1
    stage: str = "baseline"
    round: int = 0
    cost_eur: float | None = None
    bound_eur: float | None = None

    def enter(self, stage: str) -> None:
        self.stage, self.round, self.cost_eur, self.bound_eur = stage, 0, None, None
