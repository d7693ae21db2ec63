"""Why each trade has its price, in sentences for the report."""

import pandas as pd

from flexmarket.report.analysis import (
    blocks,
    contributors,
    drawn_searches,
    featured_trades,
    merit_orders,
    scarcity_lambda_eur_kwh,
    settled_lambda_eur_kwh,
    trade_label,
    unit_prices_eur_kwh,
)
from flexmarket.report.words import count, eur, kwh
from flexmarket.results.tables import ResultTables

_VISIBLE_KWH = 5e-3
_WORSE_PLACE = (
    "a grid request counts the least that would keep the limits, and a home in a worse place "
    "must move more"
)
_NO_BLOCK = "homes that moved the other way have no block"


def tell_searches(result: ResultTables) -> list[str]:
    """Explain a λ at the scarcity penalty, and say which rounds the figure leaves out."""
    if result.rounds.empty:
        return []
    searches, lines = drawn_searches(result), []
    for index in searches:
        if index is not None and (top := scarcity_lambda_eur_kwh(result, index)) is not None:
            trade = result.summary["trades"][index]
            part = f"only {kwh(trade['offered_kwh'])}" if trade["offered_kwh"] else "none"
            lines.append(
                f"For the {trade_label(result, index)}, {part} of the "
                f"{kwh(trade['requested_kwh'])} could be offered, so λ ran to {eur(top)} a kWh."
            )
    if lines:
        lines.append(
            "Such a λ is the penalty for scarcity, which draws out all that can be had. "
            "It is no cost, and nobody pays it."
        )
    if left_out := len(result.rounds) - sum(map(len, searches.values())):
        lines.append(
            f"The figure leaves out {count(left_out, 'round')} that served other trades or planned "
            "the standing orders anew. rounds.csv holds them all."
        )
    return lines


def tell_price(result: ResultTables) -> list[str]:
    """Explain each order's price in a few sentences; none if nothing was ordered."""
    prices = unit_prices_eur_kwh(result)
    if not prices:
        return []
    lines = [
        "Moving a kWh costs a home something: losses, wear, or energy at a worse price. "
        "A home moves when the price signal λ is worth more to it than that, "
        "so the cheapest go first."
    ]
    if (last := settled_lambda_eur_kwh(result)) is not None:
        lines.append(
            f"The search ended near λ = {eur(last)} a kWh, which is about what the last kWh "
            "costs: further from zero the homes give more than is wanted, and nearer to it less."
        )
    lines.append(
        f"{len(contributors(result)):,} of {count(result.summary['sites'], 'home')} delivered. "
        "An order's price is what it adds to their cost, as planned for the offer, plus the "
        "aggregator's margin."
    )
    curves, featured = merit_orders(result), featured_trades(result, list(prices))
    for index in featured:
        trade, price = result.summary["trades"][index], prices[index]
        lines.append(
            f"For the {trade_label(result, index)} that is {eur(price)} a kWh, "
            f"on {kwh(trade['ordered_kwh'])}."
        )
        if trade["decision"] == "partial":
            lines.append(
                "A part of an offer keeps the offer's price per kWh, even if it costs less a kWh."
            )
        if index in curves:
            lines += _beside_the_order(result, index, curves[index])
    if len(prices) > len(featured):
        lines.append("The table of trades has the prices of other orders.")
    return [*lines, *(_beside_the_delivery(result) if None in curves else ())]


def _beside_the_order(result: ResultTables, index: int, moves: pd.DataFrame) -> list[str]:
    """Say why an order's blocks do not add up to it or to its cost, if they do not."""
    trade, drawn, lines = result.summary["trades"][index], blocks(moves), []
    width_kwh, net_kwh = drawn["moved_kwh"].sum(), moves["moved_kwh"].sum()
    if abs(width_kwh - trade["ordered_kwh"]) >= _VISIBLE_KWH:
        beyond_kwh = net_kwh - trade["ordered_kwh"]
        earlier = result.flexibility[result.flexibility["trade"] < index]
        own = result.flexibility[result.flexibility["trade"] == index]
        both = own.merge(earlier, on="timestamp")
        is_opposed = (both["ordered_kwh_x"] * both["ordered_kwh_y"] < 0).any()
        more = "an order is a minimum, and the homes may move further"
        if trade.get("points"):
            more = _WORSE_PLACE
        elif is_opposed:
            more = "its customers must first make up for what an earlier order moved the other way"
        causes = {
            more: beyond_kwh >= _VISIBLE_KWH / 2,
            "the plans for earlier orders had already moved its customers that way": beyond_kwh
            <= -_VISIBLE_KWH / 2,
            _NO_BLOCK: width_kwh - net_kwh >= _VISIBLE_KWH / 2,
        }
        found = "; ".join(cause for cause, applies in causes.items() if applies)
        lines.append(f"Its blocks add up to {kwh(width_kwh)}: {found}.")
    if round(rest_eur := moves["cost_eur"].sum() - drawn["cost_eur"].sum(), 4):
        verb = "adds" if rest_eur > 0 else "saves"
        lines.append(f"Changing the plans of homes without a block {verb} {eur(abs(rest_eur))}.")
    return lines


def _beside_the_delivery(result: ResultTables) -> list[str]:
    """Say why the homes' blocks do not add up to what the trades delivered, if they do not."""
    trades, homes = result.summary["trades"], result.households
    width_kwh = contributors(result)["contribution_kwh"].sum()
    delivered_kwh = sum(trade["delivered_kwh"] for trade in trades)
    if not width_kwh or abs(width_kwh - delivered_kwh) < _VISIBLE_KWH:
        return []
    ordered = result.flexibility.groupby("timestamp")["delivered_kwh"]
    has_plans = "promised_kwh" in homes
    causes = {
        "the orders oppose each other, so some homes first make up for what others moved the "
        "other way": ((ordered.min() < 0) & (ordered.max() > 0)).any(),
        _WORSE_PLACE: any(trade.get("points") for trade in trades),
        "the blocks show what the homes planned, and the meters showed something else": has_plans
        and (homes["promised_kwh"] - homes["delivered_kwh"]).abs().sum() > _VISIBLE_KWH,
        _NO_BLOCK: has_plans and (homes["promised_kwh"] < -_VISIBLE_KWH).any(),
    }
    found = [cause for cause, applies in causes.items() if applies] or [
        "an order is a minimum, and what the homes move beyond it does not count as delivered"
        if width_kwh > delivered_kwh
        else "a trade is measured on all its customers' meters, and not all of them have a block"
    ]
    return [
        f"The homes' blocks below add up to {kwh(width_kwh)}, and the trades delivered "
        f"{kwh(delivered_kwh)}: {'; '.join(found)}."
    ]
