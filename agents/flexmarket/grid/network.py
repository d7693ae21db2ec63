"""A network as a file or the synthetic feeder describes it, in SI units.

Every reader gives the same few elements, so one power flow serves them all.
"""

import cmath
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

BranchKind: TypeAlias = Literal["line", "transformer"]

#: A short-circuit power at which a source holds its voltage whatever flows.
IDEAL_SOURCE_VA = 1e18


class NetworkBus(NamedTuple):
    """A node. Its `name` is empty if it has none, and its voltage is between the phases."""

    name: str
    rated_v: float
    position: tuple[float, float] | None = None
    in_service: bool = True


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


class VoltageSource(NamedTuple):
    """The upstream grid: a voltage behind the impedance that its short-circuit power implies."""

    bus: int
    voltage_pu: float
    angle_rad: float = 0.0
    short_circuit_va: float = IDEAL_SOURCE_VA
    rx_ratio: float = 0.1


class FixedLoad(NamedTuple):
    """A background load that is the same in every period. Consumption is positive."""

    name: str
    bus: int
    #: P + jQ at the bus's rated voltage.
    power_va: complex
    #: The power is proportional to voltage^exponent: 1 is a constant current, 2 an impedance.
    exponent: int = 0


@dataclass
class Network:
    """The elements in service. They refer to buses by the index that the file gives them."""

    buses: dict[int, NetworkBus] = field(default_factory=dict)
    branches: list[NetworkBranch] = field(default_factory=list)
    sources: list[VoltageSource] = field(default_factory=list)
    loads: list[FixedLoad] = field(default_factory=list)
    #: Pairs of buses that a closed switch or a link makes one.
    ties: list[tuple[int, int]] = field(default_factory=list)
    #: Warnings about parts of the file that the power flow ignores.
    warnings: list[str] = field(default_factory=list)

    def ratio(self, ends: tuple[int, int], turns: float, shift_rad: float) -> complex:
        """Return the complex per-unit ratio of a transformer between the buses `ends`."""
        first_v, second_v = (self.buses[end].rated_v for end in ends)
        return cmath.rect(turns * second_v / first_v, shift_rad)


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
