"""`flexmarket run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say
from flexmarket.errors import FlexmarketError, InputError

if TYPE_CHECKING:
    from flexmarket.report.result import Result
    from flexmarket.scenario.scenario import Scenario


def run(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO",
            help="A TOML file, a folder holding scenario.toml, or a bundled name. "
            "By default, a small bundled market.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="A new or empty folder. By default, a new one under results/."
        ),
    ] = None,
    algorithm: Annotated[
        str | None, typer.Option(metavar="NAME", help="How the aggregator steers the homes.")
    ] = None,
    solver: Annotated[
        str | None, typer.Option(metavar="cbc|highs", help="The homes' MILP solver.")
    ] = None,
    broker: Annotated[
        str,
        typer.Option(
            metavar="auto|memory|URL",
            help="auto starts a private broker, memory is a deterministic bus, and "
            "mqtt://HOST:PORT or mqtts://HOST:PORT is your own.",
        ),
    ] = "auto",
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The seed of all randomness.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a setting, as in buyers.dso.budget_eur=0.5. May be repeated.",
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier result in --out.")
    ] = False,
) -> None:
    """Run a market, tell what happened, and write the result folder."""
    with exit_status():
        from flexmarket.scenario.loader import load, parse_override
        from flexmarket.simulation import folder

        if out is None:
            folder.check_writable(folder.RESULTS)
        else:
            folder.check_free(out, overwrite)
        options = {"algorithm.name": algorithm, "solver.name": solver, "seed": seed}
        overrides = dict(map(parse_override, settings or ()))
        overrides.update({key: value for key, value in options.items() if value is not None})

        result = _simulate(load(scenario, overrides), broker)
        directory = _save(result, out, overwrite)
        note("")
        say(result.story())
        say(f"\nResult: {directory}\nReport: {directory / folder.REPORT}")


def _simulate(scenario: "Scenario", broker: str) -> "Result":
    from flexmarket.api import Market
    from flexmarket.cli.progress import show_progress

    with show_progress() as progress, Market(scenario, broker, progress) as market:
        note(f"Running {scenario.name} over {market.broker_description}.")
        return market.result()


def _save(result: "Result", out: Path | None, overwrite: bool) -> Path:
    try:
        return result.save(out, overwrite=overwrite)
    except InputError as error:  # `out` was taken during the run, whose work must not be lost
        raise FlexmarketError(f"{error}. This run's result is in {result.save()}") from error
