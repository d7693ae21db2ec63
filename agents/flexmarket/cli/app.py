"""The `flexmarket` command and its subcommands."""

from typing import Annotated

import typer

from flexmarket.cli.compare import compare
from flexmarket.cli.init import init
from flexmarket.cli.reproduce import reproduce
from flexmarket.cli.run import run
from flexmarket.cli.scenarios import scenarios
from flexmarket.cli.terminal import say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (run, compare, reproduce, scenarios, init):
    app.command()(command)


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
