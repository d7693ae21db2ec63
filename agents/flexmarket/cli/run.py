"""`flexmarket run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say

if TYPE_CHECKING:
    from flexmarket.report.result import Result
    from flexmarket.scenario.scenario import Scenario


def run(
    scenario: options.Source = None,
    out: options.Out = None,
    algorithm: options.Algorithm = None,
    solver: options.Solver = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
    name: Annotated[
        str | None,
        typer.Option("--run", metavar="NAME", help="Its name in topics. By default, a random one."),
    ] = None,
    dask: options.Dask = None,
) -> None:
    """Run a market, tell what happened, and write the result folder."""
    with exit_status():
        from flexmarket.simulation import storage
        from flexmarket.simulation.pool import early_pool

        options.check_out(out, overwrite, storage.RESULT_LAYOUT)
        case = options.scenario_of(scenario, changes, solver, seed, algorithm)
        with early_pool(case.settings.solver, 0 if dask else len(case.sites)):
            result = _simulate(case, broker, name, dask)
        conclude(result, out, overwrite)


def conclude(result: "Result", out: Path | None, overwrite: bool) -> None:
    """Write the folder and tell the story."""
    from flexmarket.simulation import storage

    directory = options.save(result, out, overwrite)
    note("")
    say(result.story())
    say(f"\nResult: {directory}\nReport: {directory / storage.REPORT}")


def _simulate(scenario: "Scenario", broker: str, name: str | None, dask: str | None) -> "Result":
    from flexmarket.api import Market
    from flexmarket.cli.progress import show_progress

    with show_progress() as progress, Market(scenario, broker, progress, name, dask) as market:
        note(f"Running {scenario.name} over {market.broker_description}.")
        if expected := ", ".join(map(str, scenario.settings.outside.addresses)):
            note(f"The run {market.run_name!r} expects these from outside: {expected}.")
        return market.result()
