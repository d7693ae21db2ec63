"""The power flow against pandapower's, which runs in an environment of its own."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from networks import load_on

PYTHON = os.environ.get("FLEXMARKET_PANDAPOWER_PYTHON", "")
pytestmark = [
    pytest.mark.pandapower,
    pytest.mark.skipif(not PYTHON, reason="needs pandapower: run `make test-pandapower`"),
]


def solved(out, *cases):
    script = Path(__file__).with_name("pandapower_reference.py")
    subprocess.run([PYTHON, script, out, *cases], check=True)
    return sorted(out.iterdir())


def compare(folder):
    expected = json.loads((folder / "expected.json").read_text())
    network = (folder / "grid.json").read_text()
    grid = load_on(folder, network, expected["buses"], {"grid.power_factor": 0.95}).grid
    flow, position_of = grid.flow(np.array(expected["net_kw"])), grid.circuit.position_of
    worst_pu = worst_percent = 0.0
    for case, theirs in enumerate(expected["cases"]):
        assert set(map(int, theirs["voltage_pu"])) == set(position_of), folder.name
        for bus, voltage_pu in theirs["voltage_pu"].items():
            worst_pu = max(worst_pu, abs(flow.voltage_pu[position_of[int(bus)], case] - voltage_pu))
        for name, ours in zip(grid.branches, flow.loading_percent[:, case], strict=True):
            if not name.startswith("switch"):
                percent, active_mw = theirs["branches"][name]
                worst_percent = max(worst_percent, abs(abs(ours) - percent))
                assert abs(active_mw) < 1e-6 or ours * active_mw > 0, (folder.name, name)
    print(f"{folder.name}: {worst_pu:.1e} pu, {worst_percent:.1e} %")
    return worst_pu < 1e-7 and worst_percent < 1e-3


def test_every_kind_of_element_agrees(tmp_path):
    folders = solved(tmp_path)
    assert folders
    assert [folder.name for folder in folders if not compare(folder)] == []


def test_the_simbench_feeders_agree(tmp_path, shared):
    names = ("grid-evening", "grid-noon")
    solved(tmp_path, *(shared / "cases" / name for name in names))
    if not (tmp_path / names[0]).exists():
        pytest.skip("pandapower 2 cannot read the files of pandapower 3")
    assert [name for name in names if not compare(tmp_path / name)] == []
