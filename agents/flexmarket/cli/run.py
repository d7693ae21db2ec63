"""`flexmarket run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say
from flexmarket.plugins import anchored

if TYPE_CHECKING:
    from flexmarket.report.result import Result
    from flexmarket.scenario.scenario import Scenario


def run(
    scenario: options.Source = None,
    out: options.Out = None,
    algorithm: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="How the aggregator steers the homes: a name, or FILE.py:FUNCTION."
        ),
    ] = None,
    solver: options.Solver = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a market, tell what happened, and write the result folder."""
    with exit_status():
        from flexmarket.scenario.loader import load
        from flexmarket.simulation import folder

        options.check_out(out, overwrite, folder.RESULT_LAYOUT)
        name = algorithm and anchored(algorithm, Path.cwd())
        given = {"algorithm.name": name, "solver.name": solver, "seed": seed}
        result = _simulate(load(scenario, options.overrides_of(changes, given)), broker)
        directory = options.save(result, out, overwrite)
        note("")
        say(result.story())
        say(f"\nResult: {directory}\nReport: {directory / folder.REPORT}")


def _simulate(scenario: "Scenario", broker: str) -> "Result":
    from flexmarket.api import Market
    from flexmarket.cli.progress import show_progress

    with show_progress() as progress, Market(scenario, broker, progress) as market:
        note(f"Running {scenario.name} over {market.broker_description}.")
        return market.result()
