"""Read pandapower's JSON as plain data. The Python classes that it names are never built.

The elements are modelled as `pandapower.runpp` models them by default.
"""

import cmath
import json
import math
from collections.abc import Mapping
from typing import Any

from flexmarket.errors import InputError
from flexmarket.grid.element import FileElement, read_each, refuse_unmodelled
from flexmarket.grid.network import (
    FixedLoad,
    Network,
    NetworkBranch,
    NetworkBus,
    VoltageSource,
    winding_impedances,
)

_LOAD_SIGNS = {"load": 1, "storage": 1, "sgen": -1, "asymmetric_load": 1, "asymmetric_sgen": -1}
_MODELLED = {"line", "trafo", "switch", "ext_grid", "shunt", *_LOAD_SIGNS}
#: A table with one of these columns, and `in_service`, holds electrical elements.
_TERMINALS = {"bus", "from_bus", "hv_bus"}
_SWITCH_RX_RATIO = 2.0


def read_pandapower(net: Mapping[str, Any]) -> Network:
    """Read a pandapowerNet's tables. Raises InputError, naming the element at fault."""
    reader = _PandapowerReader(net)
    refuse_unmodelled(
        [
            element
            for table, elements in reader.tables.items()
            for element in elements
            if table not in _MODELLED
            and _TERMINALS & element.values.keys()
            and element.values.get("in_service")
            and not (table == "gen" and element.values.get("slack"))
        ]
    )
    read_each(reader.tables.get("bus", []), reader.bus)
    for table, read in (
        ("switch", reader.switch),
        ("trafo", reader.trafo),
        ("line", reader.line),
        ("ext_grid", reader.source),
        ("gen", reader.source),
        ("shunt", reader.shunt),
        *((table, reader.load) for table in _LOAD_SIGNS),
    ):
        read_each(reader.in_service(table), read)
    if reader.in_service("controller"):
        reader.network.warnings.append("its controllers are not run, so taps stay as saved")
    return reader.network


def _elements(table: str, frame: Mapping[str, Any]) -> list[FileElement]:
    try:
        content = frame["_object"]
        content = json.loads(content) if isinstance(content, str) else content
        if frame.get("orient", "split") != "split" or frame.get("is_multiindex"):
            return []  # pandapower saves no table of elements in these forms
        columns = [str(column) for column in content["columns"]]
        return [
            FileElement(table, index, dict(zip(columns, row, strict=True)))
            for index, row in zip(content["index"], content["data"], strict=True)
        ]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"the table {table!r} is not as pandapower saves one") from None


