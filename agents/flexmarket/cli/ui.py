"""`flexmarket ui`."""

from typing import Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say


def ui(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO", help=f"{options.SCENARIO_HELP} It joins the bundled ones."
        ),
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8765,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
) -> None:
    """Run a market in the browser, step by step, and play the DSO."""
    with exit_status():
        from flexmarket.extras import require

        require("flask", "ui")
        from flexmarket.ui.server import live_market

        with live_market(port, scenario) as server:
            say(url := f"http://{server.host}:{server.socket.getsockname()[1]}/")
            note("Stop it with Ctrl-C.")
            if browser:
                typer.launch(url)
            while True:
                server.handle_request()
