"""The fields and options of network files that change the power flow, and the sites' places."""

import json
import math

import numpy as np
import pytest

import flexmarket
from flexmarket.errors import InputError
from networks import load_on, pandapower_net, with_options

BUSES = [{"vn_kv": kv} for kv in (20, 0.4, 0.4, 0.4)]
CABLE = {"length_km": 0.2, "r_ohm_per_km": 0.208, "x_ohm_per_km": 0.08, "max_i_ka": 0.27}
TRAFO = {"hv_bus": 0, "lv_bus": 1, "sn_mva": 0.25, "vn_hv_kv": 20, "vn_lv_kv": 0.4}
TRAFO |= {"vk_percent": 6, "vkr_percent": 1.44, "pfe_kw": 0.8, "i0_percent": 0.32}
TAP = {"side": "hv", "neutral": 0, "step_percent": 2.5, "pos": -2}


def street(cable=None, unit=None, **tables):
    """A transformer and two cables in series. `cable` and `unit` change their values."""
    lines = [CABLE | {"from_bus": bus, "to_bus": bus + 1} | (cable or {}) for bus in (1, 2)]
    net = {"bus": BUSES, "ext_grid": [{"bus": 0, "vm_pu": 1}], "line": lines}
    return pandapower_net(**net | {"trafo": [TRAFO | (unit or {})]} | tables)


def solved(folder, network, kw=80.0, bus=3):
    """The voltages, the loadings by branch and the warnings, with one site at `bus`."""
    case = load_on(folder, network, [bus])
    voltage_pu, loading = case.grid.flow(np.array([[kw]]))
    by_branch = dict(zip(case.grid.branches, loading[:, 0], strict=True))
    return voltage_pu[:, 0], by_branch, "\n".join(case.warnings)


def tap(prefix, **changes):
    return {f"{prefix}_{key}": value for key, value in (TAP | changes).items()}


def test_a_saved_line_temperature_raises_the_resistance(tmp_path):
    warm = street({"temperature_degree_celsius": 80})
    voltage_pu, _, warnings = solved(tmp_path, with_options(warm, consider_line_temperature=True))
    assert voltage_pu[-1] == pytest.approx(0.9395, abs=1e-4)  # pandapower's
    assert not warnings
    assert solved(tmp_path, warm)[0][-1] > 0.95
    with pytest.raises(InputError, match="line 0: temperature_degree_celsius is missing, which"):
        solved(tmp_path, with_options(street(), consider_line_temperature=True))


LOAD = {"bus": 3, "p_mw": 0.03, "q_mvar": 0.01}
OPEN = {"bus": 3, "element": 1, "et": "t", "closed": False}
NUMPY_FALSE = {"_module": "numpy", "_class": "bool", "_object": "false"}


@pytest.mark.parametrize(
    ("options", "network", "same"),
    [
        (
            {"consider_line_temperature": True},
            street({"temperature_degree_celsius": 70, "alpha": 0.01}),
            street({"r_ohm_per_km": 0.312}),
        ),
        (
            {"voltage_depend_loads": NUMPY_FALSE},
            street(load=[LOAD | {"const_z_p_percent": 100}]),
            street(load=[LOAD]),
        ),
        (
            {"enforce_p_lims": True, "enforce_q_lims": True},
            street(sgen=[LOAD | {"max_p_mw": 0.02, "min_q_mvar": 0.015}]),
            street(sgen=[LOAD | {"p_mw": 0.02, "q_mvar": 0.015}]),
        ),
        (
            {"calculate_voltage_angles": False},
            street(trafo=[TRAFO, TRAFO | {"shift_degree": 3}]),
            street(trafo=[TRAFO, TRAFO]),
        ),
        (
            {"neglect_open_switch_branches": True},
            street(trafo=[TRAFO, TRAFO | {"lv_bus": 3}], switch=[OPEN | {"bus": 0}]),
            street(),
        ),
    ],
)
def test_a_saved_option_equals_the_network_that_it_describes(tmp_path, options, network, same):
    expected_pu = solved(tmp_path, same)[0]
    voltage_pu, _, warnings = solved(tmp_path, with_options(network, **options))
    assert voltage_pu == pytest.approx(expected_pu, abs=1e-9)
    assert not warnings
    assert solved(tmp_path, network)[0] != pytest.approx(expected_pu, abs=1e-6)


def test_a_saved_option_that_is_not_followed_is_a_warning(tmp_path):
    ignored = {"tdpf": True, "trafo_loading": "power", "trafo_model": "x", "future": 1}
    network = with_options(street(), algorithm="bfsw", distributed_slack=False, **ignored)
    warnings = solved(tmp_path, network)[2].splitlines()
    assert [warning.split()[4] for warning in warnings] == list(ignored)


