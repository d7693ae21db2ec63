"""The `flexmarket` command and its subcommands."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from flexmarket.cli import agent, export, run, scenarios, servers, testbed
from flexmarket.cli.exits import exit_status
from flexmarket.cli.notebooks import notebooks
from flexmarket.cli.study import comparison, four_regimes, reproduction, sweeps
from flexmarket.cli.terminal import say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
agents = typer.Typer(help="Run one role as its own process. They may start in any order.")
exports = typer.Typer(help="Write a result, or a home's model, in another format.")
conform = typer.Typer(help="Play the aggregator against your own agent, rule by rule.")


def _add(group: typer.Typer, *commands: Callable[..., None], **texts: Any) -> None:
    """Register commands, with their errors and signals turned into exit statuses."""
    for command in commands:
        group.command(**texts)(exit_status()(command))


_add(app, run.run, servers.ui, scenarios.scenarios, scenarios.init, scenarios.check, run.report)
_add(app, comparison.compare, four_regimes.regimes, sweeps.sweep, reproduction.reproduce)
_add(app, servers.broker, testbed.trace, notebooks)
_add(exports, export.uftp, export.lp)
_add(agents, agent.hems)
for role in ("dso", "brp"):
    _add(agents, agent.buyer(role), name=role, help=f"Play a {role.upper()}.")
_add(agents, agent.aggregator, agent.observer)
_TEST = "Test {}. It is asked about the scenario's horizon."
_add(conform, testbed.conform("hems", "home_000"), name="hems", help=_TEST.format("a HEMS"))
_add(conform, testbed.conform("buyer", "dso"), name="buyer", help=_TEST.format("a DSO or a BRP"))
for name, group in {"agent": agents, "conform": conform, "export": exports}.items():
    app.add_typer(group, name=name, no_args_is_help=True)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"flexmarket {version('flexmarket')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate a local flexibility market: homes, an aggregator and buyers, talking over MQTT.

    Start with: flexmarket run
    """
