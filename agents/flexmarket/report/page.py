"""report.html: one file that needs no network."""

import io
import re
import warnings

import matplotlib
from markupsafe import Markup

from flexmarket.report.conversation import replay_of
from flexmarket.report.figures import has_buyer_panels, plot_load, plot_rounds
from flexmarket.report.homes import plot_home, plot_homes, telling_homes
from flexmarket.report.prices import contributors, tell_price
from flexmarket.report.story import FATES, tell
from flexmarket.report.style import Figure
from flexmarket.report.templating import render
from flexmarket.simulation.result import Result

#: A longer table is folded away.
_MOST_ROWS = 12
#: The rest are in households.csv.
_MOST_HOUSEHOLDS = 1000


def figures_of(result: Result) -> dict[str, Figure]:
    """By name, those that have something to show."""
    plots = {
        "load": (plot_load, True),
        "rounds": (plot_rounds, not result.rounds.empty),
        "homes": (plot_homes, not contributors(result).empty),
        "home": (plot_home, result.schedules["soc_kwh"].notna().any()),
    }
    return {name: plot(result) for name, (plot, has_content) in plots.items() if has_content}


def render_page(result: Result) -> str:
    """The report on `result`. All text that came from the user is escaped."""
    best_paid = result.households.sort_values("payment_eur", ascending=False, kind="stable")
    return render(
        "report.html",
        summary=result.summary,
        story=tell(result),
        price=tell_price(result),
        has_buyer_panels=has_buyer_panels(result),
        households=best_paid.head(_MOST_HOUSEHOLDS).to_dict("records"),
        groups=[name for name in ("zone", "brp") if any(result.households[name])],
        most_rows=_MOST_ROWS,
        fates=FATES,
        figures={name: _inline(figure, name) for name, figure in figures_of(result).items()},
        replay=replay_of(result.messages, telling_homes(result)),
    )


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
