"""Private brokers on loopback that last for one `with` block."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from flexmarket.errors import FlexmarketError

LOOPBACK = "127.0.0.1"

MOSQUITTO_FOLDERS = (
    "/usr/sbin",
    "/usr/local/sbin",
    "/opt/homebrew/sbin",
    "/opt/homebrew/opt/mosquitto/sbin",
    "/usr/local/opt/mosquitto/sbin",
    "/home/linuxbrew/.linuxbrew/sbin",
    "/opt/local/sbin",
    r"C:\Program Files\mosquitto",
)
"""Where package managers put Mosquitto, often outside a user's PATH."""

_MOSQUITTO_SETTINGS = """\
listener {port} {host}
allow_anonymous true
persistence false
set_tcp_nodelay true
max_inflight_messages 200
max_queued_messages 1000000
log_dest stderr
log_type error
"""

_START_S = 60.0
_PORT_ATTEMPTS = 3
_HERE = Path(__file__).parent

_Command = Callable[[int], AbstractContextManager[list[str]]]
"""Gives the command line for a port, and holds its files until the broker has read them."""


def find_mosquitto() -> str | None:
    """The path of the installed Mosquitto, if there is one."""
    folders = [*os.get_exec_path(), *MOSQUITTO_FOLDERS]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def free_port() -> int:
    """A loopback port that is unused at this moment."""
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def private_mosquitto(port: int | None = None, settings: str = "") -> AbstractContextManager[str]:
    """Run Mosquitto and yield its URL. `settings` are further lines of mosquitto.conf."""

    @contextmanager
    def command(port: int) -> Iterator[list[str]]:
        program = find_mosquitto()
        if program is None:
            raise FlexmarketError("Mosquitto is not installed. Install it, or use --broker auto.")
        with tempfile.TemporaryDirectory(prefix="flexmarket-") as folder:
            path = Path(folder, "mosquitto.conf")
            text = _MOSQUITTO_SETTINGS.format(port=port, host=LOOPBACK)
            path.write_text(f"{text}{settings}\n", encoding="utf-8")
            yield [program, "-c", str(path)]

    return _serve("Mosquitto", command, port)


def private_amqtt(port: int | None = None) -> AbstractContextManager[str]:
    """Run amqtt, the broker that comes with flexmarket, and yield its URL."""

    @contextmanager
    def command(port: int) -> Iterator[list[str]]:
        yield [sys.executable, "-P", str(_HERE / "amqtt_server.py"), f"{LOOPBACK}:{port}"]

    return _serve("amqtt", command, port)


@contextmanager
def _serve(name: str, command: _Command, fixed_port: int | None) -> Iterator[str]:
    """Start a broker, trying again in case another program took the free port first."""
    for _ in range(1 if fixed_port else _PORT_ATTEMPTS):
        port = fixed_port or free_port()
        with ExitStack() as stack:
            log = stack.enter_context(tempfile.TemporaryFile())
            with command(port) as arguments:
                process = stack.enter_context(_kept(arguments, log.fileno()))
                listening = _await_port(name, process, port)
            if listening:
                yield f"mqtt://{LOOPBACK}:{port}"
                return
            log.seek(0)
            output = log.read().decode(errors="replace").strip() or "it gave no reason"
    raise FlexmarketError(f"{name} did not start: {output.splitlines()[-1]}")


@contextmanager
def _kept(arguments: list[str], log: int) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command under the keeper, in a session that the terminal's Ctrl-C does not reach."""
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", str(_HERE / "keeper.py"), *arguments],
        stdin=subprocess.PIPE,
        stdout=log,
        stderr=log,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        process.communicate(b"\n")  # closing is not enough if a forked child holds the pipe too


def _await_port(name: str, process: subprocess.Popen[bytes], port: int) -> bool:
    """Wait until the port accepts connections; False if the process ends first."""
    deadline = time.monotonic() + _START_S
    while process.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex((LOOPBACK, port)) == 0:
                return True
        if time.monotonic() > deadline:
            raise FlexmarketError(f"{name} did not start within {_START_S:g} s.")
        time.sleep(0.01)
    return False
