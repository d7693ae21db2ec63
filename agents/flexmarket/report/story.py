"""What happened in a market, in plain sentences, for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from flexmarket.protocol.observer_messages import RunReport
from flexmarket.report.analysis import (
    NO_MARKET,
    compared_devices,
    scarcity_lambda_eur_kwh,
    stop_reason,
    unmarketed,
)
from flexmarket.report.grid_story import tell_flow_before, tell_metered_flow, tell_points
from flexmarket.report.season import tell_season
from flexmarket.report.stakes import tell_needs, tell_outcomes
from flexmarket.report.words import (
    amount,
    buyer,
    count,
    day,
    eur,
    extent,
    kwh,
    percent_at_most,
    windows,
)
from flexmarket.results.days import merge_daily_warnings
from flexmarket.results.tables import ResultTables

FATES = {
    "loss": "were lost",
    "dropout": "met a site that had dropped out",
    "duplicate": "came twice",
    "reorder": "were held back",
    "slow": "came late from a slow site",
}
Trade: TypeAlias = Mapping[str, Any]

#: Amounts closer than this are reported as equal, as the story rounds to whole Wh.
_VISIBLE_KWH = 1e-3
_VISIBLE_EUR = 1e-4
_MOST_IN_FULL = 3
_STEPS = ("requested", "offered", "ordered", "delivered")
#: Why a search can stop with a gap above the target, by its `stop_reason` in rounds.csv.
_STOPS = {
    "gap proven": "it was within algorithm.gap_eur, or within the gap on cost plus penalty",
    "long horizon": "a looser gap applies over a long horizon unless algorithm.gap is set",
    "bound stalled": "further rounds were unlikely to tighten the bound",
    "proof lost": "the homes or their bounds changed in its last rounds",
    "round limit": "it had reached its limit of rounds",
}
_LIGHTS = {
    "green": "a green light: no buyer has priority, and the highest bid goes first",
    "amber": "an amber light: it goes first, and others get only what does not hurt it",
    "red": "a red light: its request is mandatory, and those that oppose it are refused",
}


@dataclass(frozen=True)
class Story:
    """Paragraphs of sentences: the setting, the grid, the trades, the outcome and the money."""

    paragraphs: list[list[str]]
    warnings: list[str]

    def __str__(self) -> str:
        blocks = [*self.paragraphs, [f"Warning: {warning}" for warning in self.warnings]]
        return "\n\n".join("\n".join(block) for block in blocks if block)


def tell(result: ResultTables) -> Story:
    """Describe `result` in paragraphs of sentences."""
    summary = result.summary
    first, last = result.schedules["timestamp"].min(), result.schedules["timestamp"].max()
    dated = first.date() != last.date()
    outside = summary["outside_sites"]
    homes = count(summary["sites"] - outside, "synthetic home" if summary["synthetic"] else "home")
    days = extent(first, last, summary["period_hours"])
    before = unmarketed(result)
    subject = "The no-market run" if before == NO_MARKET else "The baseline"
    setting = f"{subject} of {homes} {days} costs {eur(summary['baseline_cost_eur'])}."
    if outside:
        setting += f" They are joined by {count(outside, 'home')} from outside."
    paragraphs = [
        [setting, *tell_lights(summary["trades"])],
        tell_flow_before(summary, before.phrase, dated),
        *tell_needs(result, dated),
        *tell_trades(result, dated),
        [*tell_points(summary), *tell_metered_flow(summary), *tell_outcomes(result, dated)],
        tell_season(result),
        [
            *_outcome(result),
            *_precision(summary),
            *_make_up(result),
            *_by_device(summary),
            *_shortfalls(summary),
            *_ending(result),
        ],
    ]
    if _has_orders(summary):
        paragraphs.append(_money(summary))
    if network := _network(summary):
        paragraphs.append(network)
    return Story([each for each in paragraphs if each], _warnings(summary))


def _has_orders(summary: Mapping[str, Any]) -> bool:
    return any(trade["ordered_kwh"] for trade in summary["trades"])


def _outcome(result: ResultTables) -> list[str]:
    summary = result.summary
    if not summary["trades"]:
        return ["Nobody asked for flexibility, so every home follows its baseline."]
    if not _has_orders(summary):
        return ["Nothing was ordered, so every home follows its baseline."]
    cost = f"The flexibility cost the homes {eur(summary['flexibility_cost_eur'])}"
    if _seeks_no_proof(summary) and summary["lower_bound_eur"] is None:
        proof = []
    elif (summary["gap"] or 0) >= 1 and summary["flexibility_cost_eur"] >= _VISIBLE_EUR:
        proof = ["No lower bound above zero was proven, so a cheaper schedule may exist."]
    elif summary["lower_bound_eur"] is None:
        proof = [_no_proof(result), *_open_gap(result)]
    else:
        proof = [_proof(summary), *_open_gap(result)]
    return [f"{cost}, after {count(summary['rounds'], 'round')}.", *proof]


def _seeks_no_proof(summary: Mapping[str, Any]) -> bool:
    return summary.get("precision") == "good plan"


def _precision(summary: Mapping[str, Any]) -> list[str]:
    """Say at which precision a run of several sessions aimed. An older result does not state it."""
    if not _seeks_no_proof(summary):
        is_stated = "precision" in summary and summary["sessions"] > 1
        return ["The run aimed at exact plans, because algorithm.gap is set."] * is_stated
    lines = [
        f"The market met {count(summary['sessions'], 'time')} and aimed at good plans, not at a "
        f"proof: each home's plan may be EUR {summary['gap_per_home_day_eur']:g} a day from its "
        "optimum, unless you set algorithm.gap."
    ]
    if summary["algorithm"] == "admm" and not (summary["converged"] or summary.get("cut_short")):
        lines.append("Some searches stopped before they had reached that precision.")
    return lines


def _make_up(result: ResultTables) -> list[str]:
    if not (result.rounds["stage"] == "make-up").any():
        return []
    return [
        "Not every home accepted its plan, so the others were asked to deliver the difference. "
        "The extra cost does not change the price of an order."
    ]


def _by_device(summary: Mapping[str, Any]) -> list[str]:
    """Say what each kind of device delivered, if there are more than PV and batteries."""
    if summary.get("devices", {}).keys() <= {"pv", "battery"}:
        return []
    parts = [
        f"{kind['title']} {kwh(kind['flexibility_kwh'])} for {eur(kind['cost_eur'])}"
        for kind in compared_devices(summary)
        if abs(kind["flexibility_kwh"]) >= _VISIBLE_KWH or round(kind["cost_eur"], 4)
    ]
    return [f"By device: {'; '.join(parts)}."] * bool(parts)


def _shortfalls(summary: Mapping[str, Any]) -> list[str]:
    """Say what the households went without, if their devices can fall short."""
    shortfalls = summary.get("shortfalls", {}).values()
    lines = [_shortfall(each) for each in shortfalls if each["homes"]]
    if met := [each["of"] for each in shortfalls if not each["homes"]]:
        listed = " or ".join(filter(None, (", ".join(met[:-1]), met[-1])))
        lines.append(f"No home fell short of {listed}.")
    if (lost_eur := summary.get("lost_service_eur", 0.0)) >= _VISIBLE_EUR:
        lines.append(
            f"What homes went without because of the market is priced at {eur(lost_eur)}; the rest "
            f"of the flexibility cost is {eur(summary['flexibility_cost_eur'] - lost_eur)}."
        )
    return lines


def _shortfall(told: Mapping[str, Any]) -> str:
    """Word one entry of the summary's `shortfalls`. A temperature is too cold or too warm."""
    homes, unit = count(told["homes"], "home"), told["unit"]
    if "too_warm" not in told:
        return f"{homes} went without {amount(told['total'])} {unit} of {told['of']}."
    sides = {"cold": told["total"] - told["too_warm"], "warm": told["too_warm"]}
    shown = {side: kh for side, kh in sides.items() if kh >= told["total"] * 1e-6}
    parts = " and ".join(f"{amount(kh)} {unit} too {side}" for side, kh in shown.items())
    return f"In {homes}, the {told['of']} was {parts}."


