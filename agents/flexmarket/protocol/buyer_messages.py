"""The messages between the aggregator and a buyer (a DSO or BRP).

Flexibility is a series in kWh: up-regulation (less load) is positive, down-regulation negative.
"""

from typing import Annotated, Literal, TypeAlias

from pydantic import AwareDatetime, Field

from flexmarket.protocol.envelope import (
    Amount,
    Count,
    Horizon,
    JsonObject,
    Message,
    Number,
    Series,
    Text,
)

Light: TypeAlias = Literal["green", "amber", "red"]


PointKind: TypeAlias = Literal["line", "transformer", "voltage"]


class CongestionPoint(JsonObject):
    """A limit of the grid: Σ weight × net load is at most, or at least, `limit_kwh`."""

    name: str = Field(min_length=1, max_length=1000)
    """The element's name. With `kind` and `side`, it identifies the point throughout a run."""
    kind: PointKind
    """The kind of grid limit: a line's or transformer's loading, or a bus voltage."""
    side: Literal["max", "min"]
    """Whether the limit is a ceiling on load, or a floor, which limits feed-in."""
    weights: dict[str, Annotated[float, Field(ge=-1, le=1)]]
    """The weight of each customer's net load in the sum; 0 for a customer that is not listed."""
    limit_kwh: Series
    """The limit in each period."""

    @property
    def key(self) -> tuple[str, str, str]:
        return self.name, self.kind, self.side


class Baseline(Message):
    """Opens a conversation: the net load of the buyer's customers if nothing is ordered."""

    answers = ("request", "no_request")
    type: Literal["baseline"] = "baseline"
    horizon: Horizon
    """The periods in which flexibility can be requested."""
    net_kwh: Series
    """The customers' total baseline net load in each period."""
    requested_kwh: Series
    """What the buyer has requested for these periods in earlier conversations."""
    ordered_kwh: Series
    """The flexibility ordered for these periods in earlier conversations, which stays binding."""
    spent_eur: Amount
    """The total price of the buyer's orders so far."""
    tradable_periods: Count | None = None
    """The number of periods in which a requested need should start. Later needs are better left to
    a later conversation, whose horizon reaches further; null if no conversation follows."""
    by_site: dict[str, Series] | None = None
    """Each customer's own baseline; only for a DSO that operates a grid."""


class BaselineReply(Message):
    """The fields that `request` and `no_request` share: the traffic light and load limits."""

    light: Light = "green"
    """The traffic light. Only a DSO may show amber or red."""
    min_net_kwh: tuple[Number | None, ...] | None = None
    """A lower limit on the customers' total net load. Plans for this buyer may not cause or worsen
    a violation. A DSO's limit also binds plans for other buyers."""
    max_net_kwh: tuple[Number | None, ...] | None = None
    """An upper limit on the customers' total net load, applied like `min_net_kwh`."""
    min_margin_kwh: Amount = 0.0
    """The margin that `min_net_kwh` includes. A load within the margin is no overload."""
    max_margin_kwh: Amount = 0.0
    """The margin that `max_net_kwh` includes."""
    points: tuple[CongestionPoint, ...] = ()
    """The DSO's grid limits, if the baseline had `by_site`. No plan may violate a limit by more
    than the baseline does. In the requested periods, the request is to meet these limits."""


class RequestMessage(BaselineReply):
    """Asks for a change against the baseline, on top of the buyer's earlier orders."""

    type: Literal["request"] = "request"
    flex_kwh: Series
    """The flexibility wanted in each period."""
    rebound_guard: bool = False
    """Keep the load in the other periods within the range of baseline minus flexibility."""
    bid_eur_kwh: Amount | None = None
    """The most that the buyer would pay. Under one light, higher bids are served first."""
    penalty_eur_kwh: Amount | None = None
    """What the aggregator pays for each kWh of deficiency; the order's price if null."""


class NoRequest(BaselineReply):
    """Says that the buyer needs nothing."""

    type: Literal["no_request"] = "no_request"


class Prognosis(Message):
    """Asks a DSO that operates a grid to check plans, before they are offered or dispatched."""

    answers = ("assessment",)
    type: Literal["prognosis"] = "prognosis"
    round: int = Field(ge=1)
    """The number of the prognosis within the conversation, from 1."""
    by_site: dict[str, Series] = Field(min_length=1)
    """Each customer's planned net load."""


class Assessment(Message):
    """Answers a prognosis: approves the plans, or returns corrected grid limits."""

    type: Literal["assessment"] = "assessment"
    round: int = Field(ge=1)
    """The round of the prognosis that is answered."""
    points: tuple[CongestionPoint, ...] = ()
    """New congestion points, or replacements for earlier ones. An empty list approves the plans."""


class Refusal(Message):
    """Says that a request gets no offer."""

    answers = ("receipt",)
    type: Literal["refusal"] = "refusal"
    reason: Text
    """Why the aggregator makes no offer."""


class OfferMessage(Message):
    """Offers the part of a request that the sites' plans can deliver, at a price."""

    answers = ("order",)
    type: Literal["offer"] = "offer"
    flex_kwh: Series
    """The flexibility offered in each period; never more than was requested."""
    price_eur: Amount
    """The price of the whole offer. A part costs its share of the kWh."""
    expires_at: AwareDatetime
    """An order must arrive before this time."""


class Order(Message):
    """Accepts all, a part or none of an offer."""

    type: Literal["order"] = "order"
    flex_kwh: Series
    """In each period, between zero and the offer. All zero declines."""
    reason: Text = ""
    """Why less than the offer is ordered."""


class Confirmation(Message):
    """Tells a buyer how much of its order the sites have acknowledged."""

    answers = ("receipt",)
    type: Literal["confirmation"] = "confirmation"
    flex_kwh: Series
    """The flexibility that the dispatched plans deliver, up to the order."""


class SettledOrder(JsonObject):
    """One order after metering. Amounts of energy are positive totals."""

    conversation: int
    """The conversation in which the order was placed."""
    ordered_kwh: Amount
    """What the buyer ordered."""
    delivered_kwh: Amount
    """The part of the order that the meters show as delivered."""
    deficiency_kwh: Amount
    """The order minus the metered change, over the periods that fell short."""
    payment_eur: Amount
    """The price of what was delivered."""
    penalty_eur: Amount
    """What the aggregator pays for the deficiency."""


class Settlement(Message):
    """Opens the last conversation of a run: the payments and penalties for a buyer's orders."""

    answers = ("receipt",)
    type: Literal["settlement"] = "settlement"
    orders: tuple[SettledOrder, ...]
    """The buyer's settled orders, oldest first."""
    total_eur: Number
    """Payments minus penalties: what the buyer owes."""
