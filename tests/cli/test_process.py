"""The command as a process of its own, running a real market."""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import flexmarket

RUN = [sys.executable, "-m", "flexmarket", "run"]


def test_the_default_market_runs(tmp_path):
    done = subprocess.run(RUN, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    (directory,) = (tmp_path / "results").iterdir()
    result = flexmarket.read_result(directory)
    assert result.summary["trades"][0]["decision"] == "accepted"
    assert done.stdout.startswith(result.story())
    assert result.summary["broker"] in done.stderr
    assert "Offer, round 1:" in done.stderr
    assert "CBC, the default for hourly periods" in done.stderr
    assert (result.summary["solver"], result.summary["cut_short"]) == ("cbc", None)
    assert "<svg" in (directory / "report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("number", "to_group", "status"), [(signal.SIGINT, True, 130), (signal.SIGTERM, False, 143)]
)
def test_a_signal_leaves_no_process_and_no_file(tmp_path, number, to_group, status):
    with subprocess.Popen(
        [*RUN, "paper-400", "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            assert process.stderr.readline().startswith("Running paper-400 over ")
            children = psutil.Process(process.pid).children(recursive=True)
            (os.killpg if to_group else os.kill)(process.pid, number)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert children
    assert (process.returncode, errors.splitlines()[-1]) == (status, f"Stopped by {number.name}.")
    assert "Traceback" not in errors
    assert not [child for child in children if _outlives(child)]
    assert not list(tmp_path.iterdir())


class Terminal:
    """The user's end of a pty."""

    def __init__(self, process, end):
        self.process, self.end, self.shown = process, end, ""

    def wait_for(self, text):
        while text not in self.shown:
            assert select.select([self.end], [], [], 120)[0], self.shown
            self.shown += os.read(self.end, 65536).decode(errors="replace")

    def wait_for_cbc(self):
        parent = psutil.Process(self.process.pid)
        while self.process.poll() is None:
            with suppress(psutil.Error):
                if any(child.name() == "cbc" for child in parent.children(recursive=True)):
                    return
            time.sleep(0.002)
        raise AssertionError("CBC never ran")

    def press_ctrl_c(self):
        os.write(self.end, b"\x03")


@contextmanager
def in_a_terminal(folder, *arguments):
    pytest.importorskip("termios")
    login = "import os, sys; os.login_tty(0); os.execv(sys.argv[1], sys.argv[1:])"
    ours, theirs = os.openpty()
    command = [sys.executable, "-c", login, *RUN, "--out", "out", *arguments]
    environment = os.environ | {"TMPDIR": str(folder), "TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen(command, cwd=folder, env=environment, stdin=theirs) as process:
        os.close(theirs)
        try:
            yield Terminal(process, ours)
        finally:
            process.kill()
            os.close(ours)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_first_ctrl_c_keeps_the_result_of_the_sessions_so_far(tmp_path, workers):
    changes = [f"solver.workers={workers}", "profiles.synthetic=6", "horizon.days=30"]
    changes.append("algorithm.gap=0.001")  # without a stated gap, LPs answer and CBC never runs
    options = [word for change in changes for word in ("--set", change)]
    with in_a_terminal(tmp_path, "--solver", "cbc", *options) as terminal:
        terminal.wait_for("solved by CBC")
        terminal.wait_for_cbc()
        terminal.press_ctrl_c()
        terminal.wait_for("Report: ")
        assert terminal.process.wait(60) == 130
    result = flexmarket.read_result(tmp_path / "out")
    assert (result.summary["cut_short"], result.summary["lost_sites"]) == ("interrupt", [])
    assert len(result.schedules) == 6 * 24 * (result.summary["sessions"] + 1) < 6 * 24 * 30
    assert "Press Ctrl-C again" in terminal.shown
    assert "cut short by an interrupt" in terminal.shown
    assert "cut short by an interrupt" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize("workers", [0, 1])
def test_a_second_ctrl_c_leaves_no_process_and_no_file(tmp_path, workers):
    with in_a_terminal(tmp_path, "paper-400", "--set", f"solver.workers={workers}") as terminal:
        terminal.wait_for("solved by")
        terminal.press_ctrl_c()
        terminal.wait_for("Press Ctrl-C again")
        children = psutil.Process(terminal.process.pid).children(recursive=True)
        terminal.press_ctrl_c()
        terminal.wait_for("Stopped by SIGINT.")
        assert terminal.process.wait(60) == 130
    assert "Traceback" not in terminal.shown
    assert not [child for child in children if _outlives(child)]
    assert not list(tmp_path.iterdir())


def _outlives(child):
    """An orphan that has ended may stay a zombie where nobody collects it."""
    for _ in range(100):
        try:
            if child.status() == psutil.STATUS_ZOMBIE:
                return False
            child.wait(0.1)
        except psutil.NoSuchProcess:
            return False
        except psutil.TimeoutExpired:
            continue
    return True


WEEKS = [
    *("--set", "profiles.synthetic=2", "--set", "horizon.days=30", "--set", "battery.share=0"),
    *("--set", "ev.share=1", "--set", "solver={name='highs', workers=0}"),
    *("--set", "buyers=[{name='dso', role='dso', capacity={import_kw=7}}]"),
]


@pytest.mark.slow
def test_a_run_that_is_killed_and_then_interrupted_resumes_to_the_same_files(tmp_path):
    def run(*options):
        command = [*RUN, *WEEKS, *options]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    out, weeks = tmp_path / "out", [*WEEKS, "--broker", "memory"]
    with in_a_terminal(tmp_path, *weeks) as terminal:
        terminal.wait_for("repeat the command with --out out --resume")
        while not (out / "checkpoint" / "checkpoint.json").exists():
            assert terminal.process.poll() is None
            time.sleep(0.01)
    assert "carry on with --resume" in run("--out", "out").stderr
    assert "other settings" in run("--out", "out", "--resume", "--seed", "1").stderr
    with in_a_terminal(tmp_path, *weeks, "--resume") as terminal:
        terminal.wait_for("Resuming after session")
        terminal.press_ctrl_c()
        terminal.wait_for("To carry on from the last whole day")
        assert terminal.process.wait(60) == 130
    assert flexmarket.read_result(out).summary["cut_short"] == "interrupt"
    assert run("--out", "out", "--resume").returncode == run("--out", "whole").returncode == 0
    assert {f.name for f in out.iterdir()} == {f.name for f in (tmp_path / "whole").iterdir()}
    for name in ("schedules.csv", "flexibility.csv", "households.csv", "moves.csv"):
        assert (out / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert flexmarket.read_result(out).summary["rejected"] == {}
    assert "holds an earlier result" in run("--out", "out", "--resume").stderr