def _open_gap(result: ResultTables) -> list[str]:
    """Explain why `admm` proved less than its target gap, unless it was cut short."""
    summary = result.summary
    if summary["algorithm"] != "admm" or summary.get("cut_short") or _seeks_no_proof(summary):
        return []
    if summary["lower_bound_eur"] is None:
        unproven = "Not every search proved its cost to be within algorithm.gap of the optimum."
        return [] if summary["converged"] else [unproven]
    target, gap = summary.get("target_gap"), summary["gap"]
    open_eur = summary["flexibility_cost_eur"] - summary["lower_bound_eur"]
    if target is None or gap is None or gap <= target or round(open_eur, 4) <= 0:
        return []
    reason = stop_reason(result)
    is_partial = scarcity_lambda_eur_kwh(result, len(summary["trades"]) - 1) is not None
    if is_partial and reason != "round limit":
        return [
            f"No proof of {100 * target:g} % was reached: the request exceeds what the homes can "
            "deliver, and the high cost of their last Wh makes the bound loose."
        ]
    because = f", because {_STOPS[reason]}" if reason in _STOPS else ""
    return [f"The search stopped before it had proven {100 * target:g} %{because}."]


def _ending(result: ResultTables) -> list[str]:
    cause = result.summary.get("cut_short")
    if cause is None:
        return []
    if cause == "time limit":
        return ["The search was cut short by its time limit, with the best plans found by then."]
    return [
        "The run was cut short by an interrupt, with the best plans found by then. "
        f"It covers {count(result.schedules['timestamp'].nunique(), 'period')}."
    ]


