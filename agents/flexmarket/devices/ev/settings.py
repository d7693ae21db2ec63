"""The `[ev]` table."""

from typing import Self

from pydantic import Field, model_validator

from flexmarket.devices.device import DeviceSettings


class Charger(DeviceSettings):
    """A charger and its car."""

    power_kw: float = Field(default=7.4, ge=0)
    """The rated power of each car's charger; 0 for none."""
    min_power_kw: float = Field(default=0.0, ge=0)
    """A period's power is zero or at least this, except in the period that completes a session.
    6 A is 1.38 kW on one phase, 4.14 kW on three.
    """
    delay_eur_kwh_h: float = Field(default=1e-4, ge=0)
    """The cost of a kWh for each hour since the arrival. It breaks ties towards charging early."""
    v2g: bool = False
    """Whether the car may discharge: vehicle-to-grid."""
    capacity_kwh: float = Field(default=60.0, gt=0)
    """For vehicle-to-grid: what the car holds once a session has its energy."""
    min_soc_kwh: float = Field(default=20.0, ge=0)
    """For vehicle-to-grid: the floor. A car that comes with less first charges up to it."""
    efficiency: float = Field(default=0.9, gt=0, le=1)
    """For vehicle-to-grid: the efficiency in one direction."""
    wear_eur_kwh: float = Field(default=0.05, ge=0)
    """For vehicle-to-grid: the cost of each kWh that the car gives."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if 0 < self.power_kw < self.min_power_kw:
            raise ValueError(
                f"min_power_kw ({self.min_power_kw:g}) is above power_kw ({self.power_kw:g})"
            )
        if self.v2g and self.min_soc_kwh > self.capacity_kwh:
            raise ValueError(
                f"min_soc_kwh ({self.min_soc_kwh:g}) is above capacity_kwh ({self.capacity_kwh:g})"
            )
        return self
