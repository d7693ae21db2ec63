import json
import re

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.report.feeder import feeder_view, tree_layout
from flexmarket.results.grid import record_grid
from flexmarket.results.storage import write_result
from report.made_up import made_up
from report.made_up_grid import ODD_NAME, linear_grid, on_grid

WORST = ("max_loading_percent", "min_voltage_pu", "max_voltage_pu", "violated_periods")


def test_the_summary_has_the_worst_values_of_watched_buses_before_and_after():
    result = on_grid({12: -4, 19: 3, 20: 4}, {20: 2})
    grid = result.summary["grid"]
    assert [grid["baseline"][key] for key in WORST] == pytest.approx([200, 0.88, 1.12, 3])
    assert [grid["metered"][key] for key in WORST] == pytest.approx([100, 0.94, 0.98, 1])
    assert result.summary["warnings"] == [
        f'As metered, bus "{ODD_NAME}" is at 0.9400 pu at 20:00 on 2018-06-28, below 0.95 pu.'
    ]
    evening = result.grid[result.grid["timestamp"].dt.hour == 20].set_index("element")
    assert evening["baseline_loading_percent"].dropna().to_dict() == {"T": 200, "cable": 40}
    assert evening["metered_voltage_pu"].dropna().tolist() == pytest.approx([1.2, 0.96, 0.94])


def test_the_severity_sums_the_worst_element_of_each_period():
    result = on_grid({12: -4, 19: 3, 20: 4}, {20: 2})
    baseline, metered = (result.summary["grid"][state] for state in ("baseline", "metered"))
    assert (baseline["overload_kwh"], metered["overload_kwh"]) == pytest.approx((4 + 2 + 4, 0))
    assert baseline["voltage_violation_pu_h"] == pytest.approx(0.07 + 0.04 + 0.07)
    assert "kWh above the loading limit and 0.1800 pu-hours outside" in result.story()
    for state in (baseline, metered):  # as in an older result
        del state["overload_kwh"], state["voltage_violation_pu_h"]
    assert "pu-hours" not in result.story()


@pytest.mark.parametrize(
    ("limits", "violated"),
    [
        ({"max_loading_percent": 49.91, "min_voltage_pu": 0.97019, "max_voltage_pu": 0.97981}, 0),
        ({"max_loading_percent": 49.89}, 24),
        ({"min_voltage_pu": 0.97021}, 24),
        ({"max_voltage_pu": 0.97979}, 24),
    ],
)
def test_a_violation_is_beyond_the_tolerance(limits, violated):
    result = on_grid({}, {}, linear_grid(**limits))
    assert result.summary["grid"]["metered"]["violated_periods"] == violated
    assert len(result.summary["warnings"]) == bool(violated)


def test_energy_becomes_power_by_site_and_an_unknown_site_is_told():
    schedules = made_up(sites=("b",)).schedules.assign(net_kwh=1.0, baseline_net_kwh=0.0)
    record = record_grid(linear_grid(), schedules, pd.DatetimeIndex(schedules["timestamp"]), 0.5)
    assert record.table["metered_loading_percent"].dropna().tolist()[:2] == [50, 20]
    assert record.warnings[0].endswith("as zero where it is not known, such as that of a.")


@pytest.mark.parametrize(("collapse_kw", "unsolved", "loading"), [(7, 1, 50), (0, 24, None)])
def test_a_flow_that_does_not_converge_keeps_the_result(tmp_path, collapse_kw, unsolved, loading):
    result = on_grid({20: 4}, {20: 4}, linear_grid(collapse_kw))
    metered = flexmarket.read_result(result.save(tmp_path / "out")).summary["grid"]["metered"]
    assert (metered["violated_periods"], len(metered["unsolved_at"])) == (unsolved, unsolved)
    assert metered["max_loading_percent"] == loading
    assert f"metered load does not converge in {unsolved} of the periods" in result.story()


def test_each_distinct_load_of_a_period_is_solved_once_and_in_chunks():
    schedules = made_up(days=50).schedules.assign(baseline_net_kwh=1.0, net_kwh=1.0)
    schedules["no_market_net_kwh"] = 1.0
    schedules.loc[:3, "net_kwh"], schedules.loc[2:5, "no_market_net_kwh"] = 3.0, 3.0
    solve, cases = linear_grid().flow, []
    grid = linear_grid(flow=lambda net_kw: cases.append(net_kw.shape[1]) or solve(net_kw))
    record = record_grid(grid, schedules, pd.DatetimeIndex(schedules["timestamp"].unique()), 1.0)
    assert cases == [1024, 176, 2, 1]
    loadings = record.table[record.table["element"] == "T"].filter(like="loading").head(4)
    assert loadings.T.to_numpy().tolist() == [[50] * 4, [150, 150, 50, 50], [50, 150, 150, 50]]
    assert record.summary["no_market"]["violated_periods"] == 2


