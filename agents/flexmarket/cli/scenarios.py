"""`flexmarket scenarios`."""

from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say


def scenarios() -> None:
    """List the bundled scenarios."""
    with exit_status():
        from flexmarket.scenario.bundled import bundled

        descriptions = bundled()
        width = max(map(len, descriptions), default=0)
        for name, description in descriptions.items():
            say(f"{name:{width}}  {description}")
        note("\nRun one with: flexmarket run NAME")
