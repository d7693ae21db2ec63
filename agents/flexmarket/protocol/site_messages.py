"""What the aggregator and a HEMS say to each other."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field, JsonValue, field_serializer

from flexmarket.protocol.envelope import Amount, Count, Horizon, JsonObject, Message, Number, Series

PlanId: TypeAlias = Annotated[str, Field(min_length=1, max_length=64)]


class Call(Message):
    """Opens a conversation: asks a HEMS for its own optimum, as the plan of round 0."""

    answers = ("plan",)
    type: Literal["call"] = "call"
    horizon: Horizon
    """The periods to plan."""
    tolerance_eur: Amount = 0.0
    """The plan may be this much worse than the optimum, if its `bound_eur` says by how much."""


class Term(JsonObject):
    """What a signal adds to a site's objective in one period.

    That is `λ × net + weight / 2 × (net − anchor + residual)²`.
    """

    period: Count
    """The period's place in the horizon, from 0."""
    lambda_eur_kwh: Number = 0.0
    """λ: the price of net load."""
    weight_eur_kwh2: Amount = 0.0
    """The proximal weight."""
    anchor_kwh: Number = 0.0
    """A net load taken from the site's own earlier plans."""
    residual_kwh: Number = 0.0
    """The site's share of the amount by which the portfolio is above its target."""
    min_net_kwh: Number | None = None
    """The net load should be at least this, or as near as the site can get."""
    max_net_kwh: Number | None = None
    """The net load should be at most this, or as near as the site can get."""


class SignalMessage(Message):
    """Asks a HEMS for its best plan under the given terms."""

    answers = ("plan",)
    type: Literal["signal"] = "signal"
    round: int = Field(ge=1)
    """Counts up through the conversation."""
    terms: tuple[Term, ...]
    """One for each period that is steered."""
    tolerance_eur: Amount = 0.0
    """The plan may be this much worse than the best."""
    max_nodes: Count | None = None
    """The site may stop its search after so many nodes, and answer with its best plan and bound so
    far. At 0, a plan from its relaxation will do. Only a site that `estimates` is sent a number
    here, and the terms of such a signal leave out the fields that have their defaults."""

    @field_serializer("terms", when_used="json")
    def _compact(self, terms: tuple[Term, ...]) -> list[dict[str, JsonValue]]:
        return [term.model_dump(exclude_defaults=self.max_nodes is not None) for term in terms]

    @property
    def is_probe(self) -> bool:
        """Whether it holds prices alone, so that the answer can carry a bound."""
        return all(
            not term.weight_eur_kwh2 and term.min_net_kwh is None and term.max_net_kwh is None
            for term in self.terms
        )

    @property
    def is_supersedable(self) -> bool:
        """Whether a later signal makes its answer needless."""
        return self.max_nodes == 0 or not self.is_probe


class PlanMessage(Message):
    """A schedule that the site can carry out, reduced to what the aggregator may know."""

    type: Literal["plan"] = "plan"
    round: Count
    """The round of the signal that it answers; 0 for the call."""
    plan: PlanId
    """The name by which the plan can be dispatched."""
    net_kwh: Series
    """Bought minus sold, in every period of the horizon."""
    cost_eur: Number
    """The plan's cost minus that of the plan of round 0."""
    bound_eur: Number | None = None
    """For a probe: proven to be at most `cost + Σ λ × (net − net of round 0)` of any plan. For
    round 0 that is zero if the plan is proven optimal, and else below zero."""
    estimates: bool = False
    """In round 0: the site takes signals with `max_nodes`."""


class Busy(Message):
    """Answers a repeated question that is still being worked on."""

    type: Literal["busy"] = "busy"


class Dispatch(Message):
    """Tells a HEMS which of its plans to carry out."""

    answers = ("ack",)
    type: Literal["dispatch"] = "dispatch"
    revision: int = Field(ge=1)
    """The dispatch with the highest revision stands."""
    plan: PlanId
    """A plan that the site returned in this conversation."""


class Ack(Message):
    """Answers a dispatch."""

    type: Literal["ack"] = "ack"
    revision: int = Field(ge=1)
    """The revision of the dispatch."""
    accepted: bool
    """False if the site cannot carry out the plan; it then follows its plan of round 0."""


class Meter(Message):
    """Says that the first periods of the horizon have passed, and asks what was metered."""

    answers = ("reading",)
    type: Literal["meter"] = "meter"
    baseline_kwh: Series = Field(min_length=1)
    """For each period that has passed, the baseline against which the site is measured."""
    perfect_forecasts: bool = False
    """Whether the run has no forecast error, so that the reading must match the plan in force."""


class Reading(Message):
    """What a site did in the periods that have passed."""

    type: Literal["reading"] = "reading"
    net_kwh: Series
    """Bought minus sold, in each of those periods."""
    cost_eur: Number
    """What the run has cost the household so far, minus what it would have without the market."""


class Inspect(Message):
    """Asks a HEMS for all its data. Only the centralised reference does."""

    answers = ("site",)
    type: Literal["inspect"] = "inspect"


class SiteData(Message):
    """A site's model. A HEMS gives it only where its own scenario has the algorithm `central`."""

    type: Literal["site"] = "site"
    site: dict[str, JsonValue]
    """Forecasts, prices, limits, and the battery with its state."""
