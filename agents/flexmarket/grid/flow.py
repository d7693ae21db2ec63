"""A grid with its sites and limits, and its balanced AC power flow by power-grid-model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.grid.network import STIFF_SOURCE_VA, BranchKind
from flexmarket.grid.topology import Circuit
from flexmarket.optimisation.program import Indices, Mask

#: A result counts a limit as violated only if it is exceeded by more than this.
LOADING_TOLERANCE_PERCENT = 0.1
VOLTAGE_TOLERANCE_PU = 0.0002
#: The names of a grid's limits, with 1 for an upper limit and −1 for a lower limit.
LIMIT_SIGNS = {"max_loading_percent": 1, "max_voltage_pu": 1, "min_voltage_pu": -1}

_STEP_KW = 1.0
_LOAD_TYPES = {0: 0, 1: 2, 2: 1}  # power-grid-model's LoadGenType, by a load's exponent
_MOST_ITERATIONS = 30


class Flow(NamedTuple):
    """The result of a power flow, with one column for each case."""

    #: Buses x cases.
    voltage_pu: Array
    #: Branches x cases: the current over the rated current, at the more loaded end. Positive where
    #: active power flows from the branch's first end to its second.
    loading_percent: Array

    def by_limit(self, unit_percent: float, unit_pu: float) -> list[Array]:
        """Return the quantities that have an upper limit, in multiples of the given units.

        They are the loading in the forward and the reverse direction, the voltage, and its
        negative.
        """
        loading, voltage = self.loading_percent / unit_percent, self.voltage_pu / unit_pu
        return [loading, -loading, voltage, -voltage]


class Background(NamedTuple):
    """The background loads that follow a series. A load's power is `unit_va` × its series."""

    #: Each load's position among the circuit's loads.
    loads: Indices
    #: Each load's row in `series`.
    rows: Indices
    #: Each load's P + jQ where its series is 1.
    unit_va: NDArray[np.complex128]
    #: Series x periods.
    series: Array

    def power_va(self, cases: int) -> NDArray[np.complex128]:
        """Return P + jQ as cases x loads. Each case is a period, unless there is only one."""
        if (periods := self.series.shape[1]) not in (1, cases):
            raise ValueError(
                f"the background has {periods} periods, but there are {cases} cases; choose the "
                "cases' periods with Grid.during"
            )
        return np.broadcast_to(self.series[self.rows].T * self.unit_va, (cases, len(self.loads)))


