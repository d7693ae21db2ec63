"""How a run reaches its results. These messages are no part of the market.

Schedules pass from each HEMS to the observer, on topics that the aggregator cannot read.
"""

from typing import Literal, TypeAlias

from flexmarket.protocol.buyer_messages import Light, PointKind
from flexmarket.protocol.envelope import Count, Horizon, JsonObject, Message, Series

Cause: TypeAlias = Literal["time limit", "interrupt"]


class RoundEntry(JsonObject):
    """One round of coordination."""

    round: int
    session: int
    trade: int | None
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
    #: Counts the searches of the run from 1. A stage has several if a DSO corrects its limits.
    search: int | None = None


class PointEntry(JsonObject):
    """One congestion point of a trade. Amounts are weighted sums over its sites, up positive, with
    one value for each of `periods`.
    """

    name: str
    kind: PointKind
    side: Literal["max", "min"]
    sites: Count
    periods: tuple[Count, ...]
    baseline_kwh: Series
    metered_kwh: Series
    requested_kwh: Series
    offered_kwh: Series
    ordered_kwh: Series
    delivered_kwh: Series
    deficiency_kwh: Series
    #: What the last kWh of the offer cost at this point.
    shadow_price_eur_kwh: Series
    #: Its shares of the trade's amounts.
    offer_price_eur: float
    price_eur: float
    payment_eur: float
    penalty_eur: float


class MoveEntry(JsonObject):
    """How one order changed one site's plan, against its plan for the orders before."""

    site: str
    #: In the periods and directions that were ordered; zero for a site that is no customer.
    moved_kwh: float
    cost_eur: float


class GuardEntry(JsonObject):
    """The range in which a rebound guard holds the customers' net load outside the order."""

    min_kwh: float
    max_kwh: float
    #: How many periods it spans, from the one in which the request came.
    periods: Count


class TradeEntry(JsonObject):
    """One request and what came of it. The series hold one value for each of `periods`."""

    buyer: str
    role: str
    light: Light
    sites: Count
    #: The first period that was open when the request came.
    opened: Count
    decision: Literal["accepted", "partial", "declined"]
    reason: str
    refused: bool
    periods: tuple[Count, ...]
    baseline_kwh: Series
    metered_kwh: Series
    requested_kwh: Series
    offered_kwh: Series
    ordered_kwh: Series
    delivered_kwh: Series
    deficiency_kwh: Series
    offer_price_eur: float
    price_eur: float
    cost_eur: float
    payment_eur: float
    penalty_eur: float
    #: Why less was offered than was requested.
    offer_reason: str = ""
    #: For a request that a power flow led to.
    points: tuple[PointEntry, ...] = ()
    #: For each site whose plan the order changed. Their costs add up to `cost_eur`.
    moves: tuple[MoveEntry, ...] = ()
    guard: GuardEntry | None = None


class MeterEntry(JsonObject):
    """All that the aggregator knows of a site's run. Without a reading it is on its baseline."""

    baseline_net_kwh: Series
    net_kwh: Series


class HouseholdEntry(JsonObject):
    """What one household contributed, what that cost it, and what it is paid."""

    site: str
    contribution_kwh: float
    cost_eur: float
    payment_eur: float
    #: For a site that may not answer the observer.
    meter: MeterEntry | None = None
    #: In the directions that were ordered: what its dispatched plans moved, and what the meter
    #: shows of that.
    promised_kwh: float | None = None
    delivered_kwh: float | None = None


class RunReport(Message):
    """The aggregator's record of a run."""

    answers = ("receipt",)
    type: Literal["minutes"] = "minutes"
    horizon: Horizon
    """All the periods of the run."""
    sessions: Count
    """How often the market met."""
    trades: tuple[TradeEntry, ...]
    """In the order in which they were negotiated."""
    households: tuple[HouseholdEntry, ...]
    """Every site that took part."""
    rounds: tuple[RoundEntry, ...]
    """Every round after a baseline."""
    bound_eur: float | None
    """A proven lower bound on the cost of the dispatched flexibility."""
    converged: bool
    """Whether every coordination met its stopping rule."""
    lost: tuple[str, ...]
    """The sites that were set aside at some point."""
    warnings: tuple[str, ...]
    """What went wrong on the way."""
    cut_short: Cause | None = None
    """What ended a search early. After an interrupt, `horizon` may end before the scenario's."""


class Recall(Message):
    """Says that the run is over, and asks a HEMS what it did."""

    answers = ("schedule",)
    type: Literal["recall"] = "recall"
    horizon: Horizon
    """All the periods of the run."""


class ScheduleReport(Message):
    """A site's own record of the run."""

    type: Literal["schedule"] = "schedule"
    columns: dict[str, Series]
    """The columns of schedules.csv, by name; and `DEVICE.change_kwh` and `DEVICE.change_eur` for
    each device that the market moved."""
    solves: Count
    """How many MILPs the site solved."""
    solver_s: float
    """The time that they spent inside the solver."""
    unproven: Count
    """How many of them were stopped by the time limit."""
