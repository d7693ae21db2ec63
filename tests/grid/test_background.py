"""A network's own loads and generators that follow a series."""

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.errors import InputError
from flexmarket.report.inventory import inventory
from grid.test_network_files import pgm_street, street
from networks import load_on

HOURS = np.arange(24)
SUN = np.sin((HOURS - 6) * np.pi / 12).clip(min=0).round(3)
BAKERY = {"bus": 2, "p_mw": 0.02, "q_mvar": 0.01, "name": "Bakery", "const_z_p_percent": 40}
TABLES = {
    "load": [BAKERY, {"bus": 3, "p_mw": 0.01, "q_mvar": 0.002}, {"bus": 1, "p_mw": 0}],
    "sgen": [{"bus": 3, "p_mw": 0.06, "scaling": 0.5}],
    "storage": [{"bus": 1, "p_mw": 0.005}],
}


def with_series(folder, columns, network=None, settings=None, buses=(3,)):
    """Load a scenario whose background file has `columns`, each with a value for every hour."""
    stamps = flexmarket.load(None).timestamps
    assert len(stamps) == len(HOURS)
    path = folder / "background.csv"
    pd.DataFrame({"timestamp": stamps, **columns}).to_csv(path, index=False)
    settings = {"grid.background.file": str(path)} | (settings or {})
    return load_on(folder, network or street(**TABLES), buses, settings)


@pytest.mark.parametrize("hour", [0, 9, 12])
def test_each_period_equals_a_network_with_that_periods_powers(tmp_path, hour):
    columns = {"generators": SUN, "loads": HOURS / 10, "Bakery (kW)": 30 - HOURS, "load 2 W": 500}
    case = with_series(tmp_path, columns)
    assert case.warnings == ()
    by_period = case.grid.flow(np.full((1, 24), 4.0))
    loads = [
        BAKERY | {"scaling": (30 - hour) / 20},
        TABLES["load"][1] | {"scaling": hour / 10},
        {"bus": 1, "p_mw": 5e-4},
    ]
    tables = TABLES | {"load": loads, "sgen": [{"bus": 3, "p_mw": 0.03 * SUN[hour]}]}
    fixed, then = load_on(tmp_path, street(**tables), [3]).grid, case.grid.during([hour])
    for ours, expected in zip(by_period, fixed.flow(np.array([[4.0]])), strict=True):
        assert ours[:, hour] == pytest.approx(expected[:, 0], abs=1e-6)
    per_kw = (grid.sensitivities(np.array([4.0])).voltage_pu for grid in (then, fixed))
    assert next(per_kw) == pytest.approx(next(per_kw), abs=1e-8)


def test_a_generators_power_is_positive_in_power_grid_model_too(tmp_path):
    roof = {"id": 22, "node": 3, "status": 1, "p_specified": 1e3}
    case = with_series(tmp_path, {"sym_gen 22 kWh": 30 * SUN}, pgm_street(sym_gen=[roof]))
    loading = case.grid.flow(np.zeros((1, 24))).loading_percent[1]
    assert loading[0] > 20  # the load of 30 kW, which the roof supplies at noon
    assert abs(loading[12]) < 0.5
    assert "followed by 1 of the network's own" in "\n".join(inventory(case))


def test_cases_that_are_not_the_periods_are_refused(tmp_path):
    grid = with_series(tmp_path, {"sgen": SUN}).grid
    with pytest.raises(ValueError, match="24 periods, but there are 3 cases"):
        grid.flow(np.zeros((1, 3)))


def test_a_period_that_diverges_leaves_the_others_their_own_background(tmp_path):
    grid, net_kw = with_series(tmp_path, {"sgen": SUN}).grid, np.zeros((1, 24))
    expected_pu = grid.flow(net_kw).voltage_pu
    net_kw[0, 0], expected_pu[:, 0] = 1e5, np.nan
    assert grid.flow_by_period(net_kw).voltage_pu == pytest.approx(expected_pu, nan_ok=True)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"sgen": SUN, "Bakkery": 1}, "follows the column 'Bakkery'; did you mean 'bakery'?"),
        ({"loads": 1}, "no column is for sgen 0, whose generation"),
        ({"sgen": SUN, "storage": 8}, "multiplies the network's own power by up to 8"),
    ],
)
def test_what_is_doubtful_is_a_warning(tmp_path, columns, warning):
    [found] = with_series(tmp_path, columns).warnings
    assert warning in found


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"wind": SUN}, {}, "background.csv: .* follows the column 'wind'; a heading is"),
        ({"sgen": SUN, "sgen kW": SUN}, {}, "'sgen kW' is a second column for 'sgen'"),
        ({"sgen": [*SUN[:-1], None]}, {}, "no value of sgen .* set grid.background.fill"),
        ({"sgen": SUN, "site": "a"}, {}, "has a column of sites"),
        ({"sgen": SUN}, {"grid.file": None, "grid.synthetic": True}, "background needs a file"),
        ({"sgen": SUN}, {"grid.background.file": []}, "grid.background: set file"),
    ],
)
def test_what_is_refused(tmp_path, columns, settings, message):
    with pytest.raises(InputError, match=message):
        with_series(tmp_path, columns, settings=settings)


def test_a_heading_that_is_a_name_and_an_index_is_the_name(tmp_path):
    loads = [{"bus": 2, "p_mw": 0.01, "name": f"Load {index + 1}"} for index in range(2)]
    case = with_series(tmp_path, {"Load 1": SUN}, street(load=loads))
    assert case.grid.background.loads.tolist() == [0]
    assert "took the heading 'load 1' as the name of load 0" in case.warnings[0]
    assert not with_series(tmp_path, {"Load 1": SUN, "Load 2": SUN}, street(load=loads)).warnings


def test_a_frame_can_stand_for_the_file(tmp_path):
    frame = pd.DataFrame({"sgen": SUN}, flexmarket.load(None).timestamps)
    grid = load_on(tmp_path, street(**TABLES), [3], {"grid.background.file": frame}).grid
    assert grid.background.series[0] == pytest.approx(SUN)


@pytest.mark.parametrize("sessions", [{}, {"rolling.every_periods": 6}])
def test_the_dso_relieves_the_hours_in_which_the_background_congests(tmp_path, sessions):
    """A load of 183 kW in one hour of the night leaves the cables too little for the homes."""
    network = street({"length_km": 0.01}, load=[{"bus": 3, "p_mw": 0.183}])
    factors = np.where(HOURS == 3, 1.0, 0.2)
    case = with_series(tmp_path, {"loads": factors}, network, sessions, (3, 3))
    summary = flexmarket.run(case).summary
    grid = summary["grid"]
    assert len(summary["trades"]) == 1
    before = grid.get("no_market", grid["baseline"])
    assert before["violated_periods"] == 1
    assert {pd.Timestamp(each["at"]).hour for each in before["violations"]} == {3}
    assert grid["metered"]["violated_periods"] == 0
