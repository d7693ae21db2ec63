"""Conversion between the solver's `Signal` and `Plan` objects and their protocol messages."""

from typing import Any

import numpy as np

from flexmarket.protocol.envelope import LARGEST, Message, series
from flexmarket.protocol.site_messages import PlanMessage, SignalMessage, Term
from flexmarket.site.signal import Plan, Signal

_DEFAULTS = {
    name: np.nan if field.default is None else field.default
    for name, field in Term.model_fields.items()
    if name != "period"
}
"""Each per-period field of a term, with its default value, or NaN if the default is no value."""


def signal_message(
    signal: Signal, conversation: int, round_number: int, estimates: bool
) -> SignalMessage:
    """Convert a signal to a message that lists only periods with a price, weight or limit.

    Values are clipped to the protocol's range, which a diverging algorithm would exceed.

    Args:
        signal: The prices, proximal terms and net-load limits for one site.
        conversation: The number of the session's conversation.
        round_number: The coordination round that the signal belongs to.
        estimates: Whether the site accepts a node limit. If not, it is asked for a full solve.
    """
    limited = np.isfinite([signal.min_net_kwh, signal.max_net_kwh]).any(axis=0)
    steered = (signal.lambda_eur_kwh != 0) | (signal.weight_eur_kwh2 != 0) | limited
    terms: list[Any] = [{"period": period} for period in np.flatnonzero(steered).tolist()]
    for name, default in _DEFAULTS.items():
        values = getattr(signal, name)[steered]
        stated = np.flatnonzero(np.isfinite(values) & (values != default))
        clipped = values[stated].clip(-LARGEST, LARGEST)
        for place, value in zip(stated.tolist(), clipped.tolist(), strict=True):
            terms[place][name] = value
    return SignalMessage(
        conversation=conversation,
        round=round_number,
        terms=tuple(terms),
        tolerance_eur=min(signal.tolerance_eur, LARGEST),
        max_nodes=signal.max_nodes if estimates else None,
    )


def signal_from(message: SignalMessage, periods: int) -> Signal:
    """Convert a signal message to a `Signal` with one value for each of `periods` periods."""
    signal = Signal.none(periods, message.tolerance_eur, message.max_nodes)
    series_by_name = {name: getattr(signal, name) for name in _DEFAULTS}
    for term in message.terms:
        values = vars(term)
        for name in term.model_fields_set:
            if name != "period" and values[name] is not None:
                series_by_name[name][values["period"]] = values[name]
    return signal


def plan_message(plan: Plan, question: Message) -> PlanMessage:
    """Convert a plan to the message that answers `question`, which is a call or a signal."""
    return PlanMessage(
        conversation=question.conversation,
        round=question.turn,
        plan=plan.id,
        net_kwh=series(plan.net_kwh),
        cost_eur=plan.cost_eur,
        bound_eur=plan.bound_eur,
        estimates=not question.turn,
    )


def plan_from(message: PlanMessage) -> Plan:
    """Convert a site's plan message to a `Plan`."""
    return Plan(message.plan, np.array(message.net_kwh), message.cost_eur, message.bound_eur)
