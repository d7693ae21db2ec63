"""The market's configuration, its record between sessions, and its progress."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flexmarket.market.ledger import Ledger
from flexmarket.market.rolling import SessionWindow
from flexmarket.market.terms import Contract, MarketRules
from flexmarket.protocol.envelope import Horizon


@dataclass(frozen=True)
class MarketConfig:
    """The periods, sessions, buyers and rules of a run."""

    horizon: Horizon
    session_windows: tuple[SessionWindow, ...]
    buyers: Mapping[str, Contract]
    rules: MarketRules


@dataclass
class MarketRecord:
    """The market's state between sessions, which is saved for recovery after a crash."""

    ledger: Ledger
    #: Distinguishes this run from earlier runs of its name; 0 if no party can have seen one.
    run_id: int = 0
    #: The number of the latest conversation.
    conversation: int = 0
    #: How many sessions are complete.
    sessions: int = 0
    #: Whether the present session has been dispatched, so that only its metering is left.
    is_dispatched: bool = False
    #: After an interrupt, the number of periods with which the run ends.
    ends_at: int | None = None
    warnings: list[str] = field(default_factory=list)
    #: Whether any session dispatched plans that a DSO's last power-flow check had objected to.
    has_unapproved_plans: bool = False


@dataclass
class Status:
    """The present session and stage and, during a search for plans, that search's progress."""

    session: int = 1
    stage: str = "baseline"
    round: int = 0
    cost_eur: float | None = None
    bound_eur: float | None = None
    left_s: float | None = None
    """An estimate of the time until the search ends."""
    is_interrupted: bool = False
    """Whether the user has asked to end the search now, and the run after this session."""

    def enter(self, stage: str) -> None:
        """Begin a stage, and clear the progress of the previous stage's search."""
        self.stage, self.round, self.cost_eur, self.bound_eur = stage, 0, None, None
        self.left_s = None
