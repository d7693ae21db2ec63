"""What the aggregator and a DSO or BRP say to each other.

Flexibility is a series in kWh: up-regulation (less load) is positive, down-regulation negative.
"""

from typing import Literal

from pydantic import AwareDatetime

from flexmarket.protocol.envelope import Amount, Horizon, Message, Series, Text


class Baseline(Message):
    """Opens a conversation: the net load of the buyer's customers if nothing is ordered."""

    answers = ("request", "no_request")
    type: Literal["baseline"] = "baseline"
    horizon: Horizon
    """The periods on offer."""
    net_kwh: Series
    """The customers' total in each period."""


class Request(Message):
    """Asks for a change against the baseline."""

    type: Literal["request"] = "request"
    flex_kwh: Series
    """The flexibility wanted in each period."""
    rebound_guard: bool = False
    """Keep the load in the other periods within the range of baseline minus flexibility."""


class NoRequest(Message):
    """Says that the buyer needs nothing."""

    type: Literal["no_request"] = "no_request"


class Offer(Message):
    """What the sites' plans can deliver of a request, and its price."""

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
