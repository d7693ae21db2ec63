"""Real processes on a real broker."""

import subprocess
import sys
from contextlib import ExitStack

SMALL = ["--set", "profiles.synthetic=4", "--set", "solver={name='highs', workers=0}"]
BRISK = ["--set", "timing={resend_s=0.1, site_timeout_s=3}"]


class Processes(ExitStack):
    """Ends what it has started."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def start(self, *command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder, **pipes))
        self.callback(process.kill)
        return process

    def flexmarket(self, *arguments):
        return self.start(sys.executable, "-m", "flexmarket", *arguments)


def wait_for(process, text):
    """Read a process's output up to the first line that holds `text`."""
    lines = []
    for line in process.stdout:
        lines.append(line)
        if text in line:
            return line
    raise AssertionError(f"it ended without {text!r}:\n{''.join(lines)}")


def succeed(process):
    output, _ = process.communicate(timeout=180)
    assert process.returncode == 0, output
    return output