def test_a_switch_with_a_lower_rating_sets_the_loading(tmp_path):
    def rated(in_ka, **more):
        switch = {"bus": 1, "element": 0, "et": "l", "closed": True, "in_ka": in_ka}
        return solved(tmp_path, street(switch=[switch | more]))[1:]

    plain = solved(tmp_path, street())[1]
    loading, warnings = rated(0.063)
    assert loading == pytest.approx(plain | {"line 0": 193}, abs=0.5)
    assert "the loading of line 0 is that of its switch" in warnings
    assert rated(0.4) == rated(None) == (plain, "")
    at_low_side = rated(0.063, et="t")[0]
    assert at_low_side == pytest.approx(plain | {"trafo 0": 193}, abs=0.5)
    assert "the in_ka of switch 0 is not checked" in rated(0.063, et="b", element=2)[1]


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (tap("tap2"), "has no tap2_changer_type, so its tap2_pos is ignored"),
        (tap("tap2", changer_type=None), "has no tap2_changer_type"),
        (tap("tap", side=None), "has no tap_side"),
        (tap("tap", neutral=None), "has no tap_neutral"),
    ],
)
def test_an_incomplete_tap_changer_is_ignored_with_a_warning(tmp_path, values, warning):
    voltage_pu, _, warnings = solved(tmp_path, street(unit={"tap_changer_type": "Ratio"} | values))
    assert voltage_pu == pytest.approx(solved(tmp_path, street())[0])
    assert warning in warnings


@pytest.mark.parametrize("kind", [{"changer_type": "Ratio"}, {"phase_shifter": False}])
def test_a_second_tap_changer_with_a_type_counts(tmp_path, kind):
    network = street(unit={"tap_changer_type": None} | tap("tap2", **kind))
    assert solved(tmp_path, network, 0)[0][1] == pytest.approx(1 / 0.95, abs=2e-4)


def test_the_power_limits_of_a_source_are_a_warning(tmp_path):
    source = {"bus": 0, "vm_pu": 1, "min_p_mw": -1e9}
    assert not solved(tmp_path, street(ext_grid=[source]))[2]
    limited = street(ext_grid=[source | {"max_p_mw": 0.1}])
    assert "power limits of ext_grid 0, such as max_p_mw" in solved(tmp_path, limited)[2]


def pgm_street(unit=None, source=None, **tables):
    """A transformer from node 1 to node 2, and a cable to node 3."""
    on = {"from_status": 1, "to_status": 1}
    transformer = {"id": 10, "from_node": 1, "to_node": 2, "u1": 2e4, "u2": 400, "sn": 2e5} | on
    transformer |= {"uk": 0.04, "pk": 3e3, "i0": 0, "p0": 0, "clock": 5}
    transformer |= {"winding_from": 2, "winding_to": 1, "tap_side": 0, "tap_size": 500}
    transformer |= {"tap_pos": 1, "tap_nom": 0, "tap_min": -2, "tap_max": 2}
    cable = {"id": 11, "from_node": 2, "to_node": 3, "r1": 0.05, "x1": 0.02, "i_n": 200} | on
    data = {
        "node": [{"id": index, "u_rated": 400 if index > 1 else 2e4} for index in (1, 2, 3)],
        "transformer": [transformer | (unit or {})],
        "line": [cable | {"c1": 1e-5, "tan1": 0}],
        "source": [{"id": 20, "node": 1, "status": 1, "u_ref": 1.0} | (source or {})],
        "sym_load": [
            {"id": 21, "node": 3, "status": 1, "type": 0, "p_specified": 3e4, "q_specified": 0}
        ],
    }
    header = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
    return header | {"data": data | tables}


def by_power_grid_model(document):
    from power_grid_model import PowerGridModel
    from power_grid_model.utils import json_deserialize

    return PowerGridModel(json_deserialize(json.dumps(document))).calculate_power_flow()


@pytest.mark.parametrize("absent", [-128, None])
@pytest.mark.parametrize("key", ["tap_pos", "tap_nom", "tap_side", "to_status", "status"])
def test_an_absent_value_means_what_it_does_to_power_grid_model(tmp_path, key, absent):
    change = {key: absent}
    network = pgm_street(source=change) if key == "status" else pgm_street(change | {"tap_size": 9})
    voltage_pu, _, warnings = solved(tmp_path, network, 0)
    assert voltage_pu == pytest.approx(by_power_grid_model(network)["node"]["u_pu"], abs=1e-7)
    assert not warnings


def test_values_that_are_assumed_for_power_grid_model_are_warnings(tmp_path):
    network = pgm_street({"tap_pos": 7}, sym_gen=[{"id": 22, "node": 3, "status": 1}])
    warnings = solved(tmp_path, network)[2]
    assert "tap_pos of transformer 10 is not between its tap_min and tap_max" in warnings
    assert "no p_specified for sym_gen 22" in warnings


@pytest.mark.parametrize("order", [1, -1])
def test_a_link_joins_voltage_levels(tmp_path, order):
    network = pgm_street(
        link=[{"id": 12, "from_node": 4, "to_node": 3, "from_status": 1, "to_status": 1}]
    )
    data = network["data"]
    data["node"] = [*data["node"], {"id": 4, "u_rated": 690}, {"id": 5, "u_rated": 690}][::order]
    data["line"].append(data["line"][0] | {"id": 13, "from_node": 5, "to_node": 4})
    data["sym_load"][0]["node"] = 5
    theirs, grid = by_power_grid_model(network), load_on(tmp_path, network, [5]).grid
    voltage_pu, loading = grid.flow(np.zeros((1, 1)))
    positions = [grid.circuit.position_of[index] for index in theirs["node"]["id"]]
    assert voltage_pu[positions, 0] == pytest.approx(theirs["node"]["u_pu"], abs=1e-6)
    assert abs(loading[1:, 0]) == pytest.approx(100 * theirs["line"]["loading"], abs=1e-3)


