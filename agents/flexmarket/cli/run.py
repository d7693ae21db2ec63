"""`flexmarket run` and `report`: run a market, and rebuild a stored result's report."""

import signal
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import FirstInterrupt
from flexmarket.cli.startup import import_mesa_core
from flexmarket.cli.terminal import note, say
from flexmarket.errors import InputError

if TYPE_CHECKING:
    from flexmarket.results.tables import ResultTables
    from flexmarket.scenario.scenario import Scenario


def run(
    scenario: options.Source = None,
    out: options.Out = None,
    algorithm: options.Algorithm = None,
    solver: options.Solver = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="End each search after this long, with the best plans so far."
        ),
    ] = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
    name: Annotated[
        str | None,
        typer.Option("--run", metavar="NAME", help="Its name in topics. By default, a random one."),
    ] = None,
    dask: options.Dask = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Carry on from the last whole day of the run in --out."),
    ] = False,
) -> None:
    """Run a market, tell what happened, and write the result folder.

    In a terminal, Ctrl-C ends it with the best plans so far. A second one stops it at once.
    A run of several days that was stopped or killed carries on with --resume.
    """
    with ExitStack() as helpers:
        # Each helper process is started as soon as it can be, to load while this one does.
        from flexmarket.report.figure_worker import early_figure_worker

        helpers.enter_context(early_figure_worker())
        from flexmarket.cli.destination import Destination
        from flexmarket.simulation.pool import early_pool

        destination = Destination(out, overwrite, resume)
        case = options.scenario_of(scenario, changes, solver, seed, algorithm, time_limit)
        chosen = case.settings.solver.resolved(case.period_hours)
        helpers.enter_context(early_pool(chosen, 0 if dask else len(case.sites)))
        from flexmarket.transport.connect import early_broker

        helpers.enter_context(early_broker(broker))
        with destination.for_run(case, dask) as checkpoint:
            interrupt = helpers.enter_context(FirstInterrupt())
            tables = _simulate(case, broker, name, dask, checkpoint, interrupt)
            save_and_print(tables, destination.out, destination.overwrite)
            destination.note_saved(is_complete=tables.summary.get("cut_short") != "interrupt")
    if interrupt.has_come:
        raise typer.Exit(128 + signal.SIGINT)


def save_and_print(tables: "ResultTables", out: Path | None, overwrite: bool) -> None:
    """Write the result folder, and print the summary and the paths."""
    from flexmarket.report.result import Result
    from flexmarket.results import storage

    result = Result.of(tables)
    directory = options.save(result, out, overwrite)
    note("")
    say(result.story())
    say(f"\nResult: {directory}\nReport: {directory / storage.REPORT}")


def _simulate(
    scenario: "Scenario",
    broker: str,
    name: str | None,
    dask: str | None,
    checkpoint: Path | None,
    interrupt: FirstInterrupt,
) -> "ResultTables":
    import_mesa_core()
    from flexmarket.cli.progress import show_progress
    from flexmarket.simulation.model import MarketModel

    with (
        show_progress() as progress,
        MarketModel(scenario, broker, progress, name, dask, checkpoint) as market,
    ):
        interrupt.divert(market.cut_short)
        note(f"Running {scenario.name} over {market.broker_description}.")
        note(_solver_choice(scenario, market.solver.name))
        if market.is_resumed:
            done = market.aggregator.record.market.sessions
            note(f"Resuming after session {done:,} of {market.progress.sessions:,}.")
        if expected := ", ".join(map(str, scenario.settings.outside.addresses)):
            note(f"The run {market.run_name!r} expects these from outside: {expected}.")
        return market.result()


def _solver_choice(scenario: "Scenario", name: str) -> str:
    choice = f"The homes' MILPs are solved by {'CBC' if name == 'cbc' else 'HiGHS'}"
    if scenario.settings.solver.name != "auto":
        return f"{choice}."
    if name == "cbc":
        return f"{choice}, the default for hourly periods."
    if scenario.period_hours < 1:
        return f"{choice}, the default for periods shorter than an hour."
    return f"{choice}, because CBC does not run on this machine."


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save the figures as PNG and SVG in this new folder."),
    ] = None,
) -> None:
    """Build a stored result's report.html anew."""
    from flexmarket.report.figures import draw_figures, inline_svg
    from flexmarket.report.page import render_page
    from flexmarket.results import folder, storage

    result = storage.read_result(directory)
    try:
        drawn = draw_figures(result)
        page = render_page(result, lambda: {name: inline_svg(drawn[name], name) for name in drawn})
    except (KeyError, TypeError) as error:
        raise InputError(f"{directory}: the result is damaged or incomplete: {error}") from None
    folder.replace_file(directory / storage.REPORT, page)
    say(f"Report: {directory / storage.REPORT}")

    def fill(new: Path) -> None:
        for name, figure in drawn.items():
            for kind in ("png", "svg"):
                figure.savefig(new / f"{name}.{kind}", dpi=150)

    if figures is not None:
        folder.write_folder(figures, fill, False, folder.NEW_LAYOUT)
        say(f"Figures: {figures}")
