"""What the report derives from a result: prices, contributors, and the homes to show."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from flexmarket.report.words import buyer
from flexmarket.results.tables import ResultTables

#: So many trades get a row, a line or a sentence of their own.
_MOST_TRADES = 4
#: A λ above this multiple of the offer's unit price reflects the shortfall penalty, not a cost.
_PENALTY_LEVEL = 10
#: A longer run is reported as a season. This is three days, one of which may have 25 hours.
_LONGEST_SHORT_RUN = pd.Timedelta(hours=73)
#: The most rounds that are drawn of a run in which no round serves a trade.
_MOST_ROUNDS = 1000
#: A smaller difference between a home's baseline and its no-market load is rounding.
_SAME_KWH = 1e-4


class Wording(NamedTuple):
    """How the report names the run without the market: in a legend, and in a sentence."""

    label: str
    phrase: str


BASELINE, NO_MARKET = Wording("Baseline", "at the baseline"), Wording("No market", "with no market")


def unmarketed(result: ResultTables) -> Wording:
    """Name the run without the market. It is "no market" only if it differs from the baseline."""
    rows = result.schedules
    if "no_market_net_kwh" not in rows:
        return BASELINE
    apart_kwh = (rows["no_market_net_kwh"] - rows["baseline_net_kwh"]).abs().max()
    return NO_MARKET if apart_kwh > _SAME_KWH else BASELINE


def is_season(result: ResultTables) -> bool:
    """Return whether the run is so long that the report shows totals by day."""
    stamps = result.schedules["timestamp"]
    return bool(stamps.max() - stamps.min() >= _LONGEST_SHORT_RUN)


def featured_trades(result: ResultTables, indices: Sequence[int]) -> list[int]:
    """Choose which of the trades `indices` to explain: the first few, or a season's dearest."""
    if indices and is_season(result):
        return [max(indices, key=lambda index: result.summary["trades"][index]["price_eur"])]
    return list(indices[:_MOST_TRADES])


def contributors(result: ResultTables) -> pd.DataFrame:
    """Return the households that delivered flexibility, the largest first."""
    households = result.households
    return households[households["contribution_kwh"] > 1e-3].sort_values(
        "contribution_kwh", ascending=False, kind="stable"
    )


def unit_prices_eur_kwh(result: ResultTables) -> dict[int, float]:
    """Return each order's price per kWh, by its place in the trades."""
    trades = enumerate(result.summary["trades"])
    return {n: each["price_eur"] / each["ordered_kwh"] for n, each in trades if each["ordered_kwh"]}


def merit_orders(result: ResultTables) -> dict[int | None, pd.DataFrame]:
    """Return the homes' `moved_kwh` and `cost_eur` for each cost curve, by trade.

    With several orders, each featured one has its own curve, as planned when it was placed.
    Otherwise, or if an older result does not tell them apart, None has all that was delivered.
    """
    orders, moves = list(unit_prices_eur_kwh(result)), result.moves
    if len(orders) > 1 and len(moves):
        return {index: moves[moves["trade"] == index] for index in featured_trades(result, orders)}
    return {None: contributors(result).rename(columns={"contribution_kwh": "moved_kwh"})}


def blocks(moves: pd.DataFrame) -> pd.DataFrame:
    """Return the homes of a cost curve that moved the ordered way, the cheapest per kWh first."""
    moved = moves[moves["moved_kwh"] > 1e-3]
    return moved.assign(eur_kwh=moved["cost_eur"] / moved["moved_kwh"]).sort_values("eur_kwh")


def trade_label(result: ResultTables, index: int) -> str:
    """Name a trade by its buyer, and by when it was heard if the buyer has several."""
    trades = result.summary["trades"]
    trade = trades[index]
    if sum(each["buyer"] == trade["buyer"] for each in trades) == 1:
        return buyer(trade)
    heard = pd.Timestamp(trade["requested_at"])
    return f"{buyer(trade)} on {heard.day} {heard:%B} at {heard:%H:%M}"


