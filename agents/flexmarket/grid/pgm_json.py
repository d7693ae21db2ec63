"""Read the JSON of a power-grid-model input dataset. Its ids are the buses' indices."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from flexmarket.errors import InputError
from flexmarket.grid.element import FileElement, first_of, read_each, refuse_unmodelled
from flexmarket.grid.network import (
    STIFF_SOURCE_VA,
    BranchKind,
    FixedLoad,
    Network,
    NetworkBranch,
    NetworkBus,
    VoltageSource,
    winding_impedances,
)

#: The file does not state its frequency, and this is power-grid-model's default.
_FREQUENCY_HZ = 50.0
_EXPONENTS = {0: 0, 1: 2, 2: 1}  # by LoadGenType
#: An element is out of service if all the statuses of one of these groups are 0.
_STATUSES = ("status",), ("from_status", "to_status"), ("status_1", "status_2", "status_3")
#: The attributes that are 8-bit integers, in which −128 marks an absent value.
_SMALL_INTEGERS = {
    *(key for group in _STATUSES for key in group),
    *("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "clock", "type"),
}
_ABSENT_INT8, _ABSENT_INT32 = -(2**7), -(2**31)
_LOADS = ("sym_load", "sym_gen", "asym_load", "asym_gen")
_REGULATOR = "transformer_tap_regulator"


def read_pgm(document: Mapping[str, Any]) -> Network:
    """Read the network of a dataset. Raises InputError, naming the element at fault."""
    if document.get("is_batch") or document.get("type", "input") != "input":
        raise InputError("this power-grid-model dataset should be a single one of type 'input'")
    tables, network = _tables(document), Network()
    readers = {
        "node": _node,
        "link": _link,
        "transformer": _transformer,
        "line": _line,
        "generic_branch": _generic_branch,
        "source": _source,
        "shunt": _shunt,
        **dict.fromkeys(_LOADS, _load),
    }
    loads = [load for table in _LOADS for load in tables.get(table, [])]
    if unset := [load for load in loads if not load.has("p_specified")]:
        network.warnings.append(f"there is no p_specified for {first_of(unset)}, so it counts as 0")
    for table, read in readers.items():
        read_each(tables.pop(table, []), partial(read, network))
    if tables.pop(_REGULATOR, None):
        network.warnings.append("its tap regulators are not run, so taps stay as saved")
    electrical = (table for table in tables if table != "fault" and not table.endswith("_sensor"))
    refuse_unmodelled([element for table in electrical for element in tables[table]])
    return network


def _tables(document: Mapping[str, Any]) -> dict[str, list[FileElement]]:
    """Return the elements in service, by table. A row is a mapping or, if compact, a list."""
    tables = {}
    for table, rows in document.get("data", document).items():
        try:
            keys = document.get("attributes", {}).get(table, ())
            named = [r if isinstance(r, dict) else dict(zip(keys, r, strict=True)) for r in rows]
            tables[table] = [
                FileElement(table, int(row["id"]), row)
                for row in map(_stated, named)
                if not any(all(row.get(key) == 0 for key in group) for group in _STATUSES)
            ]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            raise InputError(f"{table!r} should be a list of elements, each with an id") from None
    return tables


def _stated(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a row without the values that power-grid-model takes as absent.

    An infinite rating, which the JSON holds as the text "inf", is no rating either.
    """
    return {
        key: value
        for key, value in row.items()
        if value not in (None, _ABSENT_INT32)
        and not (key in _SMALL_INTEGERS and value == _ABSENT_INT8)
        and not (key in ("i_n", "sn") and value in ("inf", "+inf", math.inf))
    }


def _node(network: Network, node: FileElement) -> None:
    if node.index in network.buses:
        raise ValueError("another node has the same id")
    network.buses[node.index] = NetworkBus(node.own_name, node.positive("u_rated"))


def _ends(network: Network, branch: FileElement) -> tuple[int, int]:
    return branch.bus("from_node", network), branch.bus("to_node", network)


def _closed(branch: FileElement) -> tuple[bool, bool]:
    return branch.flag("from_status"), branch.flag("to_status")


def _link(network: Network, link: FileElement) -> None:
    if all(_closed(link)):
        network.links.append(_ends(network, link))