def _no_proof(result: ResultTables) -> str:
    if (sessions := result.summary["sessions"]) > 1:
        return (
            f"The market met {sessions:,} times. A lower bound applies to one session, "
            "so the run as a whole has none."
        )
    if result.rounds["bound_eur"].tail(1).notna().any():
        return "The lower bound applies to the planned cost, so the metered cost has none."
    return "No lower bound was proven, so a cheaper schedule may exist."


def _proof(summary: Mapping[str, Any]) -> str:
    cost_eur, bound_eur = summary["flexibility_cost_eur"], summary["lower_bound_eur"]
    if bound_eur - cost_eur > _VISIBLE_EUR:
        return f"The lower bound of {eur(bound_eur)} exceeds that cost, so it proves nothing."
    if cost_eur - bound_eur <= 1e-6 * abs(cost_eur):
        return "That is proven to be the optimum."
    gap = summary["gap"]
    distance = eur(max(cost_eur - bound_eur, 1e-4)) if not gap else percent_at_most(gap)
    return f"That is proven to be within {distance} of the optimum (lower bound {eur(bound_eur)})."


def _money(summary: Mapping[str, Any]) -> list[str]:
    money = summary["settlement"]
    payers = {trade["buyer"] for trade in summary["trades"] if trade["ordered_kwh"]}
    who, ending = ("buyer", "s") if len(payers) == 1 else ("buyers", "")
    paid = f"The {who} pay{ending} {eur(money['payments_eur'])}"
    if round(money["penalties_eur"], 4):
        paid += f" and get{ending} {eur(money['penalties_eur'])} in penalties"
    profit_eur = money["aggregator_eur"]
    rest = f"{'loses' if round(profit_eur, 4) < 0 else 'keeps'} {eur(abs(profit_eur))}"
    return [
        f"{paid}.",
        f"The households get {eur(money['households_eur'])}, and the aggregator {rest}.",
    ]


