"""The messages that carry a run's results to the observer. They are no part of the market.

Schedules pass from each HEMS to the observer, on topics that the aggregator cannot read.
"""

from typing import Literal, TypeAlias

from flexmarket.protocol.buyer_messages import Light, PointKind
from flexmarket.protocol.envelope import Count, Horizon, JsonObject, Message, Series

Cause: TypeAlias = Literal["time limit", "interrupt"]
#: Why a search stopped. docs/algorithms.md explains each value.
StopReason: TypeAlias = Literal[
    "gap proven",
    "good plan",
    "long horizon",
    "bound stalled",
    "proof lost",
    "plans still hold",
    "rule converged",
    "rule ended",
    "solve ended",
    "round limit",
    "time limit",
    "interrupt",
]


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
    #: Why the search stopped, on its last round only.
    stop_reason: StopReason | None = None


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
    #: The marginal cost of the offer at this point.
    shadow_price_eur_kwh: Series
    #: The point's shares of the trade's prices, payment and penalty.
    offer_price_eur: float
    price_eur: float
    payment_eur: float
    penalty_eur: float


class MoveEntry(JsonObject):
    """The change that one order made to one site's plan, relative to the plan before it."""

    site: str
    #: The change in the ordered periods and directions; zero if the site is not a customer.
    moved_kwh: float
    cost_eur: float


class GuardEntry(JsonObject):
    """The range in which a rebound guard holds the customers' net load outside the order."""

    min_kwh: float
    max_kwh: float
    #: The number of periods guarded, from the period in which the request arrived.
    periods: Count


class TradeEntry(JsonObject):
    """One request with its offer, order and settlement. Series have a value per `periods`."""

    buyer: str
    role: str
    light: Light
    sites: Count
    #: The first period of the session in which the request arrived.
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
    #: The congestion points, if the request came from a DSO's power flow.
    points: tuple[PointEntry, ...] = ()
    #: One entry for each site whose plan the order changed. Their costs add up to `cost_eur`.
    moves: tuple[MoveEntry, ...] = ()
    guard: GuardEntry | None = None


class MeterEntry(JsonObject):
    """A site's baseline and metered net load. A missing reading counts as the baseline."""

    baseline_net_kwh: Series
    net_kwh: Series


class HouseholdEntry(JsonObject):
    """What one household contributed, what that cost it, and what it is paid."""

    site: str
    contribution_kwh: float
    cost_eur: float
    payment_eur: float
    #: The site's net loads, for a site that may not send its schedule to the observer.
    meter: MeterEntry | None = None
    #: The change of net load in the ordered directions: as dispatched, and as metered.
    promised_kwh: float | None = None
    delivered_kwh: float | None = None


class RunReport(Message):
    """The aggregator's final report of a run: its trades, household payments and rounds."""

    answers = ("receipt",)
    type: Literal["minutes"] = "minutes"
    horizon: Horizon
    """All the periods of the run."""
    sessions: Count
    """The number of market sessions."""
    trades: tuple[TradeEntry, ...]
    """Every trade, in the order of negotiation."""
    households: tuple[HouseholdEntry, ...]
    """Every site that took part."""
    rounds: tuple[RoundEntry, ...]
    """Every round after a baseline."""
    bound_eur: float | None
    """A proven lower bound on the cost of the dispatched flexibility."""
    converged: bool
    """Whether every coordination met its stopping rule."""
    lost: tuple[str, ...]
    """The sites that were excluded at some point, for instance after a timeout."""
    warnings: tuple[str, ...]
    """Warnings for the user about problems during the run."""
    cut_short: Cause | None = None
    """What ended a search early. After an interrupt, `horizon` may end before the scenario's."""


class Recall(Message):
    """Asks a HEMS, after the last session, for the schedule that it executed."""

    answers = ("schedule",)
    type: Literal["recall"] = "recall"
    horizon: Horizon
    """The periods to report. A long run is recalled in parts, each in a new conversation."""


class ScheduleReport(Message):
    """A site's executed schedule in the recalled periods, and its solver statistics for the run."""

    type: Literal["schedule"] = "schedule"
    columns: dict[str, Series]
    """The columns of schedules.csv, by name; and `DEVICE.change_kwh` and `DEVICE.change_eur` for
    each device that the market moved."""
    solves: Count
    """How many MILPs the site solved."""
    solver_s: float
    """The total time that the site spent in the solver."""
    unproven: Count
    """How many of the site's solves were stopped by the time limit."""
