"""`flexmarket export`."""

from pathlib import Path
from typing import Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.terminal import say
from flexmarket.errors import InputError


def uftp(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result folder.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder. Default: RESULT-uftp."),
    ] = None,
    aggregator_domain: Annotated[str, typer.Option(metavar="DOMAIN")] = "aggregator.example",
    buyer_domain: Annotated[str, typer.Option(metavar="DOMAIN")] = "buyer.example",
    congestion_point: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="As in ean.123456789012. Default: one for each buyer."
        ),
    ] = None,
) -> None:
    """Write a run's trades as Shapeshifter UFTP 3.1 messages, one XML file each."""
    from flexmarket.extras import require

    require("shapeshifter_uftp", "uftp")
    from flexmarket.report.uftp import Names, write_uftp
    from flexmarket.report.words import count
    from flexmarket.results.folder import NEW_LAYOUT
    from flexmarket.results.storage import read_result

    out = out or Path(f"{result.resolve()}-uftp")
    options.check_out(out, False, NEW_LAYOUT)
    names = Names(aggregator_domain, buyer_domain, congestion_point)
    say(f"Wrote {count(write_uftp(read_result(result), out, names), 'message')} to {out}")


def lp(
    scenario: options.Source = None,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the first.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file.")] = Path("site.lp"),
    changes: options.Changes = None,
) -> None:
    """Write one home's full MILP in the LP format, with readable names."""
    from flexmarket.scenario.site_problem import site_problem

    problem = site_problem(options.scenario_of(scenario, changes), site or 0)
    if out.exists():
        raise InputError(f"{out}: exists already; choose another file with --out")
    problem.writeLP(str(out))
    size = f"{problem.numVariables():,} variables and {problem.numConstraints():,} constraints"
    say(f"Wrote {size} to {out}")