class FlowError(InputError):
    """A power flow does not converge. `case` is the first column for which it does not."""

    def __init__(self, message: str, case: int = 0) -> None:
        super().__init__(message)
        self.case = case


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The energised part of a network, the sites on it, and the limits that its DSO keeps.

    Attributes:
        circuit: The electrical elements.
        sites: The names of the sites, in the order of the rows that `flow` takes.
        site_bus: The position of each site's bus in `buses`.
        power_factor: A site's reactive power is its net load times tan(acos(power_factor)).
        tighter_by: For each limit that differs between elements, by its name: how much tighter
            each element's limit is than the attribute of that name, which is then the loosest.
        background: The network's own loads that follow a series, if there are any. The cases of a
            flow are then the periods of the run, or those chosen with `during`.
    """

    circuit: Circuit
    sites: tuple[str, ...]
    site_bus: Indices
    min_voltage_pu: float = 0.9
    max_voltage_pu: float = 1.1
    max_loading_percent: float = 100.0
    power_factor: float = 1.0
    is_synthetic: bool = False
    tighter_by: Mapping[str, Array] = field(default_factory=dict)
    background: Background | None = None

    def __repr__(self) -> str:
        sizes = (f"{name}={len(getattr(self, name))}" for name in ("buses", "branches", "sites"))
        return f"Grid({', '.join(sizes)})"

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """The unique names of the energised buses. Buses that are tied together are one."""
        return tuple(bus.name for bus in self.circuit.buses)

    @cached_property
    def branches(self) -> tuple[str, ...]:
        """The unique names of the lines and transformers that are closed at both ends."""
        return tuple(branch.name for branch in self.circuit.branches)

    @cached_property
    def branch_kinds(self) -> tuple[BranchKind, ...]:
        return tuple(branch.kind for branch in self.circuit.branches)

    @cached_property
    def branch_ends(self) -> Indices:
        """Branches x 2: the positions of each one's first and second bus."""
        return np.array([b.ends for b in self.circuit.branches], dtype=np.intp).reshape(-1, 2)

    @cached_property
    def rated_kva(self) -> Array:
        """Each branch's rating: √3 × rated voltage × rated current, at the end where it is less."""
        rated_v = np.array([bus.rated_v for bus in self.circuit.buses])[self.branch_ends]
        rated_a = np.reshape([branch.rated_a for branch in self.circuit.branches], (-1, 2))
        return np.asarray(math.sqrt(3) * (rated_v * rated_a).min(axis=1) / 1e3)

    @cached_property
    def source_buses(self) -> Indices:
        return np.unique([source.bus for source in self.circuit.sources]).astype(np.intp)

    @cached_property
    def is_watched(self) -> Mask:
        """Whether the voltage limits apply to each bus. They do not where a source holds it."""
        held = [s.bus for s in self.circuit.sources if s.short_circuit_va >= STIFF_SOURCE_VA]
        return ~np.isin(np.arange(len(self.buses)), held)

    @cached_property
    def positions(self) -> Array | None:
        """Buses x 2: the file's own coordinates, if every bus has them."""
        positions = [bus.position for bus in self.circuit.buses]
        return None if None in positions else np.array(positions)

    def limits(self, key: str) -> Array:
        """Return the limit called `key` of each branch or, for a voltage limit, of each bus."""
        elements = self.branches if key == "max_loading_percent" else self.buses
        tighter_by = self.tighter_by.get(key, np.zeros(len(elements)))
        return np.asarray(getattr(self, key) - LIMIT_SIGNS[key] * tighter_by).round(12)

    def own_limits(self, kind: str, index: int) -> dict[str, float]:
        """Return the limits of one bus or branch that are tighter than the grid's, by name.

        Args:
            kind: `bus`, or the kind of a branch.
            index: The element's position in `buses` or in `branches`.
        """
        return {
            key: round(getattr(self, key) - LIMIT_SIGNS[key] * float(by[index]), 12)
            for key, by in self.tighter_by.items()
            if key.endswith("_pu") == (kind == "bus") and by[index]
        }

    def during(self, periods: slice | Sequence[int] | Indices) -> "Grid":
        """Return the grid with the background load of some of its periods, counted from 0.

        A flow on that grid has a case for each of `periods`, or any cases if there is one period.
        """
        if (background := self.background) is None:
            return self
        return replace(self, background=background._replace(series=background.series[:, periods]))

    def by_site(self, net_kwh: Mapping[str, Sequence[float]]) -> Array:
        """Stack net loads in the order of `sites`. A site that is not named has no load."""
        idle_kwh = np.zeros(len(next(iter(net_kwh.values()))))
        return np.array([net_kwh.get(site, idle_kwh) for site in self.sites], dtype=float)

    def flow(self, net_kw: Array) -> Flow:
        """Solve all cases in one batch. `net_kw` is sites x cases, with load positive.

        Raises FlowError if a case does not converge.
        """
        return self._solve(self._by_bus(net_kw))[0]

    def flow_by_period(self, net_kw: Array) -> Flow:
        """Solve the flow like `flow`, but with NaN in each case that does not converge."""
        with suppress(FlowError):
            return self.flow(net_kw)
        voltage_pu = np.full((len(self.buses), net_kw.shape[1]), np.nan)
        loading = np.full((len(self.branches), net_kw.shape[1]), np.nan)
        for period in range(net_kw.shape[1]):
            is_steady = self.background is None or self.background.series.shape[1] == 1
            grid = self if is_steady else self.during([period])
            with suppress(FlowError):
                voltage_pu[:, [period]], loading[:, [period]] = grid.flow(net_kw[:, [period]])
        return Flow(voltage_pu, loading)

    def excess(
        self,
        flow: Flow,
        tolerance_percent: float = LOADING_TOLERANCE_PERCENT,
        tolerance_pu: float = VOLTAGE_TOLERANCE_PU,
    ) -> list[Array]:
        """Return (value − limit) / tolerance for every limit. An excess above 1 is a violation.

        Args:
            flow: The power flow to check.
            tolerance_percent: The tolerance of a branch's loading, in percentage points.
            tolerance_pu: The tolerance of a bus's voltage.

        Returns:
            Four arrays of elements x cases: forward overload, reverse overload, overvoltage and
            undervoltage. A bus without voltage limits has −inf.
        """
        loading, *edges_pu = (sign * self.limits(key)[:, None] for key, sign in LIMIT_SIGNS.items())
        loading = loading / tolerance_percent
        band = (np.where(self.is_watched[:, None], pu / tolerance_pu, np.inf) for pu in edges_pu)
        values = flow.by_limit(tolerance_percent, tolerance_pu)
        limits: list[Array | float] = [loading, loading, *band]
        return [value - limit for value, limit in zip(values, limits, strict=True)]

    def sensitivities(self, net_kw: Array) -> Flow:
        """Return the change of each voltage and loading per kW at each site, as elements x sites.

        The changes are finite differences at the operating point `net_kw`, one value a site. If the
        added kW reverses a branch's flow, the signed loading jumps by twice its reactive part, so
        only the active part counts there. Raises FlowError as `flow` does, with case 0.
        """
        loaded, column = np.unique(self.site_bus, return_inverse=True)
        steps_kw = _STEP_KW * np.eye(len(loaded), len(loaded) + 1, 1)
        try:
            (voltage_pu, loading), active = self._solve(self._by_bus(net_kw[:, None]) + steps_kw)
        except FlowError as error:
            raise FlowError(str(error)) from None
        voltage_step, loading_step, active_step = (
            (values[:, 1:] - values[:, :1])[:, column] / _STEP_KW
            for values in (voltage_pu, loading, active)
        )
        keeps_direction = (loading[:, 1:] * loading[:, :1] > 0)[:, column]
        return Flow(voltage_step, np.where(keeps_direction, loading_step, active_step))

    def _by_bus(self, net_kw: Array) -> Array:
        """Sum the sites' net loads by bus, for the buses that have sites, in the buses' order."""
        if net_kw.ndim != 2 or len(net_kw) != len(self.sites) or not np.isfinite(net_kw).all():
            raise ValueError(f"net_kw should be finite, with a row for {len(self.sites)} sites")
        loaded, row = np.unique(self.site_bus, return_inverse=True)
        bus_kw = np.zeros((len(loaded), net_kw.shape[1]))
        np.add.at(bus_kw, row, net_kw)
        return bus_kw

    def _solve(self, bus_kw: Array) -> tuple[Flow, Array]:
        """Run the power flow. Also return the part of each loading that is active current."""
        from power_grid_model.errors import PowerGridBatchError  # type: ignore[attr-defined]

        cases, branches = bus_kw.shape[1], self.circuit.branches
        if not cases:
            nothing = np.zeros((len(branches), 0))
            return Flow(np.zeros((len(self.buses), 0)), nothing), nothing
        model, ids = _model(self.circuit, np.unique(self.site_bus).tolist())
        power_va = 1e3 * bus_kw.T * complex(1, math.tan(math.acos(self.power_factor)))
        if background := self.background:  # the circuit's loads have the ids before the sites'
            ids = np.append(ids, ids[0] - len(self.circuit.loads) + background.loads)
            power_va = np.hstack([power_va, background.power_va(cases)])
        update = {
            "id": np.tile(ids.astype(np.int32), (cases, 1)),
            "p_specified": np.ascontiguousarray(power_va.real),
            "q_specified": np.ascontiguousarray(power_va.imag),
        }
        wanted = {"node": ["u_pu"]}
        if branches:
            wanted["generic_branch"] = ["i_from", "i_to", "p_from", "p_to", "s_from", "s_to"]
        try:
            output = model.calculate_power_flow(
                update_data={"sym_load": update},
                output_component_types=wanted,
                max_iterations=_MOST_ITERATIONS,
            )
        except PowerGridBatchError as error:
            case = int(min(error.failed_scenarios))
            raise FlowError(
                f"the power flow does not converge with a net load of {bus_kw[:, case].sum():,.1f} "
                "kW at the sites: the network cannot carry it",
                case,
            ) from None
        voltage_pu = output["node"]["u_pu"].T
        if not branches:
            return Flow(voltage_pu, np.zeros((0, cases))), np.zeros((0, cases))
        ends = output["generic_branch"]
        first_a, second_a = np.array([branch.rated_a for branch in branches]).T
        size = 100 * np.maximum(ends["i_from"] / first_a, ends["i_to"] / second_a)
        active_w, apparent_va = ends["p_from"] - ends["p_to"], ends["s_from"] + ends["s_to"]
        active = size * active_w / np.maximum(apparent_va, 1e-9)
        return Flow(voltage_pu, np.copysign(size, active_w).T), active.T


