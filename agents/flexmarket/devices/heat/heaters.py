"""The two heat stores of a home: its rooms under a heat pump, and its hot-water tank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from flexmarket.base import Array
from flexmarket.devices.device import Columns, Home, Profile, Shortfall, Trace
from flexmarket.devices.heat.band import Limit, check_order
from flexmarket.devices.heat.store import HeatSettings, HeatStore, Surroundings

WATER_KWH_L_K = 0.001163
_ZERO_K = 273.15
_COP_RANGE = 1.0, 8.0
#: The shares of the Carnot limit that a pump reaches.
_HEATING_GRADE, _COOLING_GRADE = 0.4, 0.25
#: The pump changes between heating and cooling on the mean of at most so many hours.
_CHANGEOVER_HOURS = 24.0


class HeatPumpSettings(HeatSettings):
    """A heat pump and the building that it serves."""

    power_kw: float = Field(default=4.0, ge=0)
    """The rated electric power; 0 for none."""
    loss_kw_k: float = Field(default=0.18, gt=0)
    """UA: the heat that the building loses for each kelvin above the outdoor temperature."""
    min_c: Limit = 20.0
    """The lowest room temperature: one number, or 24 by the wall clock for a setback at night."""
    max_c: Limit = 23.0
    """The highest, likewise."""
    initial_c: float = 21.0
    """That of the start, to which each plan returns, and which a thermostat holds."""
    capacity_kwh_k: float = Field(default=20.0, gt=0)
    """C: the heat that warms the building by a kelvin."""
    gains_kw: float = 0.4
    """The heat of people and things."""
    supply_c: float = Field(default=35.0, gt=0, le=100)
    """The supply temperature while heating."""
    cold_c: float = Field(default=8.0, ge=-20, le=30)
    """That while cooling."""
    cooling: bool = True
    """Whether it can cool."""


class WaterHeaterSettings(HeatSettings):
    """A water heater and its tank."""

    power_kw: float = Field(default=3.0, ge=0)
    """The rated electric power; 0 for none."""
    loss_kw_k: float = Field(default=0.002, ge=0)
    """UA: the heat that the tank loses for each kelvin above its room."""
    min_c: Limit = 45.0
    """The lowest water temperature: one number, or 24 by the wall clock."""
    max_c: Limit = 65.0
    """The highest, likewise."""
    initial_c: float = 55.0
    """That of the start, to which each plan returns, and which a thermostat holds."""
    volume_l: float = Field(default=200.0, gt=0)
    """The size of the tank."""
    room_c: float = 20.0
    """The temperature around the tank."""
    cop: float = Field(default=1.0, gt=0)
    """The heat from a kWh of electricity."""
    mains_c: float = 10.0
    """The temperature of the cold water that refills the tank, which is never colder."""

    @model_validator(mode="after")
    def _check_mains(self) -> Self:
        check_order("mains_c", self.mains_c, self.max_c)
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatPump(HeatStore):
    """A heat pump and its building. In each period it either heats or cools."""

    name = "heat_pump"
    title = "Heat pumps"
    store = "room"
    Table = HeatPumpSettings
    result_columns: ClassVar = {
        "heat_pump_kwh": 0.0,
        "room_c": np.nan,
        "room_outside_kh": 0.0,
        "room_too_warm_kh": 0.0,
        "heat_pump_cooling_kwh": 0.0,
    }
    shortfalls: ClassVar = {"room_outside_kh": Shortfall("kelvin-hours", "room temperature")}
    figure: ClassVar = {
        "Heat pump (kWh)": (Trace("heat_pump_kwh", "Electricity"),),
        "Room (°C)": (Trace("room_c", "Room temperature", "state"),),
    }

    settings: HeatPumpSettings
    outdoor_c: Profile
    cools: Profile
    """1 in the periods of the cooling season, and else 0. The band may need the other mode."""

    @classmethod
    def of_home(cls, settings: HeatPumpSettings, home: Home) -> Self:
        """Create the pump, set to cool where the unheated room would settle above mid-band."""
        if home.outdoor_c is None:
            raise ValueError("a heat pump needs the outdoor temperature")
        slow_hours = min(settings.capacity_kwh_k / settings.loss_kw_k, _CHANGEOVER_HOURS)
        mean_c = _moving_mean(home.outdoor_c, max(round(slow_hours / home.period_hours), 1))
        settled_c = mean_c + settings.gains_kw / settings.loss_kw_k
        is_warm = settled_c > (np.max(settings.min_c) + np.max(settings.max_c)) / 2
        cools = (is_warm & settings.cooling).astype(float)
        store = {"capacity_kwh_k": settings.capacity_kwh_k, "start_c": settings.initial_c}
        return cls._for_run(settings, home, **store, outdoor_c=home.outdoor_c, cools=cools)

    def surroundings(self) -> Surroundings:
        own, outdoor_c = self.settings, self.outdoor_c
        heating = _cop(_HEATING_GRADE, own.supply_c, own.supply_c - outdoor_c)
        cooling = _cop(_COOLING_GRADE, own.cold_c, outdoor_c - own.cold_c)
        cop = np.where(self.cools > 0, -cooling, heating)
        other_cop = np.where(self.cools > 0, heating, -cooling) if own.cooling else None
        return Surroundings(outdoor_c, own.gains_kw * self.period_hours, cop, other_cop)

    def _own_columns(self, cooling_kwh: Array, lacking_k: Array) -> Columns:
        return {"heat_pump_cooling_kwh": cooling_kwh}

    def forecast(self, errors: Columns) -> Self:
        return replace(self, outdoor_c=self.outdoor_c + errors["outdoor"])

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        cooling = sum(bool(device._cools_in(device.resting()).any()) for device in devices)
        return super().describe(devices) + f"; {cooling:,} of them cool" * bool(cooling)


@dataclass(frozen=True, eq=False, kw_only=True)
class WaterHeater(HeatStore):
    """A well-mixed tank, from which hot water is drawn as heat."""

    name = "water_heater"
    title = "Water heaters"
    store = "tank"
    Table = WaterHeaterSettings
    result_columns: ClassVar = {
        "water_heater_kwh": 0.0,
        "tank_c": np.nan,
        "tank_outside_kh": 0.0,
        "tank_too_warm_kh": 0.0,
        "hot_water_short_kwh": 0.0,
    }
    shortfalls: ClassVar = {
        "tank_outside_kh": Shortfall("kelvin-hours", "tank temperature"),
        "hot_water_short_kwh": Shortfall("kWh", "hot water"),
    }
    figure: ClassVar = {
        "Water heater (kWh)": (Trace("water_heater_kwh", "Electricity"),),
        "Tank (°C)": (Trace("tank_c", "Water temperature", "state"),),
    }

    settings: WaterHeaterSettings
    hot_water_kwh: Profile

    @classmethod
    def of_home(cls, settings: WaterHeaterSettings, home: Home) -> Self:
        if home.hot_water_kwh is None:
            raise ValueError("a water heater needs the hot water that is drawn")
        start_c = max(settings.initial_c, settings.mains_c)
        store = {"capacity_kwh_k": settings.volume_l * WATER_KWH_L_K, "start_c": start_c}
        return cls._for_run(settings, home, **store, hot_water_kwh=home.hot_water_kwh)

    def surroundings(self) -> Surroundings:
        own = self.settings
        return Surroundings(own.room_c, -self.hot_water_kwh, own.cop, lowest_c=own.mains_c)

    def _own_columns(self, cooling_kwh: Array, lacking_k: Array) -> Columns:
        return {"hot_water_short_kwh": np.minimum(lacking_k / self._k_kwh, self.hot_water_kwh)}

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        drawn_kwh = sum(float(device.hot_water_kwh.sum()) for device in devices)
        return f"{super().describe(devices)} for {drawn_kwh:,.6g} kWh of hot water"


def _cop(grade: float, supply_c: float, lift_k: Array) -> Array:
    """Return the COP as a share of the Carnot limit; the maximum COP if no lift is needed."""
    return np.asarray(grade * (supply_c + _ZERO_K) / np.maximum(lift_k, 1e-9)).clip(*_COP_RANGE)


def _moving_mean(values: Array, width: int) -> Array:
    """Return the centred moving mean over `width` values, with the window kept inside the ends."""
    width, sums = min(width, len(values)), np.append(0.0, values.cumsum())
    firsts = (np.arange(len(values)) - width // 2).clip(0, len(values) - width)
    return np.asarray((sums[firsts + width] - sums[firsts]) / width)