def test_the_bus_of_a_weak_source_has_voltage_limits(tmp_path):
    assert load_on(tmp_path, pgm_street(), [1]).grid.is_watched.tolist() == [False, True, True]
    alone = pgm_street(source={"node": 3, "sk": 4e5, "rx_ratio": 5}, transformer=[], line=[])
    grid = load_on(tmp_path, alone, [3]).grid
    *_, undervoltage = grid.excess(grid.flow(np.array([[0.0, 20.0]])))
    assert (undervoltage > 1).tolist() == [[False, True]]


@pytest.mark.parametrize(
    "network",
    [
        street(unit={"hv_bus": 1, "lv_bus": 0}),
        street(unit={"vn_hv_kv": 0.4, "vn_lv_kv": 20}),
        pgm_street({"from_node": 2, "to_node": 1}),
    ],
)
def test_swapped_transformer_ends_are_named(tmp_path, network):
    with pytest.raises(InputError, match=r"its ends are swapped: .* 20 kV winding is at bus \d .0"):
        solved(tmp_path, network)


def test_windings_that_do_not_fit_are_a_warning(tmp_path):
    assert "trafo 0 does not fit its buses" in solved(tmp_path, street(unit={"vn_hv_kv": 10}))[2]
    assert not solved(tmp_path, street(unit={"vn_hv_kv": 21, "vn_lv_kv": 0.42}))[2]


NUMBERED = street(bus=[bus | {"name": str(index + 1)} for index, bus in enumerate(BUSES)])


@pytest.mark.parametrize(
    ("bus_by", "cell", "position", "is_doubtful"),
    [
        (None, "3", 2, True),
        (None, "3.0", 3, True),
        (None, "4", 3, False),
        (None, "bus 3", 3, False),
        ("name", "3", 2, False),
        ("name", "3.0", 2, False),
        ("index", "3", 3, False),
    ],
)
def test_a_number_that_is_a_name_and_an_index(tmp_path, bus_by, cell, position, is_doubtful):
    case = load_on(tmp_path, NUMBERED, [cell], {"grid.bus_by": bus_by} if bus_by else {})
    assert case.grid.site_bus.tolist() == [position]
    doubt = f"{cell!r} is the name of bus 2 and the index of bus 3 ('4')"
    assert [doubt in warning for warning in case.warnings] == [True] * is_doubtful


@pytest.mark.parametrize(("bus_by", "cell"), [("name", 0), ("index", 4)])
def test_bus_by_does_not_fall_back(tmp_path, bus_by, cell):
    with pytest.raises(InputError, match=f"no bus has that {bus_by}$"):
        load_on(tmp_path, NUMBERED, [cell], {"grid.bus_by": bus_by})


LOADED = street(
    load=[
        {"bus": 0, "p_mw": 1},
        {"bus": 3, "p_mw": 0.004, "const_z_p_percent": 50},
        {"bus": 1, "p_mw": 0.1, "in_service": False},
        {"bus": 2, "p_mw": 0},
    ],
    asymmetric_load=[{"bus": 1, "p_a_mw": 0.002, "p_b_mw": 0, "p_c_mw": 0}],
    sgen=[{"bus": 2, "p_mw": 0.01}],
)


@pytest.mark.parametrize(
    ("cells", "buses", "background_kw", "warning"),
    [
        (["", "", ""], [3, 2, 1], 990, ""),
        (["", "1", "", ""], [3, 1, 2, 1], 990, ""),
        ([""], [3], 992, "is 1 and that of low-voltage loads is 3, so the other loads stay"),
        ([""] * 5, [3, 2, 1, 3, 2], 990, "some loads' buses take several sites"),
    ],
)
def test_homes_replace_the_low_voltage_loads(tmp_path, cells, buses, background_kw, warning):
    case = load_on(tmp_path, LOADED, cells, {"grid.homes_on_loads": True})
    assert case.grid.site_bus.tolist() == buses
    total_w = math.fsum(load.power_va.real for load in case.grid.circuit.loads)
    assert total_w == pytest.approx(1e3 * background_kw)
    assert [warning in each for each in case.warnings] == [True] * bool(warning)


def test_homes_on_loads_needs_loads_and_no_sites_file(tmp_path):
    settings = {"grid.homes_on_loads": True, "sites.file": None}
    assert load_on(tmp_path, pgm_street(), [""], settings).grid.site_bus.tolist() == [2]
    with pytest.raises(InputError, match="homes_on_loads: the network has no load in service"):
        load_on(tmp_path, street(), [""], settings)
    with pytest.raises(InputError, match="homes_on_loads needs a file"):
        flexmarket.load(None, {"grid.synthetic": True, "grid.homes_on_loads": True})
