"""The `flexmarket` command and its subcommands."""

from typing import Annotated

import typer

from flexmarket.cli.agent import agent
from flexmarket.cli.broker import broker
from flexmarket.cli.check import check
from flexmarket.cli.compare import compare
from flexmarket.cli.conform import conform
from flexmarket.cli.export import export
from flexmarket.cli.init import init
from flexmarket.cli.report import report
from flexmarket.cli.reproduce import reproduce
from flexmarket.cli.run import run
from flexmarket.cli.scenarios import scenarios
from flexmarket.cli.sweep import sweep
from flexmarket.cli.terminal import say
from flexmarket.cli.trace import trace
from flexmarket.cli.ui import ui

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (run, ui, scenarios, init, check, report, compare, sweep, reproduce, broker, trace):
    app.command()(command)
for name, group in {"agent": agent, "conform": conform, "export": export}.items():
    app.add_typer(group, name=name)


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