class _PandapowerReader:
    """Adds each element to `network`. Buses come first, then switches."""

    def __init__(self, net: Mapping[str, Any]) -> None:
        self.tables = {
            table: _elements(table, frame)
            for table, frame in net.items()
            if isinstance(frame, dict)
            and frame.get("_class") == "DataFrame"
            and not table.startswith(("res_", "_"))
        }
        self.network = Network()
        frequency = net.get("f_hz", 50)
        frequency = frequency.get("_object", "") if isinstance(frequency, dict) else frequency
        try:
            self.frequency_hz = float(frequency)
        except (TypeError, ValueError):
            raise InputError(f"f_hz should be a number, not {frequency!r}") from None
        self.geodata = {each.index: each.values for each in self.tables.get("bus_geodata", [])}
        #: The table and index of a branch, and the bus at which a switch opens it.
        self.opened: set[tuple[str, int, int]] = set()

    def in_service(self, table: str) -> list[FileElement]:
        return [each for each in self.tables.get(table, []) if each.values.get("in_service", True)]

    def bus(self, bus: FileElement) -> None:
        if not isinstance(bus.index, int) or bus.index in self.network.buses:
            raise ValueError("its index should be a whole number that no other bus has")
        self.network.buses[bus.index] = NetworkBus(
            bus.own_name, 1e3 * bus.positive("vn_kv"), self._position(bus), bus.flag("in_service")
        )

    def _position(self, bus: FileElement) -> tuple[float, float] | None:
        """Read a bus's coordinates, from pandapower 3's GeoJSON or pandapower 2's table."""
        try:
            if geo := bus.values.get("geo"):
                x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            else:
                x, y = (self.geodata[bus.index][axis] for axis in "xy")
            return (float(x), float(y)) if math.isfinite(x + y) else None
        except (KeyError, TypeError, ValueError):
            return None

    def switch(self, switch: FileElement) -> None:
        bus, kind = switch.bus("bus", self.network), switch.values.get("et")
        if not switch.flag("closed"):
            if kind in ("l", "t"):
                table = "line" if kind == "l" else "trafo"
                self.opened.add((table, int(switch.number("element")), bus))
        elif kind == "b":
            ends = bus, switch.bus("element", self.network)
            if (z_ohm := switch.number("z_ohm", 0)) > 0:
                series_ohm = cmath.rect(z_ohm, math.atan2(1, _SWITCH_RX_RATIO))
                rated_a = 1e3 * switch.positive("in_ka", math.inf)
                self.network.branches.append(
                    NetworkBranch(switch.name, "line", ends, series_ohm, 0, (rated_a, rated_a))
                )
            else:
                self.network.ties.append(ends)

    def _closed(self, branch: FileElement, ends: tuple[int, int]) -> tuple[bool, bool]:
        first, second = ((branch.table, branch.index, end) not in self.opened for end in ends)
        return first, second

    def line(self, line: FileElement) -> None:
        ends = line.bus("from_bus", self.network), line.bus("to_bus", self.network)
        km, parallel = line.positive("length_km"), line.positive("parallel", 1)
        ohm_km = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km"))
        susceptance = 2 * math.pi * self.frequency_hz * 1e-9 * line.number("c_nf_per_km", 0)
        siemens_km = complex(1e-6 * line.number("g_us_per_km", 0), susceptance)
        rated_a = 1e3 * line.positive("max_i_ka", math.inf) * line.positive("df", 1) * parallel
        pi_section = ohm_km * km / parallel, siemens_km * km * parallel
        closed = self._closed(line, ends)
        self.network.branches.append(
            NetworkBranch(line.name, "line", ends, *pi_section, (rated_a, rated_a), 1, closed)
        )

    def trafo(self, trafo: FileElement) -> None:
        ends = trafo.bus("hv_bus", self.network), trafo.bus("lv_bus", self.network)
        if not all(self.network.buses[end].in_service for end in ends):
            return
        _refuse_trafo_details(trafo)
        rated_va, parallel = 1e6 * trafo.positive("sn_mva"), trafo.positive("parallel", 1)
        hv_v, lv_v = (1e3 * trafo.positive(f"vn_{side}_kv") for side in ("hv", "lv"))
        hv_tap, lv_tap = (self._tap(trafo, side) for side in ("hv", "lv"))
        series_ohm, shunt_siemens = winding_impedances(
            rated_va,
            lv_v * abs(lv_tap),
            trafo.number("vk_percent") / 100,
            trafo.number("vkr_percent") / 100 * rated_va,
            trafo.number("i0_percent", 0) / 100,
            1e3 * trafo.number("pfe_kw", 0),
        )
        t_to_pi = 1 + series_ohm * shunt_siemens / 4
        pi_section = series_ohm * t_to_pi / parallel, shunt_siemens / t_to_pi * parallel
        turns = hv_v * hv_tap / (lv_v * lv_tap)
        shift_rad = math.radians(trafo.number("shift_degree", 0)) + cmath.phase(turns)
        allowed_va = rated_va * parallel * trafo.positive("df", 1) / math.sqrt(3)
        self.network.branches.append(
            NetworkBranch(
                trafo.name,
                "transformer",
                ends,
                *pi_section,
                (allowed_va / hv_v, allowed_va / lv_v),
                self.network.ratio(ends, abs(turns), shift_rad),
                self._closed(trafo, ends),
            )
        )

    def _tap(self, trafo: FileElement, side: str) -> complex:
        """Return the factor by which one side's tap changers scale that winding's voltage."""
        factor: complex = 1
        for tap in ("tap", "tap2"):
            is_set = trafo.has(f"{tap}_pos") and trafo.has(f"{tap}_neutral")
            if trafo.values.get(f"{tap}_side") != side or not is_set:
                continue
            steps = trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral")
            step_pu = trafo.number(f"{tap}_step_percent", 0) / 100
            step_rad = math.radians(trafo.number(f"{tap}_step_degree", 0))
            before_3 = "Ideal" if trafo.values.get(f"{tap}_phase_shifter") else "Ratio"
            kind = trafo.values.get(f"{tap}_changer_type", before_3)
            if kind in ("Ratio", "Symmetrical"):
                factor *= 1 + cmath.rect(steps * step_pu, step_rad)
            elif kind == "Ideal":
                factor *= cmath.rect(1, steps * step_rad or 2 * math.asin(steps * step_pu / 2))
            elif steps:
                self.network.warnings.append(
                    f"{trafo} has no {tap}_changer_type, so its {tap}_pos is ignored, as "
                    'pandapower ignores it; set the type to "Ratio" for the tap to count'
                )
        return factor

    def source(self, source: FileElement) -> None:
        bus = source.bus("bus", self.network)
        angle_rad = math.radians(source.number("va_degree", 0))
        self.network.sources.append(VoltageSource(bus, source.positive("vm_pu"), angle_rad))

    def load(self, load: FileElement) -> None:
        """Add a load, a storage or a static generator, with any voltage-dependent parts.

        The phases of an asymmetric one add up.
        """
        bus = load.bus("bus", self.network)
        scale = 1e6 * _LOAD_SIGNS[load.table] * load.number("scaling", 1)
        parts_va = [0j, 0j, 0j]  # by exponent
        phases = ("_a", "_b", "_c") if load.table.startswith("asymmetric") else ("",)
        p_mw = sum(load.number(f"p{phase}_mw") for phase in phases)
        q_mvar = sum(load.number(f"q{phase}_mvar", 0) for phase in phases)
        for axis, power in (("p", p_mw), ("q", 1j * q_mvar)):
            current, impedance = (
                load.number(f"const_{kind}_{axis}_percent", load.number(f"const_{kind}_percent", 0))
                for kind in "iz"
            )
            for exponent, percent in enumerate((100 - current - impedance, current, impedance)):
                parts_va[exponent] += scale * power * percent / 100
        self.network.loads += [
            FixedLoad(str(load), bus, power_va, exponent)
            for exponent, power_va in enumerate(parts_va)
            if power_va
        ]

    def shunt(self, shunt: FileElement) -> None:
        if shunt.flag("step_dependency_table", False):
            raise ValueError("a step_dependency_table is not modelled; state p_mw and q_mvar")
        bus = shunt.bus("bus", self.network)
        bus_kv = self.network.buses[bus].rated_v / 1e3
        scale = 1e6 * shunt.number("step", 1) * (bus_kv / shunt.positive("vn_kv", bus_kv)) ** 2
        power_va = scale * complex(shunt.number("p_mw", 0), shunt.number("q_mvar"))
        self.network.loads.append(FixedLoad(str(shunt), bus, power_va, 2))


def _refuse_trafo_details(trafo: FileElement) -> None:
    for key in ("tap_dependency_table", "tap_dependent_impedance"):
        if trafo.flag(key, False):
            raise ValueError(f"{key} is not modelled; state the values at its tap position")
    for key in ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
        if trafo.number(key, 0.5) != 0.5:
            raise ValueError(f"a {key} other than 0.5 is not modelled")
