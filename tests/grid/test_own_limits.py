"""The limits that a network file gives its elements."""

import numpy as np
import pytest

import flexmarket
from flexmarket.errors import InputError
from flexmarket.report.grid_story import tell_flow_before
from flexmarket.results.grid import violated_periods
from grid.test_network_files import BUSES, CABLE, street
from networks import load_on


def limited(**tables):
    """The source's bus has limits that do not apply, and bus 1 has pandapower's marks for none."""
    own = [(0.5, 1.5), (0.0, 2.0), (0.97, None), (0.85, 1.05)]
    buses = [
        bus | {"min_vm_pu": low, "max_vm_pu": high}
        for bus, (low, high) in zip(BUSES, own, strict=True)
    ]
    return street({"max_loading_percent": 50}, bus=buses, **tables)


def test_an_elements_limit_holds_where_the_scenario_states_none(tmp_path):
    grid = load_on(tmp_path, limited(), [3]).grid
    assert grid.limits("max_loading_percent").tolist() == [100, 50, 50]
    assert grid.limits("min_voltage_pu")[1:].tolist() == [0.9, 0.97, 0.85]
    assert grid.limits("max_voltage_pu")[1:].tolist() == [1.1, 1.1, 1.05]
    assert (grid.min_voltage_pu, grid.max_voltage_pu) == (0.85, 1.1)
    forward, _, _, undervoltage = grid.excess(grid.flow(np.array([[100.0]])))
    assert (forward[:, 0] > 1).tolist() == [False, True, True]
    assert (undervoltage[:, 0] > 1).tolist() == [False, False, True, False]


def test_a_stated_limit_holds_for_all_even_if_it_is_the_default(tmp_path):
    grid = load_on(tmp_path, limited(), [3], {"grid.max_loading_percent": 100}).grid
    assert grid.limits("max_loading_percent").tolist() == [100] * 3
    assert grid.limits("min_voltage_pu")[2] == 0.97


def test_merged_buses_keep_the_tightest_limits(tmp_path):
    tie = {"bus": 2, "element": 3, "et": "b", "closed": True}
    grid = load_on(tmp_path, limited(switch=[tie]), [3]).grid
    assert (grid.limits("min_voltage_pu")[2], grid.limits("max_voltage_pu")[2]) == (0.97, 1.05)


@pytest.mark.parametrize(("in_ka", "allowed_a"), [(0.1, 100), (0.2, 135), (0.4, 135)])
def test_a_lines_limit_and_its_switch_both_hold(tmp_path, in_ka, allowed_a):
    switch = {"bus": 1, "element": 0, "et": "l", "closed": True, "in_ka": in_ka}
    grid = load_on(tmp_path, limited(switch=[switch]), [3]).grid
    rated_a = grid.circuit.branches[1].rated_a[0]
    assert rated_a * grid.limits("max_loading_percent")[1] / 100 == pytest.approx(allowed_a)


def test_limits_that_leave_no_voltage_are_refused(tmp_path):
    with pytest.raises(
        InputError, match=r"grid.json: .* 'bus 2' must be at least 0.97 and at most"
    ):
        load_on(tmp_path, limited(), [3], {"grid.max_voltage_pu": 0.96})


def test_a_result_counts_and_names_violations_by_the_elements_own_limits(tmp_path):
    lines = [CABLE | {"from_bus": bus, "to_bus": bus + 1} for bus in (1, 2)]
    lines[1]["max_loading_percent"] = 0.4
    case = load_on(tmp_path, street(line=lines), [3], {"buyers": []})
    result = flexmarket.run(case)
    rows = result.grid[result.grid["element"] == "line 1"]
    over = rows["timestamp"][rows["metered_loading_percent"] > 0.5]
    assert 0 < len(over) == result.summary["grid"]["metered"]["violated_periods"] < len(rows)
    assert violated_periods(result, "metered").tolist() == over.tolist()
    assert "above 0.4 %" in " ".join(result.summary["warnings"])
    assert "(limit 0.4 %)" in " ".join(tell_flow_before(result.summary, "before", False))
