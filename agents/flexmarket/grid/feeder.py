"""A synthetic radial low-voltage feeder, drawn from a seed."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from flexmarket.base import Settings
from flexmarket.grid.network import (
    Network,
    NetworkBranch,
    NetworkBus,
    VoltageSource,
    winding_impedances,
)

_MEDIUM_V, _LOW_V = 20e3, 400.0
_KVA_PER_HOME, _LEAST_KVA = 4.0, 25.0
#: By cross-section, the impedance in ohm/km and the rated current of pandapower's NAYY cables.
_CABLES = {50: (0.642 + 0.083j, 142.0), 120: (0.225 + 0.08j, 242.0), 150: (0.208 + 0.08j, 270.0)}
#: The chance that a home starts a side street, which leaves from one of the last few homes.
_FORK_CHANCE, _FORK_REACH = 0.2, 4
#: Gives the feeder a random stream of its own, apart from others with the same seed.
_STREAM = 0x67726964


class FeederSettings(Settings):
    """The settings of the synthetic feeder."""

    transformer_kva: float | None = Field(None, gt=0)
    """The rating of the synthetic feeder's transformer. Unset: 4 kVA a home, and at least 25."""
    homes_per_cable: int = Field(30, ge=1)
    """The most homes on each cable that leaves its busbar."""
    cable_m_per_home: float = Field(20.0, gt=0)
    """The mean length of its cable from one home to the next."""
    cable_mm2: Literal[50, 120, 150] = 150
    """The cross-section of its aluminium cables, which carry 142, 242 or 270 A."""
    source_voltage_pu: float = Field(1.0, ge=0.8, le=1.2)
    """The voltage of the medium-voltage grid above it."""


def synthetic_feeder(settings: FeederSettings, homes: int, seed: int) -> Network:
    """Generate a 20/0.4 kV transformer and its cables. Home n, counted from 1, is at bus n."""
    source, busbar = homes + 1, 0
    network = Network(
        {source: NetworkBus("source", _MEDIUM_V), busbar: NetworkBus("busbar", _LOW_V)}
    )
    network.sources.append(VoltageSource(source, settings.source_voltage_pu))
    rated_va = 1e3 * (settings.transformer_kva or max(_KVA_PER_HOME * homes, _LEAST_KVA))
    pi_section = winding_impedances(rated_va, _LOW_V, 0.04, 0.012 * rated_va, 0, 0)
    rated_a = rated_va / math.sqrt(3) / _MEDIUM_V, rated_va / math.sqrt(3) / _LOW_V
    network.branches.append(
        NetworkBranch("transformer", "transformer", (source, busbar), *pi_section, rated_a)
    )
    rng, (ohm_km, cable_a) = np.random.default_rng([_STREAM, seed]), _CABLES[settings.cable_mm2]
    cables = math.ceil(homes / settings.homes_per_cable)
    for cable in np.array_split(np.arange(1, homes + 1), cables):
        laid: list[int] = []
        for bus in cable.tolist():
            back = int(rng.integers(2, _FORK_REACH + 1)) if rng.random() < _FORK_CHANCE else 1
            parent = laid[-min(back, len(laid))] if laid else busbar
            series_ohm = ohm_km * settings.cable_m_per_home / 1e3 * rng.uniform(0.5, 1.5)
            network.buses[bus] = NetworkBus(f"bus {bus}", _LOW_V)
            network.branches.append(
                NetworkBranch(f"line {bus}", "line", (parent, bus), series_ohm, 0, (cable_a,) * 2)
            )
            laid.append(bus)
    return network
