"""Read pandapower's JSON as plain data. The Python classes that it names are never built.

The elements are modelled as `pandapower.runpp` models them with the options that the file saves.
"""

import cmath
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from flexmarket.errors import InputError
from flexmarket.grid.element import FileElement, first_of, read_each, refuse_unmodelled
from flexmarket.grid.network import (
    FixedLoad,
    Network,
    NetworkBranch,
    NetworkBus,
    VoltageSource,
    winding_impedances,
)
from flexmarket.grid.pandapower_options import read_options, unwrapped

_LOAD_SIGNS = {"load": 1, "storage": 1, "sgen": -1, "asymmetric_load": 1, "asymmetric_sgen": -1}
_MODELLED = {"line", "trafo", "switch", "ext_grid", "shunt", *_LOAD_SIGNS}
#: A table with one of these columns, and `in_service`, holds electrical elements.
_TERMINALS = {"bus", "from_bus", "hv_bus"}
#: pandapower gives this `max_vm_pu`, and a `min_vm_pu` of 0, to a bus that has no limits.
_NO_LIMIT_PU = 2.0
#: A power limit of this size stands for no limit.
_NO_LIMIT_MW = 1e6
#: The temperature at which a line has its stated resistance, and pandapower's default for the
#: relative rise of the resistance per kelvin.
_REFERENCE_C, _ALPHA_PER_K = 20.0, 0.004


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
    reader.network.warnings += reader.omissions()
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
        self.options = read_options(net, self.network.warnings)
        frequency = unwrapped(net.get("f_hz", 50))
        try:
            self.frequency_hz = float(frequency)
        except (TypeError, ValueError):
            raise InputError(f"f_hz should be a number, not {frequency!r}") from None
        self.geodata = {each.index: each.values for each in self.tables.get("bus_geodata", [])}
        #: The table and index of a branch, and the bus at which a switch opens it.
        self.opened: set[tuple[str, int, int]] = set()
        #: By the same key, the lowest rated current of the closed switches there.
        self.switch_a: dict[tuple[str, int, int], float] = {}
        #: The branches whose rated current is that of a switch.
        self.derated: list[FileElement] = []
        #: The rated switches that merge two buses, so that their current is not computed.
        self.rated_ties: list[FileElement] = []

    def omissions(self) -> Iterator[str]:
        """Yield a warning for each kind of thing that was read but is not modelled as it stands."""
        if self.in_service("controller"):
            yield "its controllers are not run, so taps stay as saved"
        if self.derated:
            yield (
                f"the loading of {first_of(self.derated)} is that of its switch, whose in_ka is "
                "the lower rating"
            )
        if self.rated_ties:
            yield (
                f"the in_ka of {first_of(self.rated_ties)} is not checked, because a switch "
                "without impedance merges its buses; give it a z_ohm"
            )
        for key in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"):
            values = ((each, each.values.get(key)) for each in self.in_service("ext_grid"))
            if bound := [
                e for e, v in values if isinstance(v, int | float) and abs(v) < _NO_LIMIT_MW
            ]:
                yield f"the power limits of {first_of(bound)}, such as {key}, are not checked"
                break

    def in_service(self, table: str) -> list[FileElement]:
        return [each for each in self.tables.get(table, []) if each.values.get("in_service", True)]

    def bus(self, bus: FileElement) -> None:
        if not isinstance(bus.index, int) or bus.index in self.network.buses:
            raise ValueError("its index should be a whole number that no other bus has")
        self.network.buses[bus.index] = NetworkBus(
            bus.own_name,
            1e3 * bus.positive("vn_kv"),
            self._position(bus),
            bus.flag("in_service"),
            bus.limit("min_vm_pu"),
            bus.limit("max_vm_pu", _NO_LIMIT_PU),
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
        rated_a = 1e3 * (switch.limit("in_ka") or math.inf)
        if kind in ("l", "t"):
            place = "line" if kind == "l" else "trafo", int(switch.number("element")), bus
            if switch.flag("closed"):
                self.switch_a[place] = min(rated_a, self.switch_a.get(place, math.inf))
            else:
                self.opened.add(place)
        elif kind == "b" and switch.flag("closed"):
            ends = bus, switch.bus("element", self.network)
            if (z_ohm := switch.number("z_ohm", 0)) > 0:
                series_ohm = cmath.rect(z_ohm, math.atan2(1, self.options.switch_rx_ratio))
                self.network.branches.append(
                    NetworkBranch(switch.name, "line", ends, series_ohm, 0, (rated_a, rated_a))
                )
            else:
                self.network.ties.append(ends)
                self.rated_ties += [switch] * math.isfinite(rated_a)

    def _add_branch(self, element: FileElement, branch: NetworkBranch) -> None:
        """Add a line or a transformer, with its loading limit and the ratings of its switches."""
        if self.options.neglect_open_switch_branches and not all(branch.closed):
            return
        switch_a = [
            self.switch_a.get((element.table, element.index, end), math.inf) for end in branch.ends
        ]
        if branch.kind == "line":  # as in pandapower, a switch carries the line's larger current
            switch_a = [min(switch_a)] * 2
        pairs = list(zip(switch_a, branch.rated_a, strict=True))
        # The switches allow this share of the branch's own rated current.
        share = min((its / own for its, own in pairs if math.isfinite(its)), default=math.inf)
        if percent := element.limit("max_loading_percent"):
            percent = min(percent, 100 * share) / min(share, 1) if share else 100.0
        self.derated += [element] * (share < 1 and all(branch.closed))
        rated_a = min(pairs[0]), min(pairs[1])
        self.network.branches.append(branch._replace(rated_a=rated_a, max_loading_percent=percent))

    def _closed(self, branch: FileElement, ends: tuple[int, int]) -> tuple[bool, bool]:
        first, second = ((branch.table, branch.index, end) not in self.opened for end in ends)
        return first, second

    def line(self, line: FileElement) -> None:
        ends = line.bus("from_bus", self.network), line.bus("to_bus", self.network)
        km, parallel = line.positive("length_km"), line.positive("parallel", 1)
        r_ohm_km = line.number("r_ohm_per_km")
        if self.options.consider_line_temperature:
            alpha = line.number("alpha", 0 if "alpha" in line.values else _ALPHA_PER_K)
            if not line.has("temperature_degree_celsius"):
                raise ValueError(
                    "temperature_degree_celsius is missing, which the saved option "
                    "consider_line_temperature needs"
                )
            r_ohm_km *= 1 + alpha * (line.number("temperature_degree_celsius") - _REFERENCE_C)
        ohm_km = complex(r_ohm_km, line.number("x_ohm_per_km"))
        susceptance = 2 * math.pi * self.frequency_hz * 1e-9 * line.number("c_nf_per_km", 0)
        siemens_km = complex(1e-6 * line.number("g_us_per_km", 0), susceptance)
        rated_a = 1e3 * line.positive("max_i_ka", math.inf) * line.positive("df", 1) * parallel
        pi_section = ohm_km * km / parallel, siemens_km * km * parallel
        closed = self._closed(line, ends)
        self._add_branch(
            line, NetworkBranch(line.name, "line", ends, *pi_section, (rated_a, rated_a), 1, closed)
        )

    def trafo(self, trafo: FileElement) -> None:
        ends = trafo.bus("hv_bus", self.network), trafo.bus("lv_bus", self.network)
        if not all(self.network.buses[end].in_service for end in ends):
            return
        _refuse_trafo_details(trafo)
        rated_va, parallel = 1e6 * trafo.positive("sn_mva"), trafo.positive("parallel", 1)
        hv_v, lv_v = (1e3 * trafo.positive(f"vn_{side}_kv") for side in ("hv", "lv"))
        if all(closed := self._closed(trafo, ends)):
            self.network.check_windings(str(trafo), ends, (hv_v, lv_v))
        hv_tap, lv_tap = self._taps(trafo)
        series_ohm, shunt_siemens = winding_impedances(
            rated_va,
            lv_v * abs(lv_tap),
            trafo.number("vk_percent") / 100,
            trafo.number("vkr_percent") / 100 * rated_va,
            trafo.number("i0_percent", 0) / 100,
            1e3 * trafo.number("pfe_kw", 0),
        )
        t_to_pi = 1 + series_ohm * shunt_siemens / 4 if self.options.trafo_model == "t" else 1
        pi_section = series_ohm * t_to_pi / parallel, shunt_siemens / t_to_pi * parallel
        turns = hv_v * hv_tap / (lv_v * lv_tap)
        shift_rad = self._angle_rad(trafo, "shift_degree") + cmath.phase(turns)
        allowed_va = rated_va * parallel * trafo.positive("df", 1) / math.sqrt(3)
        self._add_branch(
            trafo,
            NetworkBranch(
                trafo.name,
                "transformer",
                ends,
                *pi_section,
                (allowed_va / hv_v, allowed_va / lv_v),
                self.network.ratio(ends, abs(turns), shift_rad),
                closed,
            ),
        )

    def _angle_rad(self, element: FileElement, key: str) -> float:
        """Read an angle in degrees, which is 0 if the saved options leave voltage angles out."""
        return math.radians(element.number(key, 0)) * self.options.calculate_voltage_angles

    def _taps(self, trafo: FileElement) -> tuple[complex, complex]:
        """Return the factors by which the tap changers scale the high and the low voltage."""
        factors: dict[str, complex] = {"hv": 1, "lv": 1}
        for tap in ("tap", "tap2"):
            neutral = trafo.number(f"{tap}_neutral", 0)
            if not (steps := trafo.number(f"{tap}_pos", neutral) - neutral):
                continue
            step_pu = trafo.number(f"{tap}_step_percent", 0) / 100
            step_rad = math.radians(trafo.number(f"{tap}_step_degree", 0))
            side, kind = str(trafo.values.get(f"{tap}_side")), _tap_changer_type(trafo, tap)
            if side not in factors:
                lacking, advice = "side", 'set the side to "hv" or "lv"'
            elif not trafo.has(f"{tap}_neutral"):
                lacking, advice = "neutral", "set the neutral position"
            elif kind in ("Ratio", "Symmetrical"):
                factors[side] *= 1 + cmath.rect(steps * step_pu, step_rad)
                continue
            elif kind == "Ideal":
                shift_rad = steps * step_rad or 2 * math.asin(steps * step_pu / 2)
                factors[side] *= cmath.rect(1, shift_rad)
                continue
            else:
                lacking = "changer_type" + " that works without a table" * (kind == "Tabular")
                advice = 'set the type to "Ratio"'
            self.network.warnings.append(
                f"{trafo} has no {tap}_{lacking}, so its {tap}_pos is ignored, as pandapower "
                f"ignores it; {advice} for the tap to count"
            )
        return factors["hv"], factors["lv"]

    def source(self, source: FileElement) -> None:
        bus = source.bus("bus", self.network)
        angle_rad = self._angle_rad(source, "va_degree")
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
        if load.table == "sgen" and self.options.enforce_p_lims:
            p_mw = _clipped(load, "p_mw", p_mw)
        if load.table == "sgen" and self.options.enforce_q_lims:
            q_mvar = _clipped(load, "q_mvar", q_mvar)
            if load.flag("reactive_capability_curve", False):
                self.network.warnings.append(f"the reactive capability curve of {load} is ignored")
        follows_voltage = load.table == "load" and self.options.voltage_depend_loads
        for axis, power in (("p", p_mw), ("q", 1j * q_mvar)):
            current, impedance = (
                load.number(f"const_{kind}_{axis}_percent", load.number(f"const_{kind}_percent", 0))
                * follows_voltage
                for kind in "iz"
            )
            for exponent, percent in enumerate((100 - current - impedance, current, impedance)):
                parts_va[exponent] += scale * power * percent / 100
        self.network.loads += [
            FixedLoad(str(load), bus, power_va, exponent, load.origin)
            for exponent, power_va in enumerate(parts_va)
            if power_va or not exponent  # a load of zero can still take a home or a series
        ]

    def shunt(self, shunt: FileElement) -> None:
        if shunt.flag("step_dependency_table", False):
            raise ValueError("a step_dependency_table is not modelled; state p_mw and q_mvar")
        bus = shunt.bus("bus", self.network)
        bus_kv = self.network.buses[bus].rated_v / 1e3
        scale = 1e6 * shunt.number("step", 1) * (bus_kv / shunt.positive("vn_kv", bus_kv)) ** 2
        power_va = scale * complex(shunt.number("p_mw", 0), shunt.number("q_mvar"))
        self.network.loads.append(FixedLoad(str(shunt), bus, power_va, 2))


def _clipped(generator: FileElement, key: str, value: float) -> float:
    """Clip a generator's power to its columns `min_<key>` and `max_<key>`, where it has them."""
    value = max(value, generator.number(f"min_{key}", value))
    return min(value, generator.number(f"max_{key}", value))


def _tap_changer_type(trafo: FileElement, tap: str) -> object:
    """Return the type of the tap changer `tap` or `tap2`, or None if it has none.

    pandapower 2 has no types. It has a flag for a phase shifter, and any other tap sets the ratio.
    """
    key, flag = f"{tap}_changer_type", f"{tap}_phase_shifter"
    if key in trafo.values or ("tap_changer_type" in trafo.values and flag not in trafo.values):
        return trafo.values.get(key)
    return "Ideal" if trafo.values.get(flag) else "Ratio"


def _refuse_trafo_details(trafo: FileElement) -> None:
    for key in ("tap_dependency_table", "tap2_dependency_table", "tap_dependent_impedance"):
        if trafo.flag(key, False):
            raise ValueError(f"{key} is not modelled; state the values at its tap position")
    for key in ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
        if trafo.number(key, 0.5) != 0.5:
            raise ValueError(f"a {key} other than 0.5 is not modelled")
