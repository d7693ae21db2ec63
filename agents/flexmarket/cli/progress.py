"""A run's progress on standard error: a live bar on a terminal, plain lines elsewhere."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich import progress as bars
from rich.console import Console

from flexmarket.cli.terminal import note
from flexmarket.report.words import count, eur, where
from flexmarket.simulation.progress import Listener, Progress

#: A long round gets a plain line this often, so that a log shows that the run is alive.
_HEARTBEAT_S = 10.0


def show_progress() -> AbstractContextManager[Listener]:
    """A listener to give to the market, which shows its progress until the block ends."""
    console = Console(stderr=True)
    return _bar(console) if console.is_interactive else nullcontext(_Lines())


def watch_run(label: str) -> AbstractContextManager[Listener | None]:
    """Announce one of many runs. Off a terminal, that line is all that it gets."""
    note(f"Running {label}.")
    console = Console(stderr=True)
    return _bar(console) if console.is_interactive else nullcontext()


@contextmanager
def _bar(console: Console) -> Iterator[Listener]:
    columns = (
        bars.SpinnerColumn("line"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=12),
        bars.TextColumn("{task.fields[state]}", markup=False),
    )
    with bars.Progress(*columns, console=console, transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("Starting", total=None, state="")

        def update(now: Progress) -> None:
            state = ", ".join([f"{now.done}/{now.total}", *_amounts(now)])
            title, done = where(now), now.done
            bar.update(task, description=title, completed=done, total=now.total, state=state)

        yield update


class _Lines:
    """Prints a line as each stage or round begins, and again if it lasts long.

    A run of several sessions gets one line for each session instead.
    """

    def __init__(self) -> None:
        self._title = ""
        self._printed_at = 0.0
        self._session = 0

    def __call__(self, now: Progress) -> None:
        if now.sessions == 1:
            self._by_round(now)
        elif self._session < now.session <= now.sessions:
            self._session = now.session
            note(f"Session {now.session} of {now.sessions}")

    def _by_round(self, now: Progress) -> None:
        if not now.total:
            return
        if where(now) != self._title:
            note(_line(now, f"asking {count(now.total, 'agent')}"))
        elif time.monotonic() - self._printed_at > _HEARTBEAT_S:
            note(_line(now, f"{now.done} of {now.total} have answered"))
        else:
            return
        self._title, self._printed_at = where(now), time.monotonic()


def _line(now: Progress, state: str) -> str:
    return ", ".join([f"{where(now)}: {state}", *_amounts(now)])


def _amounts(now: Progress) -> list[str]:
    amounts = {"best so far": now.cost_eur, "bound": now.bound_eur}
    return [f"{name} {eur(value)}" for name, value in amounts.items() if value is not None]
