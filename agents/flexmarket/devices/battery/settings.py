"""A stationary battery: its settings, its state, and the curves that follow from them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from flexmarket.base import Array
from flexmarket.devices.device import DeviceSettings

_ROUNDING_KWH = 1e-6
_FULLEST = 0.99


@dataclass(frozen=True)
class Curve:
    """Energy on the cells' side against energy on the AC side in one period, piecewise linear."""

    ac_kwh: Array
    cells_kwh: Array

    def cells(self, ac_kwh: Array | float) -> Array:
        return np.asarray(np.interp(ac_kwh, self.ac_kwh, self.cells_kwh))

    def ac(self, cells_kwh: Array | float) -> Array:
        """Return the AC energy that moves `cells_kwh` in the cells, capped at the rated power."""
        return np.asarray(np.interp(cells_kwh, self.cells_kwh, self.ac_kwh))

    def most(self, cells_kwh: float, taper: float) -> float:
        """Return a period's most AC energy, given `cells_kwh` of free room or of stored energy."""
        return min(cells_kwh * taper, float(self.ac(cells_kwh)))


@dataclass(frozen=True)
class BatteryState:
    """What a battery carries from one horizon into the next."""

    soc_kwh: float
    segments_kwh: tuple[float, ...]
    """The energy above the minimum in each ageing segment, cheapest first."""


