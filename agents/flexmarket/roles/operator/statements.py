"""The market's statements at the end of a run: settlements for buyers, and trades for results."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from flexmarket.base import Array
from flexmarket.market.ledger import Ledger
from flexmarket.market.series import volume_kwh, weighted_kwh
from flexmarket.market.settlement import Bill
from flexmarket.market.trade import Trade
from flexmarket.protocol.buyer_messages import SettledOrder, Settlement
from flexmarket.protocol.envelope import series
from flexmarket.protocol.observer_messages import GuardEntry, MoveEntry, PointEntry, TradeEntry

#: A buyer's total deficiency of no more than this raises no warning.
_NOTICEABLE_KWH = 1e-3


def settlements(bills: Mapping[Trade, Bill], conversation: int) -> dict[str, Settlement]:
    """Return the settlement message for each buyer that has placed an order."""
    orders: dict[str, list[SettledOrder]] = {}
    for trade, bill in bills.items():
        if trade.ordered_kwh.any():
            orders.setdefault(trade.buyer, []).append(
                SettledOrder(
                    conversation=trade.conversation,
                    ordered_kwh=volume_kwh(trade.ordered_kwh),
                    delivered_kwh=volume_kwh(bill.delivered_kwh),
                    deficiency_kwh=volume_kwh(bill.deficiency_kwh),
                    payment_eur=bill.payment_eur,
                    penalty_eur=bill.penalty_eur,
                )
            )
    return {
        buyer: Settlement(
            conversation=conversation,
            orders=tuple(own),
            total_eur=sum(order.payment_eur - order.penalty_eur for order in own),
        )
        for buyer, own in orders.items()
    }


def deficiency_warnings(bills: Mapping[Trade, Bill]) -> Iterator[str]:
    """Yield a warning for each buyer whose orders were not delivered in full."""
    for buyer in dict.fromkeys(trade.buyer for trade in bills):
        short_kwh = sum(bill.deficiency_kwh.sum() for t, bill in bills.items() if t.buyer == buyer)
        if short_kwh > _NOTICEABLE_KWH:
            yield f"Delivery to {buyer} fell short by {short_kwh:.3f} kWh."


def trade_entry(trade: Trade, bill: Bill, ledger: Ledger, moves: Sequence[MoveEntry]) -> TradeEntry:
    """Describe a settled trade for the results. `moves` are the seller's changes of plan for it."""
    amounts = {
        "baseline_kwh": trade.reference_kwh,
        "metered_kwh": ledger.metered_kwh(trade.sites, trade.window),
        **{name: vars(trade)[name] for name in ("requested_kwh", "offered_kwh", "ordered_kwh")},
    }
    terms = ("buyer", "role", "light", "decision", "reason", "refused", "offer_reason")
    return TradeEntry.model_validate(
        {name: getattr(trade, name) for name in (*terms, "offer_price_eur", "price_eur")}
        | _in_requested_periods(trade.window, amounts, bill)
        | {"sites": len(trade.sites), "opened": trade.window.start, "guard": _guard_entry(trade)}
        | {"payment_eur": bill.payment_eur, "penalty_eur": bill.penalty_eur}
        | {"moves": tuple(moves), "cost_eur": sum((move.cost_eur for move in moves), 0.0)}
        | {"points": tuple(_point_entries(trade, bill, ledger)) if trade.points else ()}
    )


def _in_requested_periods(
    window: slice, amounts: Mapping[str, Array], bill: Bill
) -> dict[str, object]:
    """Return the requested periods, and the amounts, delivery and deficiency in only those."""
    periods = np.flatnonzero(amounts["requested_kwh"])
    settled = {"delivered_kwh": bill.delivered_kwh, "deficiency_kwh": bill.deficiency_kwh}
    columns = {name: series(values[periods]) for name, values in {**amounts, **settled}.items()}
    return {"periods": tuple((window.start + periods).tolist()), **columns}


def _guard_entry(trade: Trade) -> GuardEntry | None:
    band = trade.guard(trade.window)
    if not np.isfinite(band.max_kwh).any():
        return None
    return GuardEntry(
        min_kwh=band.min_kwh.max(), max_kwh=band.max_kwh.min(), periods=len(band.max_kwh)
    )


def _point_entries(trade: Trade, bill: Bill, ledger: Ledger) -> Iterator[PointEntry]:
    """Describe each congestion point of a trade, with its share of the trade's money.

    Prices and payments are shared by shadow price × amount, and the penalty by deficiency.
    """
    flex_kwh, periods = ledger.flex_kwh(trade.window), len(trade.ordered_kwh)
    moved_kwh = [weighted_kwh(flex_kwh, point.weights, periods) for point in trade.points]
    ordered_kwh = trade.offered_parts(trade.ordered_kwh)
    parts = [Bill.of(*kwh, 0.0, 0.0) for kwh in zip(ordered_kwh, moved_kwh, strict=True)]
    prices = np.array([point.shadow_price_eur_kwh for point in trade.points])

    def shared_eur(total_eur: float, amounts_kwh: Sequence[Array], eur_kwh: Array | float) -> Array:
        worth_eur = (np.abs(amounts_kwh) * (eur_kwh + 1e-12)).sum(axis=1)
        return np.asarray(total_eur * worth_eur / (worth_eur.sum() or 1.0))

    offered_kwh = [point.offered_kwh for point in trade.points]
    money_eur = {
        "offer_price_eur": shared_eur(trade.offer_price_eur, offered_kwh, prices),
        "price_eur": shared_eur(trade.price_eur, ordered_kwh, prices),
        "payment_eur": shared_eur(bill.payment_eur, [p.delivered_kwh for p in parts], prices),
        "penalty_eur": shared_eur(bill.penalty_eur, [p.deficiency_kwh for p in parts], 1.0),
    }
    for index, point in enumerate(trade.points):
        amounts = {
            "baseline_kwh": point.reference_kwh,
            "metered_kwh": point.reference_kwh - moved_kwh[index],
            "requested_kwh": point.requested_kwh,
            "offered_kwh": point.offered_kwh,
            "ordered_kwh": ordered_kwh[index],
            "shadow_price_eur_kwh": point.shadow_price_eur_kwh,
        }
        yield PointEntry.model_validate(
            {name: getattr(point, name) for name in ("name", "kind", "side")}
            | {"sites": len(point.weights)}
            | _in_requested_periods(trade.window, amounts, parts[index])
            | {name: float(eur[index]) for name, eur in money_eur.items()}
        )
