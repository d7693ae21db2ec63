"""The `[grid]` table: read or draw the network, and place the sites on it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.grid.element import first_of
from flexmarket.grid.feeder import FeederSettings, synthetic_feeder
from flexmarket.grid.flow import FlowError, Grid
from flexmarket.grid.limits import with_own_limits
from flexmarket.grid.network import Network
from flexmarket.grid.pandapower_json import read_pandapower
from flexmarket.grid.pgm_json import read_pgm
from flexmarket.grid.topology import Circuit, describe_bus, energised
from flexmarket.readers.settings import LoadContext
from flexmarket.readers.sites import Row
from flexmarket.readers.text import read_text
from flexmarket.scenario.grid_background import BackgroundTable, read_background
from flexmarket.scenario.grid_sites import replace_loads, stated_buses
from flexmarket.scenario.validation import located
from flexmarket.site.home import Site


class GridTable(FeederSettings):
    """The `[grid]` table. It takes one of `file` and `synthetic`."""

    file: str | None = Field(None, min_length=1)
    """The network, as the JSON of pandapower or power-grid-model. The `bus` column of the sites
    file places each site on it."""
    synthetic: bool = False
    """Draw a radial feeder from the seed, with a bus for each site."""
    bus_by: Literal["name", "index"] | None = None
    """What the `bus` column holds. Unset: a bus's name or, if no bus has that name, its index."""
    homes_on_loads: bool = False
    """Each site without a `bus` replaces the next low-voltage load of the file."""
    min_voltage_pu: float = Field(Grid.min_voltage_pu, gt=0, le=2)
    """The lowest voltage allowed at any bus whose voltage no source holds. Unless one of these
    three limits is set, an element's own limit in the file takes the place of its default."""
    max_voltage_pu: float = Field(Grid.max_voltage_pu, gt=0, le=2)
    """The highest."""
    max_loading_percent: float = Field(Grid.max_loading_percent, gt=0)
    """The most current allowed in a line or a transformer, against its rated current."""
    power_factor: float = Field(Grid.power_factor, gt=0, le=1)
    """Of every site. Its reactive power flows the same way as its active power."""
    background: BackgroundTable | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if bool(self.file) == self.synthetic:
            raise ValueError("set exactly one of file and synthetic = true")
        for key in ("homes_on_loads", "background"):
            if getattr(self, key) and self.synthetic:
                raise ValueError(f"{key} needs a file; the synthetic feeder has no loads")
        if self.min_voltage_pu >= self.max_voltage_pu:
            raise ValueError("min_voltage_pu should be below max_voltage_pu")
        return self

    def build(self, sites: Sequence[str], rows: Mapping[str, Row], context: LoadContext) -> Grid:
        """The grid with the sites on it. `rows` are those of the sites file."""
        path, seed, findings = context.path, context.seed, context.findings
        file = path.parent / Path(self.file).expanduser() if self.file else None
        document = _read_json(file) if file else None
        try:
            network = _network(document) if file else synthetic_feeder(self, len(sites), seed)
            circuit = energised(network)
        except InputError as error:
            lines = (f"{file or path}: {line}" for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None
        written = {name: row for name, row in rows.items() if "bus" in row.texts}
        lost = [name for name in sites if name not in written]
        if file and lost and not self.homes_on_loads:
            place = rows[lost[0]].place if lost[0] in rows else path
            others = f", nor have {len(lost) - 1:,} more" * (len(lost) > 1)
            raise InputError(
                f"{place}: site {lost[0]!r} has no bus{others}; give each site the name or index "
                f"of a bus of {file.name} in the column 'bus' of sites.file, or set "
                "grid.homes_on_loads = true"
            )
        placed = stated_buses(written, network, circuit, self.bus_by, findings.warnings)
        if self.homes_on_loads:
            with located(f"{path}: ", InputError):
                on_loads, circuit = replace_loads(lost, network, circuit, findings.warnings)
            placed |= on_loads
        indices = [placed.get(name, number) for number, name in enumerate(sites, 1)]
        if file:
            findings.warnings += [f"{file.name}: {each}." for each in _doubts(network, circuit)]
        source = self.background and context.source(self.background, "grid.background")
        grid = Grid(
            circuit,
            tuple(sites),
            np.array([circuit.position_of[index] for index in indices], dtype=np.intp),
            self.min_voltage_pu,
            self.max_voltage_pu,
            self.max_loading_percent,
            self.power_factor,
            self.synthetic,
            background=read_background(source, circuit) if source else None,
        )
        with located(f"{file or path}: ", InputError):
            return with_own_limits(grid, self.model_fields_set)


def bare_net_kw(grid: Grid, sites: Sequence[Site]) -> Array:
    """Load minus PV, as `Grid.flow` takes it. Outside sites count as empty."""
    own = {site.name: (site.load_kwh - site.pv_kwh) / site.period_hours for site in sites}
    nothing = np.zeros(sites[0].periods)
    return np.array([own.get(name, nothing) for name in grid.sites])


def check_flow(grid: Grid, sites: Sequence[Site], stamps: pd.DatetimeIndex, path: Path) -> None:
    """Raise InputError, naming the time, if the grid cannot carry the bare load minus PV."""
    try:
        grid.flow(bare_net_kw(grid, sites))
    except FlowError as error:
        raise InputError(
            f"{path}: grid: at {stamps[error.case]:%Y-%m-%d %H:%M}, {error}; check the units of "
            "the profiles, and the network's impedances and own loads"
        ) from None


def _read_json(file: Path) -> object:
    try:
        return json.loads(read_text(file)[0])
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: not valid JSON: {error}") from None


def _network(document: object) -> Network:
    if isinstance(document, dict):
        if isinstance(net := document.get("_object", document), dict) and "bus" in net:
            return read_pandapower(net)
        if isinstance(data := document.get("data", document), dict | list) and (
            "node" in data or "is_batch" in document
        ):
            return read_pgm(document)
    raise InputError(
        "holds no network; save one with pandapower.to_json or with power-grid-model's "
        "json_serialize_to_file"
    )


def _doubts(network: Network, circuit: Circuit) -> list[str]:
    """What the file holds that is left out of the flow."""
    doubts = list(network.warnings)
    dead = [
        i for i, bus in network.buses.items() if bus.in_service and i not in circuit.position_of
    ]
    if dead:
        names = [describe_bus(network, index) for index in dead]
        doubts.append(f"left out {first_of(names)}, which no source supplies")
    if unrated := [repr(b.name) for b in circuit.branches if np.isinf(b.rated_a).all()]:
        doubts.append(f"there is no rating, and so no loading, for {first_of(unrated)}")
    return doubts