def _line(network: Network, line: FileElement) -> None:
    susceptance = 2 * math.pi * _FREQUENCY_HZ * line.number("c1", 0)
    series_ohm = complex(line.number("r1"), line.number("x1"))
    pi_section = series_ohm, susceptance * complex(line.number("tan1", 0), 1)
    rated_a, ends = line.positive("i_n", math.inf), _ends(network, line)
    network.branches.append(
        NetworkBranch(line.name, "line", ends, *pi_section, (rated_a, rated_a), 1, _closed(line))
    )


def _transformer(network: Network, unit: FileElement) -> None:
    ends, rated_va = _ends(network, unit), unit.positive("sn")
    rated_v = unit.positive("u1"), unit.positive("u2")
    if all(_closed(unit)):
        network.check_windings(str(unit), ends, rated_v)
    nominal = unit.number("tap_nom", 0)
    lowest, highest = unit.number("tap_min", nominal), unit.number("tap_max", nominal)
    position = sorted((lowest, unit.number("tap_pos", nominal), highest))[1]
    if position != unit.number("tap_pos", position):
        network.warnings.append(
            f"the tap_pos of {unit} is not between its tap_min and tap_max, so it counts as "
            f"{position:g}"
        )
    steps = (position - nominal) * (1 if highest > lowest else -1)
    tapped_v = list(rated_v)
    tapped_v[unit.flag("tap_side")] += steps * unit.number("tap_size", 0)

    def at_tap(key: str) -> float:
        """Interpolate a value linearly from the nominal tap to the last."""
        end, last = ("max", highest) if steps > 0 else ("min", lowest)
        share = (position - nominal) / (last - nominal) if steps and last != nominal else 0
        value = unit.number(key)
        return value + share * (unit.number(f"{key}_{end}", value) - value)

    no_load = unit.number("i0", 0), unit.number("p0", 0)
    pi_section = winding_impedances(rated_va, tapped_v[1], at_tap("uk"), at_tap("pk"), *no_load)
    ratio = network.ratio(ends, tapped_v[0] / tapped_v[1], unit.number("clock", 0) * math.pi / 6)
    rated_a = _rated_a(rated_va, *rated_v)
    network.branches.append(
        NetworkBranch(unit.name, "transformer", ends, *pi_section, rated_a, ratio, _closed(unit))
    )


def _generic_branch(network: Network, branch: FileElement) -> None:
    ends, theta = _ends(network, branch), branch.number("theta", 0)
    first_v, second_v = (network.buses[end].rated_v for end in ends)
    ratio = network.ratio(ends, branch.positive("k", 1) * first_v / second_v, theta)
    kind: BranchKind = "line" if ratio == 1 and first_v == second_v else "transformer"
    series_ohm = complex(branch.number("r1"), branch.number("x1"))
    pi_section = series_ohm, complex(branch.number("g1", 0), branch.number("b1", 0))
    rated_a = _rated_a(branch.number("sn", 0) or math.inf, first_v, second_v)
    network.branches.append(
        NetworkBranch(branch.name, kind, ends, *pi_section, rated_a, ratio, _closed(branch))
    )


def _rated_a(rated_va: float, first_v: float, second_v: float) -> tuple[float, float]:
    return rated_va / math.sqrt(3) / first_v, rated_va / math.sqrt(3) / second_v


def _source(network: Network, source: FileElement) -> None:
    network.sources.append(
        VoltageSource(
            source.bus("node", network),
            source.positive("u_ref"),
            source.number("u_ref_angle", 0),
            source.positive("sk", STIFF_SOURCE_VA),
            source.number("rx_ratio", 0.1),
        )
    )


def _shunt(network: Network, shunt: FileElement) -> None:
    bus = shunt.bus("node", network)
    power_va = complex(shunt.number("g1"), -shunt.number("b1")) * network.buses[bus].rated_v ** 2
    network.loads.append(FixedLoad(str(shunt), bus, power_va, 2))


def _load(network: Network, load: FileElement) -> None:
    """Add a load or a generator. The phases of an asymmetric one add up."""

    def total(key: str) -> float:
        value = load.values.get(key)
        phases = value if isinstance(value, list) else [value]
        return sum(FileElement(load.table, load.index, {key: v}).number(key, 0) for v in phases)

    if (kind := load.number("type", 0)) not in _EXPONENTS:
        raise ValueError(f"type should be 0, 1 or 2, not {kind:g}")
    power_va = complex(total("p_specified"), total("q_specified"))
    power_va *= -1 if load.table.endswith("_gen") else 1
    bus = load.bus("node", network)
    network.loads.append(FixedLoad(str(load), bus, power_va, _EXPONENTS[int(kind)], load.origin))