def _model(circuit: Circuit, site_buses: Sequence[int]) -> tuple[Any, Any]:
    """Build the power-grid-model, and return it with the ids of zero loads at `site_buses`."""
    from power_grid_model import PowerGridModel, initialize_array

    def branch_row(ends: tuple[int, int], z: complex, y: complex, ratio: complex) -> list[float]:
        return [*ends, 1, 1, z.real, z.imag, y.real, y.imag, abs(ratio), float(np.angle(ratio))]

    loads = [(load.bus, _LOAD_TYPES[load.exponent], load.power_va) for load in circuit.loads]
    loads += [(bus, 0, 0j) for bus in site_buses]
    tables: dict[Any, tuple[str, Sequence[Sequence[float]]]] = {
        "node": ("u_rated", [[bus.rated_v] for bus in circuit.buses]),
        "generic_branch": (
            "from_node to_node from_status to_status r1 x1 g1 b1 k theta",
            [branch_row(b.ends, b.series_ohm, b.shunt_siemens, b.ratio) for b in circuit.branches],
        ),
        "source": (
            "node u_ref u_ref_angle sk rx_ratio status",
            [[*source, 1] for source in circuit.sources],
        ),
        "sym_load": (
            "node type p_specified q_specified status",
            [[bus, kind, power_va.real, power_va.imag, 1] for bus, kind, power_va in loads],
        ),
    }
    data, count = {}, 0
    for component, (attributes, rows) in tables.items():
        if rows:
            data[component] = array = initialize_array("input", component, len(rows))
            array["id"], count = np.arange(count, count + len(rows)), count + len(rows)
            for attribute, values in zip(attributes.split(), np.array(rows).T, strict=True):
                array[attribute] = values
    return PowerGridModel(data), np.arange(count - len(site_buses), count, dtype=np.int32)
