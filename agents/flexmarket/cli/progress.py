"""A run's progress on standard error: a live bar on a terminal, plain lines elsewhere."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console

from flexmarket.cli.terminal import note
from flexmarket.report.words import eur

if TYPE_CHECKING:
    from flexmarket.simulation.model import Progress

Listener = Callable[["Progress"], None]

#: A long round gets a plain line this often, so that a log shows that the run is alive.
_HEARTBEAT_S = 10.0


def show_progress() -> AbstractContextManager[Listener]:
    """A listener to give to the market, which shows its progress until the block ends."""
    console = Console(stderr=True)
    return _bar(console) if console.is_interactive else _lines()


@contextmanager
def _bar(console: Console) -> Iterator[Listener]:
    columns = (
        bars.SpinnerColumn("line"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=16),
        bars.TextColumn("{task.fields[state]}", markup=False),
    )
    with bars.Progress(*columns, console=console, transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("Starting", total=None, state="")
        yield lambda now: bar.update(
            task, description=_title(now), completed=now.done, total=now.total, state=_state(now)
        )


@contextmanager
def _lines() -> Iterator[Listener]:
    lines = _Lines()
    yield lines.update
    lines.flush()


class _Lines:
    """Prints the last state of each round."""

    def __init__(self) -> None:
        self._unprinted: Progress | None = None
        self._printed_at = time.monotonic()

    def update(self, now: "Progress") -> None:
        if self._unprinted and _title(self._unprinted) != _title(now):
            self.flush()
        self._unprinted = now
        if time.monotonic() - self._printed_at > _HEARTBEAT_S:
            self.flush()

    def flush(self) -> None:
        if self._unprinted:
            note(f"{_title(self._unprinted)}: {_state(self._unprinted)}")
        self._unprinted, self._printed_at = None, time.monotonic()


def _title(now: "Progress") -> str:
    return now.stage.capitalize() + (f", round {now.round}" if now.round else "")


def _state(now: "Progress") -> str:
    amounts = {"cost": now.cost_eur, "bound": now.bound_eur}
    known = [f"{name} {eur(value)}" for name, value in amounts.items() if value is not None]
    return ", ".join([f"{now.done}/{now.total} homes", *known])
