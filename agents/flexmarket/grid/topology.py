"""Reduce a network to its energised part, and merge buses that closed switches connect."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from flexmarket.errors import InputError
from flexmarket.grid.network import FixedLoad, Network, NetworkBranch, NetworkBus, VoltageSource


class Circuit(NamedTuple):
    """The energised elements. They refer to buses by position, and their names are unique."""

    buses: tuple[NetworkBus, ...]
    branches: tuple[NetworkBranch, ...]
    sources: tuple[VoltageSource, ...]
    loads: tuple[FixedLoad, ...]
    #: The position of each energised bus, by its index in the network.
    position_of: dict[int, int]


def energised(network: Network) -> Circuit:
    """Return the part of a network that its sources supply.

    Raises InputError if no source is in service, or if a load is on an island.
    """
    live = {index for index, bus in network.buses.items() if bus.in_service}
    ties = [ends for ends in network.ties if live.issuperset(ends)]
    branches = [
        b._replace(closed=(b.closed[0] and b.ends[0] in live, b.closed[1] and b.ends[1] in live))
        for b in network.branches
    ]
    _check(network, ties, branches)
    ties += network.links
    if not (sources := [source for source in network.sources if source.bus in live]):
        raise InputError("the network has no source (ext_grid) in service")
    fused = _groups(network.buses, ties)
    island = _groups(network.buses, [*ties, *(b.ends for b in branches if all(b.closed))])
    supplied = {island[source.bus] for source in sources}
    kept = [index for index in network.buses if island[index] in supplied]
    order = {first: n for n, first in enumerate(dict.fromkeys(fused[index] for index in kept))}
    at = {index: order[fused[index]] for index in kept}
    for load in network.loads:
        if load.power_va and load.bus in live and load.bus not in at:
            raise InputError(
                f"{load.name} is at {describe_bus(network, load.bus)}, on an island that no "
                "source supplies; connect the island, or take it out of service"
            )
    loads = [load._replace(bus=at[load.bus]) for load in network.loads if load.bus in at]
    buses = [network.buses[index] for index in order]
    for index, position in at.items():
        buses[position] = _with_limits_of(buses[position], network.buses[index])
    carrying = []
    for branch in branches:
        ends = [at.get(branch.ends[side]) if branch.closed[side] else None for side in (0, 1)]
        if ends[0] is not None and ends[1] is not None and ends[0] != ends[1]:
            carrying.append(_moved(branch, network, (ends[0], ends[1]), buses))
        else:
            loads += _no_load(network, branch, ends)
    bus_names = _unique([network.buses[i].name or f"bus {i}" for i in order], list(order))
    names = _unique([branch.name for branch in carrying], range(len(carrying)))
    return Circuit(
        tuple(bus._replace(name=name) for bus, name in zip(buses, bus_names, strict=True)),
        tuple(branch._replace(name=name) for branch, name in zip(carrying, names, strict=True)),
        tuple(source._replace(bus=at[source.bus]) for source in sources),
        tuple(loads),
        at,
    )


def _with_limits_of(bus: NetworkBus, merged: NetworkBus) -> NetworkBus:
    """Return `bus` with the tighter of its own voltage limits and those of a bus merged into it."""
    if merged.min_voltage_pu is None and merged.max_voltage_pu is None:
        return bus
    return bus._replace(
        min_voltage_pu=max(filter(None, (bus.min_voltage_pu, merged.min_voltage_pu)), default=None),
        max_voltage_pu=min(filter(None, (bus.max_voltage_pu, merged.max_voltage_pu)), default=None),
    )


def _moved(
    branch: NetworkBranch, network: Network, ends: tuple[int, int], buses: Sequence[NetworkBus]
) -> NetworkBranch:
    """Connect a branch to the merged `buses` at the positions `ends`, keeping its per-unit values.

    A link may have merged one of the branch's buses into a bus with another rated voltage.
    """
    first, second = (
        buses[new].rated_v / network.buses[old].rated_v
        for new, old in zip(ends, branch.ends, strict=True)
    )
    return branch._replace(
        ends=ends,
        series_ohm=branch.series_ohm * second**2,
        shunt_siemens=branch.shunt_siemens / second**2,
        rated_a=(branch.rated_a[0] / first, branch.rated_a[1] / second),
    )


def describe_bus(network: Network, index: int) -> str:
    """Return a bus's index and name, for an error message."""
    name = network.buses[index].name
    return f"bus {index}" + f" ({name!r})" * bool(name)


def _check(network: Network, ties: list[tuple[int, int]], branches: list[NetworkBranch]) -> None:
    lines = [(repr(b.name), b.ends) for b in branches if b.kind == "line" and all(b.closed)]
    for name, (first, second) in [*lines, *(("a closed switch", ends) for ends in ties)]:
        if abs(network.buses[first].rated_v / network.buses[second].rated_v - 1) > 1e-6:
            raise InputError(
                f"{name} joins {describe_bus(network, first)} and {describe_bus(network, second)}"
                ", whose rated voltages differ; only a transformer can"
            )
    for branch in branches:
        if not branch.series_ohm:
            raise InputError(f"{branch.name!r} has no impedance; make it a closed switch or a link")


def spanning_forest(
    buses: Iterable[int], ends: Iterable[tuple[int, int]]
) -> dict[int, tuple[int, int | None]]:
    """Search a graph breadth first, starting from each bus that is not yet reached.

    Args:
        buses: All buses, in the order in which they are tried as a tree's root.
        ends: The two buses of each edge.

    Returns:
        For each bus, its parent and the index of the edge to it. Parents come before their
        children. A root is its own parent, with no edge.
    """
    neighbours: dict[int, list[tuple[int, int]]] = {bus: [] for bus in buses}
    for edge, (one, other) in enumerate(ends):
        neighbours[one].append((other, edge))
        neighbours[other].append((one, edge))
    forest: dict[int, tuple[int, int | None]] = {}
    for root in (bus for bus in neighbours if bus not in forest):
        forest[root], queue = (root, None), [root]
        for bus in queue:
            for other, edge in neighbours[bus]:
                if other not in forest:
                    forest[other] = bus, edge
                    queue.append(other)
    return forest


def _groups(buses: Iterable[int], pairs: Iterable[tuple[int, int]]) -> dict[int, int]:
    """Map each bus to the first bus of its connected component, with `pairs` as the edges."""
    firsts: dict[int, int] = {}
    for bus, (parent, _) in spanning_forest(buses, pairs).items():
        firsts[bus] = firsts.get(parent, bus)
    return firsts


def _no_load(
    network: Network, branch: NetworkBranch, ends: Sequence[int | None]
) -> Iterator[FixedLoad]:
    """Yield the no-load power of a branch that is open at one end, or has both ends on one bus."""
    half = branch.shunt_siemens / 2
    siemens = half + half / (1 + half * branch.series_ohm) * (None in ends)
    power_va = siemens.conjugate() * network.buses[branch.ends[1]].rated_v ** 2
    for bus, scale in zip(ends, (abs(branch.ratio) ** -2, 1), strict=True):
        if bus is not None and power_va:
            yield FixedLoad(branch.name, bus, power_va * scale, 2)


def _unique(names: Sequence[str], marks: Sequence[int]) -> list[str]:
    """Make names unique, by appending `#` and its mark to each repeated name."""
    while len(counts := Counter(names)) < len(names):
        names = [
            f"{name} #{mark}" if counts[name] > 1 else name
            for name, mark in zip(names, marks, strict=True)
        ]
    return list(names)
