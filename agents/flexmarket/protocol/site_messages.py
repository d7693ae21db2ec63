"""The messages between the aggregator and a home energy management system (HEMS)."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field, JsonValue, field_serializer

from flexmarket.protocol.envelope import Amount, Count, Horizon, JsonObject, Message, Number, Series

PlanId: TypeAlias = Annotated[str, Field(min_length=1, max_length=64)]


class Call(Message):
    """Opens a conversation: asks a HEMS for its baseline, the least-cost plan of round 0."""

    answers = ("plan",)
    type: Literal["call"] = "call"
    horizon: Horizon
    """The periods to plan."""
    tolerance_eur: Amount = 0.0
    """The allowed optimality gap of the baseline. The reply's `bound_eur` must state the gap."""
    estimate: bool = False
    """Whether the run aims at good plans and not at a proof. The site then need not try for less
    than `tolerance_eur`. Left out if false."""
    keep: bool = False
    """Whether the site may answer with the rest of its dispatched plan, if that still holds, in
    place of its optimum. The session then sets no new references. Left out if false."""


class Term(JsonObject):
    """What a signal adds to a site's objective in one period.

    That is `λ × net + weight / 2 × (net − anchor + residual)²`.
    """

    period: Count
    """The period's index in the horizon, from 0."""
    lambda_eur_kwh: Number = 0.0
    """λ: the price of net load."""
    weight_eur_kwh2: Amount = 0.0
    """The proximal weight."""
    anchor_kwh: Number = 0.0
    """The centre of the proximal term: a net load taken from the site's earlier plans."""
    residual_kwh: Number = 0.0
    """The site's share of the amount by which the portfolio is above its target."""
    min_net_kwh: Number | None = None
    """A lower limit on net load. A site that cannot meet it gets as near as it can."""
    max_net_kwh: Number | None = None
    """An upper limit on net load. A site that cannot meet it gets as near as it can."""


_TERM_DEFAULTS = {name: field.default for name, field in Term.model_fields.items()}


class SignalMessage(Message):
    """Asks a HEMS for its least-cost plan under the given prices, proximal terms and limits."""

    answers = ("plan",)
    type: Literal["signal"] = "signal"
    round: int = Field(ge=1)
    """The coordination round, counted from 1 in each conversation."""
    terms: tuple[Term, ...]
    """One term for each period that has a price, a proximal weight or a limit."""
    tolerance_eur: Amount = 0.0
    """The allowed optimality gap of the plan."""
    max_nodes: Count | None = None
    """A limit on branch-and-bound nodes, after which the site may return its best plan and bound.
    At 0, a plan derived from its relaxation is enough. Only a site that set `estimates` is sent a
    limit, and the terms of such a signal omit the fields that have their default values."""

    @field_serializer("terms", when_used="json")
    def _compact(self, terms: tuple[Term, ...]) -> list[dict[str, JsonValue]]:
        if self.max_nodes is None:
            return [vars(term) for term in terms]
        return [{k: v for k, v in vars(term).items() if v != _TERM_DEFAULTS[k]} for term in terms]

    @property
    def is_probe(self) -> bool:
        """Whether the signal has only prices, so that the reply can carry a lower bound."""
        return all(
            not term.weight_eur_kwh2 and term.min_net_kwh is None and term.max_net_kwh is None
            for term in self.terms
        )

    @property
    def is_supersedable(self) -> bool:
        """Whether a later signal makes a reply to this one unnecessary; false for a MILP probe."""
        return self.max_nodes == 0 or not self.is_probe


class PlanMessage(Message):
    """A schedule that the site can carry out, reduced to what the aggregator may know."""

    type: Literal["plan"] = "plan"
    round: Count
    """The round of the signal that it answers; 0 for the call."""
    plan: PlanId
    """The plan's id, which a dispatch refers to."""
    net_kwh: Series
    """The net load (energy bought minus sold) in every period of the horizon."""
    cost_eur: Number
    """The plan's cost minus that of the plan of round 0."""
    bound_eur: Number | None = None
    """For a probe: proven to be at most `cost + Σ λ × (net − net of round 0)` of any plan. For
    round 0 that is zero if the plan is proven optimal, and else below zero."""
    estimates: bool = False
    """Set in round 0 to declare that the site accepts signals with `max_nodes`."""


class Busy(Message):
    """Answers a resent question that the agent is still working on."""

    type: Literal["busy"] = "busy"


class Dispatch(Message):
    """Tells a HEMS which of its plans to carry out."""

    answers = ("ack",)
    type: Literal["dispatch"] = "dispatch"
    revision: int = Field(ge=1)
    """The dispatch's sequence number. The site follows the dispatch with the highest revision."""
    plan: PlanId
    """A plan that the site returned in this conversation."""


class Ack(Message):
    """Tells the aggregator whether a HEMS accepts a dispatch."""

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
    surcharge_eur_kwh: Amount = 0.0
    """The most that a peak charge or lost service can add to one kWh, for the audit."""


class Reading(Message):
    """A site's metered net load and extra cost in the periods that have passed."""

    type: Literal["reading"] = "reading"
    net_kwh: Series
    """The net load (energy bought minus sold) in each period that has passed."""
    cost_eur: Number
    """What the run has cost the household so far, minus what it would have without the market."""


class Inspect(Message):
    """Asks a HEMS for its full site model. Only the algorithm `central` sends this message."""

    answers = ("site",)
    type: Literal["inspect"] = "inspect"


class SiteData(Message):
    """A site's model. A HEMS gives it only where its own scenario has the algorithm `central`."""

    type: Literal["site"] = "site"
    site: dict[str, JsonValue]
    """Forecasts, prices, limits, and the battery with its state."""
