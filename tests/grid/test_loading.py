"""The `[grid]` table: where the sites stand, who operates the grid, and what is refused."""

import json

import pytest

import flexmarket
from flexmarket.errors import InputError
from flexmarket.report.inventory import inventory
from networks import load_on, pandapower_net

BUSES = {index: {"name": name, "vn_kv": 0.4} for index, name in ((0, "A"), (5, "B"), (9, "Mill"))}
LINE = {"from_bus": 0, "to_bus": 5, "length_km": 0.1, "max_i_ka": 0.1, "name": "main"}
LINE |= {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1}
SPUR = LINE | {"from_bus": 5, "to_bus": 9}
DSO = {"name": "dso", "role": "dso"}


def net(**tables):
    street = {"bus": BUSES, "ext_grid": [{"bus": 0, "vm_pu": 1}], "line": [LINE, SPUR]}
    return pandapower_net(**street | tables)


def test_a_bus_is_given_by_name_or_index_and_names_are_made_unique(tmp_path):
    grid = load_on(tmp_path, net(), ["Mill", "5", "9.0", "A"]).grid
    assert [grid.buses[bus] for bus in grid.site_bus] == ["Mill", "B", "Mill", "A"]
    assert grid.branches == ("main #0", "main #1")
    numbered = BUSES | {9: {"name": 5, "vn_kv": 0.4}}
    assert load_on(tmp_path, net(bus=numbered), ["5"]).grid.site_bus.tolist() == [2]


@pytest.mark.parametrize(
    ("network", "bus", "message"),
    [
        (net(), "Mil", r"sites.csv, line 2: site .* 'Mil', but no bus .* did you mean 'Mill'"),
        (net(), "7", "no bus has that name or index"),
        (net(), "", "line 2: site .* has no bus"),
        (net(bus=BUSES | {9: BUSES[5]}), "B", "the name of the buses 5, 9; give the index"),
        (net(line=[LINE]), "Mill", r"bus 9 \('Mill'\), on an island"),
        (net(line=[LINE], load=[{"bus": 9, "p_mw": 1}]), "B", "load 0 is at bus 9 .* island"),
        (net(bus=BUSES | {9: BUSES[9] | {"in_service": False}}), "9", "is out of service"),
        (net(ext_grid=[]), "B", "grid.json: the network has no source"),
        (net(gen=[{"bus": 5, "name": "CHP"}]), "B", r"grid.json: gen 0 \('CHP'\): .* not modelled"),
        (net(trafo3w=[{"hv_bus": 0}] * 3), "B", "trafo3w 0 and 2 more: .* not modelled"),
        (net(line=[LINE | {"to_bus": 4}]), "B", r"line 0 \('main'\): to_bus is 4, and there is no"),
        (net(line=[LINE | {"length_km": 0}]), "B", "length_km should be above 0"),
        (net(line=[LINE | {"r_ohm_per_km": "x"}]), "B", "r_ohm_per_km should be a finite number"),
        (net(line=[LINE | {"r_ohm_per_km": None}]), "B", "r_ohm_per_km is missing"),
        (net(line=[LINE | {"r_ohm_per_km": 0, "x_ohm_per_km": 0}]), "B", "has no impedance"),
        (net(bus=BUSES | {9: {"vn_kv": 20}}), "B", "whose rated voltages differ"),
        (net(load=[{"bus": 9, "p_mw": 50}]), "B", r"at \S+ 00:00, the power flow does not conv"),
        ("{", "B", "grid.json: not valid JSON"),
        ("[1]", "B", "grid.json: holds no network"),
        ({"type": "update", "is_batch": True, "data": []}, "1", "a single one of type 'input'"),
        ({"node": [{"u_rated": 400}]}, "1", "'node' should be a list of elements, each with an id"),
        ({"node": [], "asym_line": [{"id": 3}]}, "1", "asym_line 3: .* not modelled"),
    ],
)
def test_what_is_refused(tmp_path, network, bus, message):
    with pytest.raises(InputError, match=message):
        load_on(tmp_path, network, [bus])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"grid.synthetic": True}, "exactly one of file and synthetic"),
        ({"grid.min_voltage_pu": 1.2}, "should be below max_voltage_pu"),
        ({"grid.file": "absent.json"}, "absent.json"),
        ({"outside.sites": ["guest"]}, "site 'guest' has no bus"),
    ],
)
def test_settings_that_are_refused(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        load_on(tmp_path, net(), ["B"], overrides)


def test_a_feeder_setting_beside_a_file_is_a_warning(tmp_path):
    case = load_on(tmp_path, net(), ["B"], {"grid.transformer_kva": 100})
    assert "grid.transformer_kva: has no effect" in " ".join(case.warnings)


def test_what_is_left_out_is_a_warning(tmp_path):
    network = net(line=[LINE | {"max_i_ka": None}], controller=[{"object": {"_class": "Mine"}}])
    warnings = "\n".join(load_on(tmp_path, network, ["B"]).warnings)
    assert "left out bus 9 ('Mill'), which no source supplies" in warnings
    assert "no rating, and so no loading, for 'main'" in warnings
    assert "controllers are not run" in warnings


def test_the_first_dso_that_states_no_need_operates_the_grid(tmp_path):
    typed = DSO | {"name": "typed", "capacity": {"import_kw": 5}}
    buyers = [
        {"name": "brp", "role": "brp"},
        typed,
        DSO | {"budget_eur": 3},
        DSO | {"name": "late"},
    ]
    scenario = load_on(tmp_path, net(), ["B"], {"buyers": buyers})
    operates = [buyer.grid is scenario.grid for buyer in scenario.buyers]
    assert operates == [False, False, True, False]
    assert scenario.warnings == ()
    [warning] = load_on(tmp_path, net(), ["B"], {"buyers": [typed]}).warnings
    assert "No buyer operates the grid" in warning


def test_the_bus_column_moves_a_home_on_the_synthetic_feeder(tmp_path):
    synthetic = {"grid.file": None, "grid.synthetic": True}
    grid = load_on(tmp_path, net(), ["", "busbar", "1"], synthetic).grid
    assert [grid.buses[bus] for bus in grid.site_bus] == ["bus 1", "busbar", "bus 1"]
    assert grid.is_synthetic
    assert "there is no [grid]" in load_on(tmp_path, net(), ["B"], {"grid": None}).warnings[0]


def test_the_inventory_shows_the_grid(tmp_path):
    text = "\n".join(inventory(load_on(tmp_path, net(load=[{"bus": 5, "p_mw": 0.02}]), ["B"])))
    assert "3 buses, 1 with sites; 2 lines; 0 transformers; 1 source" in text
    assert "20.0 kW of load and 0.0 kW of generation" in text
    assert "in main #0 at" in text
    assert "operates the grid" in text


def test_the_solar_noon_has_pandapowers_extremes(shared):
    case = shared / "cases" / "grid-noon"
    expected = json.loads((case / "expected.json").read_text())["baseline"]
    text = "\n".join(inventory(flexmarket.load(case)))  # the batteries are full by noon
    assert (
        f"{expected['max_voltage_pu']} pu; at most {expected['transformer_percent']:.1f} %" in text
    )