def _network(summary: Mapping[str, Any]) -> list[str]:
    lines = []
    if faults := summary["faults"]:
        told = ", ".join(
            f"{faults[kind]:,} {fate}" for kind, fate in FATES.items() if kind in faults
        )
        lines.append(f"Of {count(summary['messages'], 'message')}, {told}.")
    if rejected := summary["rejected"]:
        told = ", ".join(f"{n:,} {kind.replace('_', ' ')}" for kind, n in sorted(rejected.items()))
        lines.append(f"Messages that were rejected: {told}.")
    if summary.get("messages_left_out"):
        lines.append(
            "The message log leaves out the rounds' signals and plans, and the homes' schedules; "
            "log.rounds = true keeps them."
        )
    return lines


def _warnings(summary: Mapping[str, Any]) -> list[str]:
    """List the warnings. An open gap of `admm` is not one: the outcome reports it."""
    warnings = merge_daily_warnings(summary["warnings"])  # an older result has one for each day
    if summary["converged"] or summary["algorithm"] == "admm":
        return warnings
    unfinished = "The algorithm stopped before it converged, so the best plans found were used."
    return [*warnings, unfinished]


def tell_lights(trades: Sequence[Trade]) -> list[str]:
    """Describe each DSO's traffic light, if there are several buyers or it is red."""
    buyers = {trade["buyer"]: trade for trade in trades}
    return [
        f"The {buyer(trade)} shows {_LIGHTS[trade['light']]}."
        for trade in buyers.values()
        if trade["role"] == "dso" and (len(buyers) > 1 or trade["light"] == "red")
    ]


def tell_trades(result: ResultTables, dated: bool) -> Iterator[list[str]]:
    """Yield a paragraph for each trade or, if there are many, for each buyer."""
    trades = result.summary["trades"]
    groups: dict[object, list[int]] = {}
    for index, trade in enumerate(trades):
        key = trade["buyer"] if len(trades) > _MOST_IN_FULL else index
        groups.setdefault(key, []).append(index)
    for first, *others in groups.values():
        trade = trades[first]
        if others or len(groups) > _MOST_IN_FULL:
            yield _in_brief([trades[index] for index in (first, *others)], result)
        else:
            yield [_request(result, first, dated), *_answer(trade), *_guard(trade, result)]


def tell_run_report(run_report: RunReport) -> Iterator[str]:
    """Describe the trades and warnings in the aggregator's own record of a run."""
    for trade in run_report.trades:
        amounts = {name: getattr(trade, f"{name}_kwh") for name in _STEPS}
        steps = ", ".join(f"{name} {kwh(sum(map(abs, each)))}" for name, each in amounts.items())
        yield f"{trade.buyer}: {steps}; it pays {eur(trade.payment_eur - trade.penalty_eur)}."
    if not run_report.trades:
        yield "Nobody asked for flexibility."
    yield from (f"Warning: {warning}" for warning in run_report.warnings)


def _customers(trade: Trade, result: ResultTables) -> str:
    is_everyone = trade["sites"] == result.summary["sites"]
    return "" if is_everyone else f", with {trade['sites']:,} of the homes,"


def _request(result: ResultTables, index: int, dated: bool) -> str:
    trade = result.summary["trades"][index]
    periods = result.flexibility[result.flexibility["trade"] == index]
    wishes = []
    for sign, wish in ((1, "less load (up-regulation)"), (-1, "more load (down-regulation)")):
        asked = periods[sign * periods["requested_kwh"] > 0]
        if len(asked):
            when = windows(asked["timestamp"], result.summary["period_hours"], dated)
            wishes.append(f"{kwh(sign * asked['requested_kwh'].sum())} {wish} {when}")
    arrival = pd.Timestamp(trade["requested_at"])
    opening = "The"
    if arrival > result.schedules["timestamp"].min():
        opening = f"At {arrival:%H:%M}{f' on {day(arrival)}' if dated else ''} the"
    who = f"{opening} {buyer(trade)}{_customers(trade, result)}"
    return f"{who} asked for {', and '.join(wishes) or kwh(0)}."


