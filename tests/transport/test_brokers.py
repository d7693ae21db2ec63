"""Choosing a private broker, and leaving nothing of it behind."""

import getpass
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from flexmarket.errors import FlexmarketError
from flexmarket.transport import brokers
from flexmarket.transport.address import parse_address
from flexmarket.transport.connect import open_link
from processes import Processes, wait_for

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and scripts")

WAITING_RUN = """
import signal, sys
from flexmarket.transport.connect import open_link
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with open_link(sys.argv[1], 0) as link:
        print("ready", flush=True)
        link.next_delivery()
except KeyboardInterrupt:
    sys.exit(130)
"""


def descendants():
    return set(psutil.Process().children(recursive=True))


def survivors(processes):
    """Those still running after a generous wait; one that only awaits collection has ended."""

    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(200):
        if not (processes := [each for each in processes if running(each)]):
            break
        psutil.wait_procs(processes, timeout=0.05)
    return processes


@pytest.fixture
def bare_path(monkeypatch, tmp_path):
    """An empty folder as the only place where programs are looked for."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(brokers, "MOSQUITTO_FOLDERS", ())
    return tmp_path


@pytest.mark.usefixtures("mosquitto")
def test_auto_prefers_mosquitto():
    with open_link("auto", 0) as link:
        assert link.description.startswith("a private Mosquitto on 127.0.0.1:")


@pytest.mark.usefixtures("bare_path")
def test_auto_takes_amqtt_where_mosquitto_is_absent():
    with open_link("auto", 0) as link:
        assert link.description.startswith("the embedded amqtt broker on 127.0.0.1:")
    with pytest.raises(FlexmarketError, match="not installed"), open_link("mosquitto", 0):
        pass


@posix_only
def test_auto_takes_amqtt_where_mosquitto_fails_and_says_why(bare_path):
    (bare_path / "mosquitto").write_text("#!/bin/sh\necho 'Error: too old' >&2\nexit 3\n")
    (bare_path / "mosquitto").chmod(0o755)
    with open_link("auto", 0) as link:
        assert link.description.startswith("the embedded amqtt broker")
        assert link.description.endswith("(Mosquitto did not start: Error: too old)")


def test_listens_on_loopback_only_and_ends_on_an_exception(start):
    before = descendants()

    def fail_while_serving():
        with start() as url:
            sockets = [s for each in descendants() - before for s in each.net_connections()]
            raise OSError(url, [s.laddr for s in sockets if s.status == psutil.CONN_LISTEN])

    with pytest.raises(OSError, match="mqtt://") as caught:
        fail_while_serving()
    url, listening = caught.value.args
    assert listening == [("127.0.0.1", parse_address(url).port)]
    assert descendants() <= before


@posix_only
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", -15), ("SIGKILL", -9)])
def test_a_signal_to_the_process_group_leaves_nothing(private, name, status, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", WAITING_RUN, private],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        start_new_session=True,
    ) as run:
        try:
            assert run.stdout.readline() == b"ready\n"
            started = psutil.Process(run.pid).children(recursive=True)
            os.killpg(run.pid, getattr(signal, name))
            assert run.communicate(timeout=30) == (b"", b"")
        finally:
            run.kill()
    assert run.returncode == status
    assert started
    assert survivors(started) == []
    assert list(tmp_path.iterdir()) == []


def test_the_shipped_configuration_works_as_its_header_says(mosquitto, tmp_path):
    port, root = brokers.free_port(), Path(__file__).resolve().parents[2]
    folder = shutil.copytree(root / "broker", tmp_path / "broker")
    text = (folder / "mosquitto.conf").read_text().replace("1883", str(port))
    (folder / "mosquitto.conf").write_text(f"{text}user {getpass.getuser()}\n")
    subprocess.run(["mosquitto_passwd", "-b", folder / "passwords", "simulator", "x"], check=True)
    with Processes(tmp_path) as processes:
        wait_for(
            processes.start(brokers.find_mosquitto(), "-c", "broker/mosquitto.conf"), "running"
        )
        with open_link(f"mqtt://simulator:x@127.0.0.1:{port}") as link:
            link.subscribe(["flexmarket/#"])
        with pytest.raises(FlexmarketError, match="login"), open_link(f"mqtt://127.0.0.1:{port}"):
            pass
