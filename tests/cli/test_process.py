"""The command as a process of its own, running a real market."""

import os
import signal
import subprocess
import sys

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
    assert "round 1:" in done.stderr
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
