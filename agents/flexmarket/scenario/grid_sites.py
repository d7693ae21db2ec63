"""Find the bus of each site: from the sites file, or by taking the place of a network's load."""

import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Literal

from flexmarket.grid.network import Network
from flexmarket.grid.topology import Circuit, describe_bus
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.problems import did_you_mean
from flexmarket.readers.sites import Row

_MOST_HINTS = 20
#: The highest rated voltage of a bus whose loads can stand for homes.
_LOW_VOLTAGE_V = 1e3


def stated_buses(
    rows: Mapping[str, Row],
    network: Network,
    circuit: Circuit,
    bus_by: Literal["name", "index"] | None,
    warnings: list[str],
) -> dict[str, int]:
    """Return the index of the bus that each site's row names.

    Args:
        rows: The rows of the sites file that have a bus, by site.
        network: The network as it was read.
        circuit: Its energised part.
        bus_by: What the cells hold. With None, a name takes precedence over an index.
        warnings: Gets a warning if a cell is one bus's name and another's index.
    """
    named: dict[str, list[int]] = {}
    for index, bus in network.buses.items():
        named.setdefault(" ".join(bus.name.split()), []).append(index)
    placed, doubts = {}, []
    with all_at_once() as findings:
        for site, row in rows.items():
            text = " ".join(row.texts["bus"].split())
            number = re.fullmatch(r"(?:bus )?([0-9]{1,18})([.,]0+)?", text)
            by_index = [int(number[1])] if number and int(number[1]) in network.buses else []
            # A spreadsheet may have written the name 3 as 3.0.
            by_name = named.get(text) or named.get(text[: number.end(1)] if number else text, [])
            either = named.get(text) or by_index or by_name
            found, cause = {"name": by_name, "index": by_index, None: either}[bus_by], ""
            if not found:
                may_hint = bus_by != "index" and len(findings.problems) < _MOST_HINTS
                hint = did_you_mean(text, named) if may_hint else ""
                cause = f"{text!r}, but no bus has that {bus_by or 'name or index'}{hint}"
            elif len(found) > 1:
                indices = ", ".join(map(str, found[:5])) + ", ..." * (len(found) > 5)
                cause = f"{text!r}, which is the name of the buses {indices}; give the index"
                cause += ', and set grid.bus_by = "index"' * bool(number or bus_by)
            elif not network.buses[found[0]].in_service:
                cause = f"{describe_bus(network, found[0])}, which is out of service"
            elif found[0] not in circuit.position_of:
                cause = f"{describe_bus(network, found[0])}, on an island that no source supplies"
            else:
                placed[site] = found[0]
            if cause:
                findings.problems.append(f"{row.place}: site {site!r} is at {cause}")
            elif bus_by is None and by_name and by_index and by_name != by_index:
                doubts.append(
                    f"{row.place}: {text!r} is the name of bus {by_name[0]} and the index of "
                    f"{describe_bus(network, by_index[0])}. Site {site!r} is put at "
                    f"{describe_bus(network, found[0])}"
                )
    if doubts:
        others = f", and the bus of {len(doubts) - 1:,} more is in doubt" * (len(doubts) > 1)
        warnings.append(f'{doubts[0]}{others}; set grid.bus_by to "name" or "index".')
    return placed


def replace_loads(
    sites: Sequence[str], network: Network, circuit: Circuit, warnings: list[str]
) -> tuple[dict[str, int], Circuit]:
    """Put the sites in the place of the network's low-voltage loads, both in their own order.

    With more sites than loads, the loads' buses are dealt out again from the first.

    Returns:
        The index of each site's bus, and the circuit without the replaced loads.
    """
    buses = {
        load.origin: load.bus
        for load in network.loads
        if load.origin
        and load.origin.table.endswith("load")
        and load.bus in circuit.position_of
        and network.buses[load.bus].rated_v <= _LOW_VOLTAGE_V
    }
    if not buses:
        raise ValueError(
            "grid.homes_on_loads: the network has no load in service at 1 kV or less; give each "
            "site a bus in the column 'bus' of sites.file"
        )
    if len(sites) != len(buses):
        outcome = (
            "the other loads stay as background"
            if len(sites) < len(buses)
            else "some loads' buses take several sites"
        )
        warnings.append(
            f"grid.homes_on_loads: the number of sites to place is {len(sites):,} and that of "
            f"low-voltage loads is {len(buses):,}, so {outcome}."
        )
    replaced = set(list(buses)[: len(sites)])
    kept = tuple(load for load in circuit.loads if load.origin not in replaced)
    return dict(zip(sites, cycle(buses.values()))), circuit._replace(loads=kept)