class Battery(DeviceSettings):
    """A battery and its inverter."""

    capacity_kwh: float = Field(default=10.0, ge=0)
    """The highest state of charge; 0 for no battery."""
    power_kw: float = Field(default=3.8, ge=0)
    """The inverter's rated AC power, for charging and for discharging."""
    charge_kw: float | None = Field(default=None, ge=0)
    """A limit on charging below `power_kw`."""
    hybrid_kw: float | None = Field(default=None, gt=0)
    """The AC power of an inverter that PV and battery share: PV used + discharge − charge is at
    most this. The battery can take PV above it."""
    grid_charging: bool = True
    """If false, a period's charge is at most the PV used."""
    grid_export: bool = True
    """If false, the battery never discharges while the home exports."""
    efficiency: float = Field(default=0.98, gt=0, le=1)
    """The cells' efficiency in one direction, without the inverter."""
    investment_eur: float = Field(default=3000.0, ge=0)
    """The price of the battery, which ageing uses up."""
    min_soc_kwh: float = Field(default=0.0, ge=0)
    """The lowest state of charge."""
    initial_soc_kwh: float | None = Field(default=None, ge=0)
    """The state of charge at the start; the minimum if left out. It may lie outside the band."""
    final_soc_kwh: float | None = Field(default=None, ge=0)
    """The least state of charge at the end of each plan; that of the start if left out. It counts
    as at most 99 % of the capacity."""
    inverter_curve: tuple[tuple[float, float], ...] = ((0.05, 0.86), (0.30, 0.963), (1.0, 0.968))
    """Points (share of the rated power, efficiency), with shares rising to 1."""
    taper_hours: float = Field(default=0.2, ge=0)
    """W: how much the power tapers off near a full or an empty battery; 0 for not at all."""
    ageing_segments: int = Field(default=10, ge=1, le=100)
    """J: the number of depth segments that price cycle ageing."""
    stress_factor: float = Field(default=5.24e-4, ge=0)
    """The share of the battery's life that one full cycle takes."""
    stress_exponent: float = Field(default=2.03, ge=1)
    """A cycle of depth d takes stress_factor × d^stress_exponent of the battery's life."""
    lifetime_hours: float = Field(default=87_600.0, gt=0)
    """The calendar life."""
    calendar_base: float = Field(default=0.3, ge=0)
    """S0: the pace of calendar ageing of an empty battery."""
    calendar_soc: float = Field(default=1.7, ge=0)
    """S_soc: what a full battery adds to that pace."""

    @field_validator("inverter_curve")
    @classmethod
    def _check_curve(
        cls, points: tuple[tuple[float, float], ...]
    ) -> tuple[tuple[float, float], ...]:
        shares = [share for share, _ in points]
        if not _rises(shares) or shares[-1:] != [1]:
            raise ValueError("the shares of the rated power must rise from above 0 to exactly 1")
        if not all(0 < efficiency <= 1 for _, efficiency in points):
            raise ValueError("each efficiency must be above 0 and at most 1")
        if not (_rises([s * e for s, e in points]) and _rises([s / e for s, e in points])):
            raise ValueError("more AC power must mean more DC power, charging and discharging")
        return points

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        for name in ("min_soc_kwh", "final_soc_kwh"):
            if (kwh := getattr(self, name) or 0.0) > self.capacity_kwh + _ROUNDING_KWH:
                raise ValueError(f"{name} ({kwh:g}) is above capacity_kwh ({self.capacity_kwh:g})")
        vars(self)["min_soc_kwh"] = min(self.min_soc_kwh, self.capacity_kwh)
        return self

    @property
    def segment_kwh(self) -> float:
        """The size of one ageing segment."""
        return self.capacity_kwh / self.ageing_segments

    @property
    def most_charge_kw(self) -> float:
        """The highest charging power: the lower of `power_kw` and `charge_kw`."""
        return self.power_kw if self.charge_kw is None else min(self.charge_kw, self.power_kw)

    def banded(self, soc_kwh: Array | float) -> Array:
        """Clip a state of charge to the range from `min_soc_kwh` to `capacity_kwh`."""
        return np.asarray(np.clip(soc_kwh, self.min_soc_kwh, self.capacity_kwh))

    def target_kwh(self, start_kwh: float) -> float:
        """Return the least final state of charge, for a battery that starts at `start_kwh`."""
        return self.within_reach(start_kwh if self.final_soc_kwh is None else self.final_soc_kwh)

    def within_reach(self, target_kwh: float) -> float:
        """Clip a target to the band and to 99 % of capacity, since the taper prevents a full
        charge.
        """
        return float(self.banded(min(target_kwh, _FULLEST * self.capacity_kwh)))

    def initial_state(self) -> BatteryState:
        """The state at the start: the initial energy fills the cheapest segments first."""
        soc_kwh = self.min_soc_kwh if self.initial_soc_kwh is None else self.initial_soc_kwh
        if abs(soc_kwh - self.banded(soc_kwh)) <= _ROUNDING_KWH:
            soc_kwh = float(self.banded(soc_kwh))
        below_kwh = self.segment_kwh * np.arange(self.ageing_segments, dtype=float)
        segments_kwh = np.clip(
            self.banded(soc_kwh) - self.min_soc_kwh - below_kwh, 0, self.segment_kwh
        )
        return BatteryState(soc_kwh, tuple(segments_kwh.tolist()))

    def stocks_kwh(self, start: BatteryState, rise_kwh: Array) -> Array:
        """The energy in each segment at the start and after each period, one row for each.

        The cheapest segment is filled and drained first. Then the j cheapest segments together
        act as one store, which takes each rise and fall until it is full or empty.
        """
        sizes_kwh = self.segment_kwh * np.arange(1, self.ageing_segments + 1)
        levels_kwh = np.empty((len(rise_kwh) + 1, self.ageing_segments))
        levels_kwh[0] = np.cumsum(start.segments_kwh)
        moving = np.flatnonzero(rise_kwh)
        turns = moving[1:][np.diff(np.sign(rise_kwh[moving])) != 0]
        for first, end in pairwise([0, *turns.tolist(), len(rise_kwh)]):
            free_kwh = levels_kwh[first] + np.cumsum(rise_kwh[first:end])[:, None]
            levels_kwh[first + 1 : end + 1] = np.minimum(np.maximum(free_kwh, 0), sizes_kwh)
        return np.diff(levels_kwh, axis=1, prepend=0)

    def state_after(self, start: BatteryState, soc_kwh: Array) -> BatteryState:
        """Return the battery's state after its SOC has followed the series `soc_kwh`."""
        stocks_kwh = self.stocks_kwh(start, np.diff(self.banded(np.append(start.soc_kwh, soc_kwh))))
        return BatteryState(float(soc_kwh[-1]), tuple(stocks_kwh[-1].tolist()))

    def charge_curve(self, period_hours: float) -> Curve:
        """Energy stored: σ^ch · a^inv · A^ch."""
        ac_kwh, efficiency = self._points(period_hours)
        return Curve(ac_kwh, ac_kwh * efficiency)

    def discharge_curve(self, period_hours: float) -> Curve:
        """Energy drawn: σ^dis / (a^inv · A^dis)."""
        ac_kwh, efficiency = self._points(period_hours)
        return Curve(ac_kwh, ac_kwh / efficiency)

    def taper(self, period_hours: float) -> float:
        """Return dt / (dt + W): the share of free room or stored energy that a period may use."""
        return period_hours / (period_hours + self.taper_hours)

    def cycle_eur_kwh(self) -> Array:
        """C_j: the cost of a kWh drawn from the cells of each segment, rising with depth."""
        depths = np.linspace(0, 1, self.ageing_segments + 1)
        life_used = np.diff(self.stress_factor * depths**self.stress_exponent)
        return np.asarray(self.investment_eur * life_used / self.segment_kwh)

    def calendar_rates(self, period_hours: float) -> tuple[float, float]:
        """Return a period's calendar ageing β^cal: fixed EUR, and EUR per kWh of mean SOC."""
        share_eur = self.investment_eur / self.lifetime_hours * period_hours
        return share_eur * self.calendar_base, share_eur * self.calendar_soc / self.capacity_kwh

    def _points(self, period_hours: float) -> tuple[Array, Array]:
        shares, inverter = np.array([(0.0, 1.0), *self.inverter_curve]).T
        return shares * self.power_kw * period_hours, inverter * self.efficiency


def _rises(values: list[float]) -> bool:
    return all(low < high for low, high in pairwise([0.0, *values]))
