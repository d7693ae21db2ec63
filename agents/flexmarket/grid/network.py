"""A network as a file or the synthetic feeder describes it, in SI units.

Every reader gives the same few elements, so one power flow serves them all.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

BranchKind: TypeAlias = Literal["line", "transformer"]

#: A short-circuit power at which a source holds its voltage whatever flows.
IDEAL_SOURCE_VA = 1e18
#: A source with less short-circuit power than this, power-grid-model's default, is weak: the
#: voltage of its bus depends on the load.
STIFF_SOURCE_VA = 1e10
#: A transformer's turns ratio is implausible if it differs from the ratio of its buses' rated
#: voltages by more than this factor.
_MOST_MISMATCH = 1.25


class NetworkBus(NamedTuple):
    """A node. Its `name` is empty if it has none, and its voltage is between the phases."""

    name: str
    rated_v: float
    position: tuple[float, float] | None = None
    in_service: bool = True
    #: The voltage limits that the file gives this bus.
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None


class NetworkBranch(NamedTuple):
    """An ideal transformer at the first end, then a pi section at the second end's voltage."""

    name: str
    kind: BranchKind
    ends: tuple[int, int]
    series_ohm: complex
    #: Both halves of the pi section together.
    shunt_siemens: complex
    #: The current at each end that is a loading of 100 %.
    rated_a: tuple[float, float]
    #: The turns ratio over the ratio of the buses' rated voltages, with the phase shift.
    ratio: complex = 1
    closed: tuple[bool, bool] = (True, True)
    #: The loading limit that the file gives this branch.
    max_loading_percent: float | None = None


class VoltageSource(NamedTuple):
    """The upstream grid: a voltage behind the impedance that its short-circuit power implies."""

    bus: int
    voltage_pu: float
    angle_rad: float = 0.0
    short_circuit_va: float = IDEAL_SOURCE_VA
    rx_ratio: float = 0.1


class LoadOrigin(NamedTuple):
    """The load, generator or storage of a network file from which a `FixedLoad` was read."""

    table: str
    row: int
    #: Empty if the file gives none.
    name: str

    @property
    def is_generator(self) -> bool:
        return self.table.endswith("gen")


class FixedLoad(NamedTuple):
    """A background load, at the power that the file gives it. Consumption is positive."""

    name: str
    bus: int
    #: P + jQ at the bus's rated voltage.
    power_va: complex
    #: The power is proportional to voltage^exponent: 1 is a constant current, 2 an impedance.
    exponent: int = 0
    #: None for a shunt, and for the no-load power of an open branch.
    origin: LoadOrigin | None = None


@dataclass
class Network:
    """The elements in service. They refer to buses by the index that the file gives them."""

    buses: dict[int, NetworkBus] = field(default_factory=dict)
    branches: list[NetworkBranch] = field(default_factory=list)
    sources: list[VoltageSource] = field(default_factory=list)
    loads: list[FixedLoad] = field(default_factory=list)
    #: Pairs of buses that a closed switch makes one. Their rated voltages must be equal.
    ties: list[tuple[int, int]] = field(default_factory=list)
    #: Pairs of buses that a link holds at one per-unit voltage, whatever their rated voltages.
    links: list[tuple[int, int]] = field(default_factory=list)
    #: Warnings about parts of the file that the power flow ignores.
    warnings: list[str] = field(default_factory=list)

    def ratio(self, ends: tuple[int, int], turns: float, shift_rad: float) -> complex:
        """Return the complex per-unit ratio of a transformer between the buses `ends`."""
        first_v, second_v = (self.buses[end].rated_v for end in ends)
        return cmath.rect(turns * second_v / first_v, shift_rad)

    def check_windings(self, name: str, ends: tuple[int, int], rated_v: Sequence[float]) -> None:
        """Compare a transformer's rated voltages with those of its buses, and warn of a mismatch.

        Args:
            name: What a warning calls the transformer.
            ends: Its first and its second bus.
            rated_v: The rated voltages of its first and its second winding.

        Raises:
            ValueError: The windings fit the buses only with the ends swapped.
        """

        def fits(turns: float) -> bool:
            return 1 / _MOST_MISMATCH <= abs(self.ratio(ends, turns, 0)) <= _MOST_MISMATCH

        if fits(turns := rated_v[0] / rated_v[1]):
            return
        windings = " and ".join(
            f"its {volts / 1e3:g} kV winding is at bus {end} ({self.buses[end].rated_v / 1e3:g} kV)"
            for volts, end in zip(rated_v, ends, strict=True)
        )
        if fits(1 / turns):
            raise ValueError(f"its ends are swapped: {windings}; exchange its two buses")
        self.warnings.append(f"{name} does not fit its buses: {windings}")


def winding_impedances(
    rated_va: float, rated_v: float, uk_pu: float, copper_w: float, i0_pu: float, iron_w: float
) -> tuple[complex, complex]:
    """Return a transformer's series impedance and magnetising admittance, in ohm and siemens.

    Args:
        rated_va: The rated apparent power.
        rated_v: The rated voltage of the side to which the results refer.
        uk_pu: The short-circuit voltage.
        copper_w: The short-circuit loss.
        i0_pu: The no-load current.
        iron_w: The no-load loss.
    """
    base_ohm, r_pu, g_pu = rated_v**2 / rated_va, copper_w / rated_va, iron_w / rated_va
    if abs(r_pu) > abs(uk_pu):
        raise ValueError("the real part of its short-circuit voltage exceeds the whole")
    x_pu = (uk_pu**2 - r_pu**2) ** 0.5 * (1 if uk_pu > 0 else -1)
    b_pu = -(max(i0_pu**2 - g_pu**2, 0.0) ** 0.5)
    return complex(r_pu, x_pu) * base_ohm, complex(g_pu, b_pu) / base_ohm
