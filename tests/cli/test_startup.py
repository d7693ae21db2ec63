"""The command imports Mesa's core first, and the rest of Mesa still works for a user's code."""

import subprocess
import sys

_SCRIPT = """
import sys
from flexmarket.cli.startup import import_mesa_core
import_mesa_core()
import mesa
if mesa.__version__.startswith("3.3."):
    assert "scipy" not in sys.modules and "networkx" not in sys.modules
assert mesa.Agent(mesa.Model()).unique_id == 1
from mesa.experimental.continuous_space import ContinuousSpace
assert mesa.experimental.continuous_space.ContinuousSpace is ContinuousSpace
assert mesa.space.SingleGrid(2, 3, torus=False).height == 3
assert not hasattr(mesa, "nothing")
"""


def test_the_deferred_parts_of_mesa_load_when_they_are_used():
    done = subprocess.run(
        [sys.executable, "-c", _SCRIPT], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
