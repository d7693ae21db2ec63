"""How a command ends: its exit status, and one line in place of a traceback."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import typer

from flexmarket.cli.terminal import note
from flexmarket.errors import FlexmarketError, InputError

#: How long after a signal further ones are ignored, so that they cannot cut the clean-up short.
_CLEAN_UP_S = 10.0


class _Interrupter:
    """A signal handler that unwinds the program as Ctrl-C does, and remembers why."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._deaf_until = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if time.monotonic() >= self._deaf_until:
            self.signal, self._deaf_until = number, time.monotonic() + _CLEAN_UP_S
            raise KeyboardInterrupt


@contextmanager
def exit_status() -> Iterator[None]:
    """Exit with 2 on bad input, 1 on another expected failure, and 128 + N on signal N."""
    interrupter = _Interrupter()
    before = {number: signal.signal(number, interrupter) for number in _stop_signals()}
    try:
        yield
    except BaseException as error:
        if interrupter.signal is not None:  # whatever failed after a signal failed because of it
            with suppress(OSError):  # the terminal may be gone
                note(f"Stopped by {signal.Signals(interrupter.signal).name}.")
            raise typer.Exit(128 + interrupter.signal) from None
        if isinstance(error, FlexmarketError | OSError):
            note(f"Error: {_explain(error)}")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        raise
    finally:
        if interrupter.signal is None:  # else the clean-up at exit is still to be shielded
            for number, handler in before.items():
                signal.signal(number, handler)


def _stop_signals() -> list[signal.Signals]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    return numbers


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