def _why(trade: Trade, key: str = "reason") -> str:
    return f": {trade[key].rstrip('.')}." if trade.get(key) else "."


def _answer(trade: Trade) -> list[str]:
    if trade["refused"]:
        return [f"The aggregator refused the request{_why(trade)}"]
    if not trade["offered_kwh"]:
        return [f"The aggregator had nothing to offer{_why(trade, 'offer_reason')}"]
    decision = trade["decision"]
    if decision == "partial":
        decision = f"ordered a part, {kwh(trade['ordered_kwh'])} for {eur(trade['price_eur'])}"
    answer = f"The {buyer(trade)} {decision}{_why(trade)}"
    short = [f"It offered no more{_why(trade, 'offer_reason')}"] * bool(trade.get("offer_reason"))
    return [_offer(trade), *short, answer, *_delivery([trade])]


def _guard(trade: Trade, result: ResultTables) -> list[str]:
    if not (guard := trade.get("guard")):
        return []
    low, high = (amount(guard[e] / result.summary["period_hours"]) for e in ("min_kwh", "max_kwh"))
    return [f"In the other periods, a rebound guard holds their load between {low} and {high} kW."]


def _offer(trade: Trade) -> str:
    offered_kwh, price_eur = trade["offered_kwh"], trade["offer_price_eur"]
    whole = trade["requested_kwh"] - offered_kwh < _VISIBLE_KWH
    volume = f"all {kwh(offered_kwh)}" if whole else f"{kwh(offered_kwh)} of that"
    unit_price = eur(price_eur / offered_kwh)
    return f"The aggregator offered {volume} for {eur(price_eur)} ({unit_price} a kWh)."


def _total(trades: Sequence[Trade], key: str) -> float:
    return float(sum(trade[key] for trade in trades))


def _delivery(trades: Sequence[Trade]) -> list[str]:
    ordered_kwh, delivered_kwh = _total(trades, "ordered_kwh"), _total(trades, "delivered_kwh")
    if not ordered_kwh:
        return []
    missing_kwh = ordered_kwh - delivered_kwh
    if missing_kwh < _VISIBLE_KWH:
        return [f"The homes delivered {kwh(delivered_kwh)}, as ordered."]
    penalty = f"{eur(_total(trades, 'penalty_eur'))} on {kwh(_total(trades, 'deficiency_kwh'))}"
    return [
        f"The homes delivered {kwh(delivered_kwh)}, {kwh(missing_kwh)} short.",
        f"The {buyer(trades[0])} pays {eur(_total(trades, 'payment_eur'))} for that, "
        f"less a penalty of {penalty}.",
    ]


def _in_brief(trades: Sequence[Trade], result: ResultTables) -> list[str]:
    first = trades[0]
    lines = [
        f"The {buyer(first)}{_customers(first, result)} made {count(len(trades), 'request')} for "
        f"{kwh(_total(trades, 'requested_kwh'))}, and ordered "
        f"{kwh(_total(trades, 'ordered_kwh'))} for {eur(_total(trades, 'price_eur'))}."
    ]
    refused = [trade for trade in trades if trade["refused"]]
    declined = [each for each in trades if each["offered_kwh"] and not each["ordered_kwh"]]
    short = [trade for trade in trades if trade.get("offer_reason")]
    for verb, noun, found, key in (
        ("It declined", "offer", declined, "reason"),
        ("The aggregator refused", "request", refused, "reason"),
        ("Less than all was offered for", "request", short, "offer_reason"),
    ):
        if found:
            which = ". The first" if len(found) > 1 and found[0][key] else ""
            lines.append(f"{verb} {count(len(found), noun)}{which}{_why(found[0], key)}")
    return [*lines, *_delivery(trades)]
