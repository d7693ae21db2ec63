"""`flexmarket init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import say


def init(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder to hold scenario.toml.")
    ],
) -> None:
    """Write a commented scenario to edit."""
    with exit_status():
        from flexmarket.scenario.bundled import write_template

        say(f"Wrote {write_template(directory)}")
        say(f"Edit it, then: flexmarket run {shlex.quote(str(directory))}")
