"""`flexmarket compare`."""

from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say
from flexmarket.errors import FlexmarketError

if TYPE_CHECKING:
    import pandas as pd

#: The heading and the format of each column of the two tables.
_EFFORT = {
    "converged": ("converged", ""),
    "rounds": ("rounds", ","),
    "solves": ("solves", ","),
    "messages": ("messages", ","),
    "search_s": ("search (s)", ".1f"),
}
_OUTCOME = {
    "shortfall_kwh": ("shortfall\n(kWh)", "z.3f"),
    "cost_eur": ("cost\n(EUR)", "z.4f"),
    "best_bound_eur": ("best bound\n(EUR)", "z.4f"),
    "above_bound": ("above\nbound", "z.2%"),
    "iterate_cost_eur": ("raw cost\n(EUR)", "z.4f"),
    "iterate_residual_kwh": ("raw error\n(kWh)", "z.3f"),
}


def compare(
    scenario: options.Source = None,
    algorithms: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="Names, or FILE.py:FUNCTION. By default, all."),
    ] = None,
    out: options.Out = None,
    solver: options.Solver = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a market with several algorithms, and compare their effort and their cost."""
    with exit_status():
        from flexmarket.cli.progress import watch_run
        from flexmarket.study import comparison

        options.check_out(out, overwrite, comparison.LAYOUT)
        case = options.scenario_of(scenario, changes, solver, seed)
        compared = comparison.compare(case, options.split(algorithms), broker, watch_run)
        directory = options.save(compared, out, overwrite)
        note("")
        _show(compared.table)
        say(f"\nResult: {directory}")
        failures = [f"{each.label} failed: {each.error}" for each in compared.trials if each.error]
        if failures:
            raise FlexmarketError("\n".join(failures))


def _show(table: "pd.DataFrame") -> None:
    from flexmarket.cli.tables import cell, show_table

    for columns in (_EFFORT, _OUTCOME):
        rows = [
            [row["algorithm"], *(cell(row[name], form) for name, (_, form) in columns.items())]
            for row in table.to_dict("records")
        ]
        show_table(["algorithm", *(heading for heading, _ in columns.values())], rows, "right")
        say()
    say("Shortfall and cost are as dispatched. Raw is the algorithm's own last iterate.")
    for label, warnings in zip(table["algorithm"], table["warnings"], strict=True):
        if warnings:
            say(f"{label}: {warnings}")
