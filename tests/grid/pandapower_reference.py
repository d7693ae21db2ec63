"""Solve networks in pandapower, in its own environment, for test_against_pandapower.py.

`python pandapower_reference.py OUT [CASE ...]` writes NAME/grid.json and NAME/expected.json in OUT,
for each network below and for each CASE, a folder with grid.json.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandapower as pp

IS_3 = int(pp.__version__.split(".")[0]) >= 3
CABLE, TRAFO = "NAYY 4x150 SE", "0.25 MVA 20/0.4 kV"  # its phase shift is 150 degrees


def street():
    """A source at bus 0, a transformer to bus 1, and cables along the buses 2 to 5."""
    net = pp.create_empty_network()
    for index, kv in enumerate([20, 0.4, 0.4, 0.4, 0.4, 0.4]):
        pp.create_bus(net, kv, name=f"B{index}", geodata=(index, index % 2))
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, TRAFO, name="T")
    for bus in range(1, 5):
        line(net, bus, bus + 1)
    return net


def line(net, first, second, km=0.08, kind=CABLE, **more):
    return pp.create_line(net, first, second, km, kind, name=f"L{len(net.line)}", **more)


def tapped(net, side, position, kind="Ratio", **more):
    values = {"tap_side": side, "tap_pos": position, **more}
    values |= {"tap_changer_type": kind} if IS_3 else {"tap_phase_shifter": kind == "Ideal"}
    for key, value in values.items():
        net.trafo.loc[0, key] = value


def second_transformer(net, **more):
    return pp.create_transformer(net, 0, 5, "0.4 MVA 20/0.4 kV", name="T2", **more)


def tap_hv(net):
    tapped(net, "hv", 2)


def tap_lv(net):
    tapped(net, "lv", -2, vn_lv_kv=0.42, vn_hv_kv=20.5, i0_percent=2.0)


def tap_without_type(net):
    tapped(net, "hv", 2, kind=None)


def tap_at_an_angle(net):
    tapped(net, "lv", 1, tap_step_degree=40.0)
    second_transformer(net)


def phase_shifter(net):
    tapped(net, "hv", 2, kind="Ideal", tap_step_degree=0.5, tap_step_percent=0.0)
    second_transformer(net)


def phase_shifter_in_percent(net):
    tapped(net, "lv", 1, kind="Ideal", tap_step_degree=0.0)
    second_transformer(net)


def mesh(net):
    line(net, 5, 1, 0.2)
    line(net, 2, 4)


def parallel(net):
    net.line.loc[0, ["parallel", "df", "g_us_per_km"]] = 2, 0.8, 50.0
    net.trafo.loc[0, ["parallel", "df"]] = 3, 0.9
    line(net, 2, 3)


def open_switches(net):
    pp.create_switch(net, 5, line(net, 1, 5), "l", closed=False)
    pp.create_switch(net, 2, 0, "l")
    pp.create_switch(net, 5, second_transformer(net, tap_pos=2), "t", closed=False)
    pp.create_switch(net, 0, pp.create_transformer(net, 0, 3, TRAFO), "t", closed=False)
    pp.create_switch(net, 2, 4, "b", closed=False)


def long_open_cables(net):
    far, off = pp.create_bus(net, 20, name="far"), pp.create_bus(net, 20, in_service=False)
    kind = "NA2XS2Y 1x95 RM/25 12/20 kV"
    net.ext_grid.loc[0, "bus"] = top = pp.create_bus(net, 20, name="top")
    line(net, top, 0, 15, kind)
    pp.create_switch(net, far, line(net, far, 0, 20, kind), "l", closed=False)
    line(net, 0, off, 10, kind)


def fused(net):
    twin, beyond = (pp.create_bus(net, 0.4, name=name) for name in ("twin", "beyond"))
    pp.create_switch(net, twin, 3, "b")
    line(net, twin, 3)
    line(net, twin, beyond)
    pp.create_switch(net, beyond, pp.create_bus(net, 0.4, name="behind"), "b", z_ohm=0.05)


def out_of_service(net):
    line(net, 1, 5, in_service=False)
    second_transformer(net, in_service=False)
    pp.create_load(net, 5, 1, in_service=False)
    pp.create_gen(net, 5, 1, in_service=False)
    pp.create_ext_grid(net, 4, in_service=False)
    pp.create_load(net, pp.create_bus(net, 0.4, in_service=False), 1)


def several_sources(net):
    other = pp.create_bus(net, 20, name="other")
    pp.create_ext_grid(net, other, vm_pu=1.0, va_degree=1.0)
    pp.create_transformer(net, other, 5, TRAFO, name="T2")
    alone, end = pp.create_bus(net, 0.4, name="alone"), pp.create_bus(net, 0.4, name="end")
    pp.create_gen(net, alone, 0, vm_pu=1.03, slack=True)
    line(net, alone, end)


def background(net):
    pp.create_load(net, 2, 0.03, 0.01, scaling=0.7)
    pp.create_sgen(net, 3, 0.04, -0.01, scaling=0.5)
    pp.create_storage(net, 4, -0.01, 0.02, q_mvar=0.002, scaling=1.5)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.01, p_c_mw=0.002, q_b_mvar=0.003, scaling=0.5)
    pp.create_asymmetric_sgen(net, 2, p_b_mw=0.004, q_a_mvar=0.001)
    pp.create_shunt(net, 5, -0.01, p_mw=0.001, vn_kv=0.42, step=2, max_step=3)


def voltage_dependent(net):
    bus = pp.create_bus(net, 0.4, name="no site")
    line(net, 5, bus)
    load = pp.create_load(net, bus, 0.04, 0.01)
    for key in net.load.columns[net.load.columns.str.startswith("const_")]:
        net.load.loc[load, key] = 30.0 if "_z_" in key else 50.0


def sixty_hertz(net):
    long_open_cables(net)
    net.f_hz = 60


def warm_lines(net):
    net.line["temperature_degree_celsius"] = [80.0, 20.0, -5.0, 60.0]
    net.line["alpha"] = [0.0039, 0.004, 0.004, np.nan if IS_3 else 0.0]
    pp.set_user_pf_options(net, consider_line_temperature=True)


def saved_options(net):
    for change in (tap_lv, open_switches, fused, voltage_dependent):
        change(net)
    pp.set_user_pf_options(
        net,
        trafo_model="pi",
        switch_rx_ratio=0.5,
        voltage_depend_loads=False,
        neglect_open_switch_branches=True,
    )


def no_angles(net):
    several_sources(net)
    net.trafo.loc[1, "shift_degree"] = 149.0
    pp.set_user_pf_options(net, calculate_voltage_angles=False)


def limited_generator(net):
    pp.create_sgen(net, 4, 0.05, -0.02, scaling=0.5, max_p_mw=0.03, min_q_mvar=-0.005)
    if IS_3:
        pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=True)


def second_tap_without_type(net):
    if IS_3:
        for key, value in {"side": "hv", "neutral": 0, "step_percent": 2.5, "pos": -2}.items():
            net.trafo[f"tap2_{key}"] = value


NETWORKS = (
    *(tap_hv, tap_lv, tap_without_type, tap_at_an_angle, phase_shifter, phase_shifter_in_percent),
    *(mesh, parallel, open_switches, long_open_cables, fused, out_of_service, several_sources),
    *(background, voltage_dependent, sixty_hertz),
    *(warm_lines, saved_options, no_angles, limited_generator, second_tap_without_type),
)


def solve(net, folder, most_kw):
    """Put a site with a power factor of 0.95 on each low-voltage bus, and run three cases."""
    folder.mkdir(parents=True)
    pp.to_json(net, str(folder / "grid.json"))
    buses = net.bus.index[(net.bus.vn_kv < 1) & net.bus.in_service & (net.bus.name != "no site")]
    net_kw = most_kw * (np.random.default_rng(1).uniform(-0.3, 1, (len(buses), 3)) * [1, -1, 0])
    loads, cases = pp.create_loads(net, buses, 0.0), []
    for case_kw in net_kw.T:
        net.load.loc[loads, "p_mw"] = case_kw / 1e3
        net.load.loc[loads, "q_mvar"] = case_kw / 1e3 * np.tan(np.arccos(0.95))
        angles = net.user_pf_options.get("calculate_voltage_angles", True)
        pp.runpp(net, calculate_voltage_angles=angles, init="dc", tolerance_mva=1e-9, numba=False)
        branches = {
            name: (percent, first_mw - second_mw)
            for table, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv")))
            for name, (percent, first_mw, second_mw) in zip(
                net[table].name,
                net[f"res_{table}"][["loading_percent", *(f"p_{end}_mw" for end in ends)]].values,
                strict=True,
            )
        }
        cases.append({"voltage_pu": net.res_bus.vm_pu.dropna().to_dict(), "branches": branches})
    expected = {"buses": buses.tolist(), "net_kw": net_kw.tolist(), "cases": cases}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    out, *folders = map(Path, sys.argv[1:])
    for change in NETWORKS:
        change(network := street())
        solve(network, out / change.__name__, 40)
    for case in folders if IS_3 else ():
        solve(pp.from_json(str(case / "grid.json")), out / case.name, 8)
