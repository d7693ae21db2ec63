"""The HTML templates, and report.html: one file that needs no network."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from flexmarket.report import words
from flexmarket.report.analysis import (
    compared_devices,
    featured_homes,
    has_buyer_panels,
    merit_orders,
    unmarketed,
)
from flexmarket.report.conversation import replay_of, session_log
from flexmarket.report.feeder import feeder_view
from flexmarket.report.figure_worker import start_drawing
from flexmarket.report.grid_story import congestion_points
from flexmarket.report.prices import tell_price, tell_searches
from flexmarket.report.season import in_detail, season_view
from flexmarket.report.story import FATES, tell
from flexmarket.results.tables import ResultTables

#: A longer table is folded away.
_MOST_ROWS = 12
#: The rest are in households.csv.
_MOST_HOUSEHOLDS = 1000
#: The rest are in summary.json.
_MOST_TRADES = 100


def render_page(result: ResultTables, drawn: Callable[[], dict[str, str]] | None = None) -> str:
    """The report on `result`. All text that came from the user is escaped.

    `drawn` is what `start_drawing` returned, if the figures are already under way.
    """
    drawn = drawn or start_drawing(result)
    _environment().get_template("report.html")  # compile it while the figures are drawn
    best_paid = result.households.sort_values("payment_eur", ascending=False, kind="stable")
    season, detail = season_view(result), in_detail(result)
    log = session_log(result.log, _busiest_session(detail)) if season else result.log
    return render(
        "report.html",
        season=season,
        before=unmarketed(result),
        detail=unmarketed(detail),
        trades=_listed_trades(result),
        has_bound=result.rounds["bound_eur"].notna().any(),
        summary=result.summary,
        story=tell(result),
        searches=tell_searches(result),
        price=tell_price(result),
        devices=compared_devices(result.summary),
        feeder=feeder_view(result),
        points=congestion_points(result.summary),
        has_buyer_panels=has_buyer_panels(result),
        has_other_load=result.buyers.filter(["other_load_kwh"]).any(axis=None),
        has_curve_by_order=None not in merit_orders(result),
        households=best_paid.head(_MOST_HOUSEHOLDS).to_dict("records"),
        groups=[name for name in ("zone", "brp") if any(result.households[name])],
        most_rows=_MOST_ROWS,
        fates=FATES,
        replay=replay_of(log, featured_homes(detail)),
        figures={name: Markup(svg) for name, svg in drawn().items()},
    )


def _listed_trades(result: ResultTables) -> list[dict[str, Any]]:
    """Choose the trades for the table: those with the highest price, in their own order."""
    trades = result.summary["trades"]
    dearest = sorted(range(len(trades)), key=lambda index: -trades[index]["price_eur"])
    return [trades[index] for index in sorted(dearest[:_MOST_TRADES])]


def _busiest_session(day: ResultTables) -> pd.Timestamp:
    """Return the start of the session that requested most for `day`, or else the day's start."""
    if day.flexibility.empty:
        return pd.DatetimeIndex(day.schedules["timestamp"])[0]
    requested_kwh = day.flexibility["requested_kwh"].abs().groupby(day.flexibility["trade"]).sum()
    return pd.Timestamp(str(day.summary["trades"][requested_kwh.idxmax()]["requested_at"]))


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("flexmarket.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        fixed=words.fixed,
        amount=words.amount,
        money=words.money,
        buyer=words.buyer,
        to_add_up=words.to_add_up,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # keeps the keys' order
    return environment
