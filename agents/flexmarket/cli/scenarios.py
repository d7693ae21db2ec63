"""`flexmarket scenarios`, `init` and `check`: list, create and validate scenarios."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.terminal import note, say
from flexmarket.errors import InputError


def scenarios() -> None:
    """List the bundled scenarios."""
    from flexmarket.scenario.bundled import bundled

    descriptions = bundled()
    width = max(map(len, descriptions), default=0)
    for name, description in descriptions.items():
        say(f"{name:{width}}  {description}")
    note("\nRun one with: flexmarket run NAME")


def init(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder to hold scenario.toml.")
    ],
) -> None:
    """Write a commented scenario to edit."""
    from flexmarket.scenario.bundled import write_template

    say(f"Wrote {write_template(directory)}")
    say(f"Edit it, then: flexmarket run {shlex.quote(str(directory))}")


def check(
    scenario: options.Source = None,
    changes: options.Changes = None,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw the inputs as understood into check.png.")
    ] = False,
    plot_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw them into this PNG, SVG or PDF file.")
    ] = None,
) -> None:
    """Show how a scenario and its files are understood, and every problem, without trading."""
    from flexmarket.report.inventory import inventory
    from flexmarket.report.words import count
    from flexmarket.scenario.loader import examine

    case, findings = examine(scenario, options.overrides_of(changes, {}))
    if case and case.settings.devices and not findings.problems:
        from flexmarket.simulation.trial import try_plugins

        with findings.collecting():
            try_plugins(case)
    warnings = [f"Warning: {warning}" for warning in findings.warnings]
    for block in (findings.notes, list(inventory(case)) if case else [], warnings):
        if block:
            say("\n".join(block) + "\n")
    if case and (plot or plot_file):
        from flexmarket.report.inputs import save_inputs

        save_inputs(case, path := plot_file or Path("check.png"))
        say(f"Wrote {path}")
    if findings.problems:
        raise InputError("\n".join([count(len(findings.problems), "problem"), *findings.problems]))
    say("No problems found.")
