"""The HTML templates, and report.html: one file that needs no network."""

from collections.abc import Callable
from functools import cache

import jinja2
from markupsafe import Markup

from flexmarket.report import words
from flexmarket.report.analysis import (
    compared_devices,
    featured_homes,
    has_buyer_panels,
    merit_orders,
)
from flexmarket.report.conversation import replay_of
from flexmarket.report.feeder import feeder_view
from flexmarket.report.figure_worker import start_drawing
from flexmarket.report.grid_story import congestion_points
from flexmarket.report.prices import tell_price, tell_searches
from flexmarket.report.story import FATES, tell
from flexmarket.results.tables import ResultTables

#: A longer table is folded away.
_MOST_ROWS = 12
#: The rest are in households.csv.
_MOST_HOUSEHOLDS = 1000


def render_page(result: ResultTables, drawn: Callable[[], dict[str, str]] | None = None) -> str:
    """The report on `result`. All text that came from the user is escaped.

    `drawn` is what `start_drawing` returned, if the figures are already under way.
    """
    drawn = drawn or start_drawing(result)
    _environment().get_template("report.html")  # compile it while the figures are drawn
    best_paid = result.households.sort_values("payment_eur", ascending=False, kind="stable")
    return render(
        "report.html",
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
        replay=replay_of(result.log, featured_homes(result)),
        figures={name: Markup(svg) for name, svg in drawn().items()},
    )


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
        amount=words.amount, money=words.money, buyer=words.buyer, to_add_up=words.to_add_up
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # keeps the keys' order
    return environment
