"""How a run reaches its results. These messages are no part of the market.

Schedules pass from each HEMS to the observer, on topics that the aggregator cannot read.
"""

from typing import Literal

from flexmarket.protocol.envelope import Count, Horizon, Message, Record, Series


class RoundEntry(Record):
    """One round of coordination."""

    round: int
    buyer: str | None
    stage: str
    kind: str
    lambda_eur_kwh: float
    primal_residual_kwh: float | None
    dual_residual_kwh: float | None
    rho: float | None
    iterate_cost_eur: float | None
    cost_eur: float | None
    bound_eur: float | None
    replies: int
    asked: int
    elapsed_s: float


class TradeEntry(Record):
    """One request and what came of it. The series span the conversation's horizon."""

    buyer: str
    role: str
    decision: Literal["accepted", "partial", "declined"]
    reason: str
    baseline_kwh: Series
    requested_kwh: Series
    offered_kwh: Series
    ordered_kwh: Series
    delivered_kwh: Series
    offer_price_eur: float
    price_eur: float
    cost_eur: float


class Minutes(Message):
    """The aggregator's record of a conversation."""

    answers = ("receipt",)
    type: Literal["minutes"] = "minutes"
    horizon: Horizon
    """The periods that were planned."""
    periods: Count
    """How many of them have passed."""
    trades: tuple[TradeEntry, ...]
    """In the order in which they were negotiated."""
    rounds: tuple[RoundEntry, ...]
    """Every round after the baseline."""
    bound_eur: float | None
    """A proven lower bound on the cost of the dispatched flexibility."""
    converged: bool
    """Whether every coordination met its stopping rule."""
    warnings: tuple[str, ...]
    """What went wrong on the way."""


class Recall(Message):
    """Asks a HEMS what it did in periods that have passed."""

    answers = ("schedule",)
    type: Literal["recall"] = "recall"
    horizon: Horizon
    """The periods that were planned."""
    periods: Count
    """How many of them have passed."""


class ScheduleReport(Message):
    """A site's own record of the periods that have passed."""

    type: Literal["schedule"] = "schedule"
    columns: dict[str, Series]
    """The columns of schedules.csv, by name."""
    solves: Count
    """How many MILPs the site solved in this conversation."""
    solver_s: float
    """The time that they spent inside the solver."""
    unproven: Count
    """How many of them were stopped by the time limit."""