def drawn_searches(result: ResultTables) -> dict[int | None, pd.DataFrame]:
    """Return the rounds of each row of the rounds figure, by trade; None if they serve none."""
    rounds = result.rounds
    served = [int(index) for index in rounds["trade"].dropna().unique()]
    if not served:
        return {None: rounds.head(_MOST_ROUNDS)}
    if len(served) == 1 and result.summary["sessions"] == 1:
        return {served[0]: rounds}
    return {
        index: rounds[rounds["trade"].isin([index])] for index in featured_trades(result, served)
    }


def scarcity_lambda_eur_kwh(result: ResultTables, index: int) -> float | None:
    """Return a trade's largest λ if it ran far above the cost because the homes had no more."""
    trade, rounds = result.summary["trades"][index], result.rounds
    tried = rounds.loc[rounds["trade"].isin([index]), "lambda_eur_kwh"].dropna()
    if tried.empty or trade["offered_kwh"] > trade["requested_kwh"] - 1e-3:
        return None
    top = float(max(tried, key=abs))
    price = trade["offer_price_eur"] / trade["offered_kwh"] if trade["offered_kwh"] else 0.0
    return top if abs(top) > _PENALTY_LEVEL * abs(price) else None


def stop_reason(result: ResultTables) -> str | None:
    """Return the stop reason of the last search that proved the result's lower bound.

    The reason is None if no search ended on that bound, or if the result has no such column.
    """
    if "stop_reason" not in result.rounds or result.summary["lower_bound_eur"] is None:
        return None
    ends = result.rounds.dropna(subset="stop_reason")
    is_match = (ends["bound_eur"].astype(float) - result.summary["lower_bound_eur"]).abs() < 1e-6
    return str(ends["stop_reason"][is_match].iloc[-1]) if is_match.any() else None


def settled_lambda_eur_kwh(result: ResultTables) -> float | None:
    """Return the last λ tried if there was one request for one period, met in full; else None."""
    trades, rounds = result.summary["trades"], result.rounds
    priced = rounds[(rounds["lambda_eur_kwh"] != 0) & (rounds["kind"] != "polish")]
    if len(result.flexibility) != 1 or priced.empty or not result.summary["converged"]:
        return None
    is_met = trades[0]["offered_kwh"] > trades[0]["requested_kwh"] - 1e-3
    return float(priced["lambda_eur_kwh"].iloc[-1]) if is_met else None


def has_buyer_panels(result: ResultTables) -> bool:
    """Whether each buyer needs its own panel: there are several, or one has only some homes."""
    trades = result.summary["trades"]
    return len({trade["buyer"] for trade in trades}) > 1 or any(
        trade["sites"] != result.summary["sites"] for trade in trades
    )


def device_panels(result: ResultTables) -> dict[str, list[dict[str, Any]]]:
    """Return the traces of each device's panels. A result that names none is of batteries."""
    if panels := result.summary.get("panels"):
        return dict(panels)
    from flexmarket.devices.battery.storage import Storage  # here, as it loads pydantic

    return {label: [each._asdict() for each in traces] for label, traces in Storage.figure.items()}


def panels_in_use(result: ResultTables) -> pd.DataFrame:
    """Return, by home and panel, whether the panel has anything to show."""
    rows = result.schedules
    shown = {
        label: rows[[trace["column"] for trace in traces]].fillna(0).any(axis=1)
        for label, traces in device_panels(result).items()
    }
    return pd.DataFrame(shown).groupby(rows["site"]).any()


def compared_devices(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the totals by kind of device, largest first; none if nothing was ordered."""
    is_ordered = any(trade["ordered_kwh"] for trade in summary["trades"])
    devices = summary.get("devices", {}).values() if is_ordered else ()
    return sorted(devices, key=lambda kind: -kind["flexibility_kwh"])


def featured_homes(result: ResultTables) -> list[str]:
    """Choose the homes to show: a large contributor, and a lost one or else the smallest.

    The first is the top contributor among those that use the most devices.
    """
    reported = set(result.schedules["site"][result.schedules["soc_kwh"].notna()].unique())
    ranked = result.households.sort_values("contribution_kwh", ascending=False, kind="stable")
    names = [name for name in ranked["site"] if name in reported]
    contributing = set(contributors(result)["site"])
    in_use = panels_in_use(result).sum(axis=1)
    first = sorted(names, key=lambda name: (name not in contributing, -in_use[name]))[:1]
    return list(dict.fromkeys([*first, *(result.summary["lost_sites"][:1] or names[-1:])]))