def test_the_tables_read_back_and_only_a_grid_has_their_files(tmp_path):
    result = on_grid({20: 4}, {})
    write_result(result, tmp_path)
    again = flexmarket.read_result(tmp_path)
    pd.testing.assert_frame_equal(again.grid, result.grid, check_dtype=False)
    assert json.dumps(feeder_view(again)) == json.dumps(feeder_view(result))
    write_result(made_up(), tmp_path, overwrite=True)
    assert not {"grid.csv", "congestion.csv"} & {path.name for path in tmp_path.iterdir()}
    plain = flexmarket.read_result(tmp_path)
    assert (plain.grid.empty, plain.congestion.empty) == (True, True)
    with pytest.raises(flexmarket.InputError, match="has no grid"):
        plain.plot_grid()


def test_the_story_tells_the_findings_the_prices_and_the_outcome():
    amounts = dict.fromkeys(("requested_kwh", "ordered_kwh", "delivered_kwh"), 4.0)
    points = [
        {"name": name, "kind": kind, "side": "max", "sites": 2, "price_eur": eur, **amounts}
        for name, kind, eur in (("T", "transformer", 0.2), ("007", "voltage", 1), ("c", "line", 0))
    ]
    story = on_grid({19: 3, 20: 4}, {}, trade={"points": points}).story()
    assert (
        "At the baseline, the synthetic grid of 3 buses violates its limits in 2 periods.\n"
        'Transformer "T" is loaded to 200.0 % at 20:00 (limit 100 %).\n'
        f'Bus "{ODD_NAME}" falls to 0.8800 pu at 20:00 (limit 0.95 pu), and 1 more bus is too low.'
    ) in story
    assert (
        'Relieving the voltage at bus "007" cost EUR 1.00, for 4 kWh less load.\n'
        'Relieving transformer "T" cost EUR 0.2000, for 4 kWh less load.\n'
        "Relieving 1 other congestion point added nothing to the price.\n"
        "As metered, the grid stayed within its limits: loading up to 50.0 %, "
        "and voltage from 0.9700 to 0.9800 pu."
    ) in story


def test_the_figure_sets_the_extremes_against_their_limits():
    loading, voltage = on_grid({20: 4}, {20: 2}).plot_grid().axes
    assert [each.get_data().values[20] for each in loading.patches] == [100, 200]
    at_eight = [each.get_data().values[20] for each in voltage.patches]
    assert at_eight == pytest.approx([0.96, 0.92, 0.94, 0.88])
    assert [line.get_ydata()[0] for line in (*loading.lines, *voltage.lines)] == [100, 1.05, 0.95]


def test_a_long_run_is_drawn_around_its_worst_period():
    view = feeder_view(on_grid({900: 4}, {}, days=40))
    assert (len(view["times"]), view["is_cut"]) == (700, True)
    assert view["states"][0]["loading"][view["worst"]] == pytest.approx([200, 40], abs=0.01)


def test_the_feeder_keeps_each_value_on_its_side_of_a_rounding():
    result = on_grid({20: 4}, {})
    result.grid.loc[result.grid["kind"] != "bus", "baseline_loading_percent"] = 24.046
    assert f"{feeder_view(result)['states'][0]['loading'][0][0]:.1f}" == "24.0"


def test_the_story_names_the_tolerance_where_a_value_seems_to_pass_its_limit():
    result = on_grid({20: 4}, {})
    assert "tolerance" not in result.story()
    result.summary["grid"]["metered"]["max_loading_percent"] = 100.07
    assert re.search(
        r"within its limits: loading up to 100.1 %.*tolerance is 0.1 %", result.story()
    )


@pytest.mark.parametrize("seed", range(5))
def test_no_branch_of_the_tree_crosses_another_or_a_bus(seed):
    rng = np.random.default_rng(seed)
    ends = [(int(rng.integers(max(bus - 2 - 4 * seed, 0), bus)), bus) for bus in range(1, 128)]
    ends += [(128, 129), (5, 90), (60, 127), ends[3], (7, 7)]  # an island, meshes, twins, a loop
    places = tree_layout(130, ends, [0])
    owners = {(place.column, place.row): bus for bus, place in enumerate(places)}
    assert len(owners) == 130
    assert [bus for bus, place in enumerate(places) if place.branch is None] == [0, 128]
    for bus, place in enumerate(places):
        if place.branch is not None:
            parent = sum(ends[place.branch]) - bus
            above = places[parent]
            assert place.column - above.column in (0, 1)
            for row in range(above.row, place.row + (place.column > above.column)):
                assert owners.setdefault((above.column, row), parent) == parent
