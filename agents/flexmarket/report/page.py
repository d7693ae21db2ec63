"""report.html: one file that needs no network and no script."""

import io
import re
import warnings
from collections.abc import Hashable
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from flexmarket.report import words
from flexmarket.report.figures import has_buyer_panels, plot_load, plot_rounds
from flexmarket.report.story import tell
from flexmarket.simulation.result import Result

#: A longer table is folded away.
_MOST_ROWS = 12


def render_page(result: Result) -> str:
    """The report on `result`. All text that came from the user is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("flexmarket.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(amount=words.amount, money=words.money, buyer=words.buyer)
    return environment.get_template("report.html").render(
        summary=result.summary,
        story=tell(result),
        has_buyer_panels=has_buyer_panels(result),
        households=_households(result),
        groups=[name for name in ("zone", "brp") if any(result.households[name])],
        most_rows=_MOST_ROWS,
        load=_inline(plot_load(result), "load"),
        rounds=None if result.rounds.empty else _inline(plot_rounds(result), "rounds"),
    )


def _households(result: Result) -> list[dict[Hashable, Any]]:
    """The best paid first."""
    households = result.households.sort_values("payment_eur", ascending=False, kind="stable")
    return households.to_dict("records")


def _inline(figure: Figure, name: str) -> Markup:
    """`figure` as an `<svg>` element whose text stays text and whose ids are its own."""
    buffer = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    style = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name})
    with style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        figure.savefig(buffer, format="svg", metadata=no_metadata)
    document = buffer.getvalue()
    return Markup(re.sub(r'<g id="[^"]*"', "<g", document[document.index("<svg") :]))
