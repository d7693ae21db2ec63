"""A heat store as a device: its constraints, its replay and its state."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from flexmarket.base import Array
from flexmarket.devices.device import (
    TOLERANCE_KWH,
    Columns,
    Detail,
    DeviceModel,
    DeviceRun,
    DeviceSettings,
    FlexibleLoad,
    check_at_most,
)
from flexmarket.devices.heat.physics import Comfort, HeatBalance
from flexmarket.optimisation.program import Expression, Program, Solution

_NOISE_KWH = 1e-7


class HeatSettings(DeviceSettings):
    """What a heat pump and a water heater share. Each gives its own defaults."""

    power_kw: float
    loss_kw_k: float
    min_c: float
    max_c: float
    initial_c: float
    min_power_kw: float = Field(default=0.0, ge=0)
    """A period's power is zero or at least this."""
    min_run_hours: float = Field(default=0.0, ge=0, le=24)
    """Once on, it stays on for so long, rounded up to whole periods. It needs `min_power_kw`."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min_c > self.max_c:
            raise ValueError(f"min_c ({self.min_c:g}) is above max_c ({self.max_c:g})")
        if 0 < self.power_kw < self.min_power_kw:
            raise ValueError(
                f"min_power_kw ({self.min_power_kw:g}) is above power_kw ({self.power_kw:g})"
            )
        if self.min_run_hours and not self.min_power_kw:
            raise ValueError("min_run_hours needs a min_power_kw, below which it counts as off")
        return self

    @property
    def held_c(self) -> float:
        """What a thermostat holds, and a plan returns to: the start, within the band."""
        return min(max(self.initial_c, self.min_c), self.max_c)


class Surroundings(NamedTuple):
    """A heat store's ambient temperature, uncontrolled heat gain and heater COP in each period."""

    ambient_c: Array | float
    other_heat_kwh: Array | float
    cop: Array | float
    """Negative while cooling."""


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatStore(FlexibleLoad):
    """A heater and a store with one temperature, which must stay within a comfort band."""

    repairs_fractions = True
    store: ClassVar[str]
    """The prefix of the temperature's column names: "room" or "tank"."""

    settings: HeatSettings
    capacity_kwh_k: float
    start_c: float
    owed_periods: int = -1
    """For how many periods the heater must still stay on; −1 if it is off."""

    @abstractmethod
    def surroundings(self) -> Surroundings:
        """Return the ambient temperature, the uncontrolled heat gain and the COP in each period."""

    def after(self, run: DeviceRun) -> Self:
        owed = self._balance.owed_after(run.net_kwh)[-1] if self.settings.min_power_kw else -1
        start_c = float(run.columns[f"{self.store}_c"][-1])
        return replace(super().after(run), start_c=start_c, owed_periods=int(owed))

    def follow(self, planned: DeviceRun) -> Columns:
        """Track the planned temperatures, so that a weather forecast error shows at the meter."""
        aim_c, settings = planned.columns[f"{self.store}_c"], self.settings
        low_c, high_c = settings.min_c, np.maximum(settings.max_c, aim_c)
        return self._as_columns(self._balance.steer(aim_c, low_c, high_c))

    def resting(self) -> Columns:
        """Use the least electricity that keeps the band or, if uncontrolled, hold `initial_c`."""
        if not self.uncontrolled:
            return self._as_columns(self._comfort.witness_kwh)
        own = self.settings
        return self._as_columns(self._balance.steer(own.held_c, own.min_c, own.max_c))

    @cached_property
    def reserved_kwh(self) -> Array:
        return self.resting()[f"{self.name}_kwh"]

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        power_kw = sum(device.settings.power_kw for device in devices)
        need_kwh = sum(float(device.reserved_kwh.sum()) for device in devices)
        return f"{super().describe(devices)}, with {power_kw:,.6g} kW; about {need_kwh:,.0f} kWh"

    @property
    def _rated_kwh(self) -> float:
        return self.settings.power_kw * self.period_hours

    @cached_property
    def _balance(self) -> HeatBalance:
        """T' = a·T + (1 − a)·(ambient + (COP·electricity + Q)/(UA·dt)), with a = exp(−dt·UA/C)."""
        settings, hours, every = self.settings, self.period_hours, np.zeros(self.periods)
        ambient_c, other_heat_kwh, cop = self.surroundings()
        pace = hours * settings.loss_kw_k / self.capacity_kwh_k
        lost = -math.expm1(-pace)
        k_kwh = (lost / pace if pace else 1.0) / self.capacity_kwh_k
        least_kwh = settings.min_power_kw * hours
        most_kwh = self.spare_kwh.clip(0, self._rated_kwh)
        return HeatBalance(
            self.start_c,
            kept=max(1 - lost, 1e-9),
            drift_c=every + lost * ambient_c + k_kwh * other_heat_kwh,
            gain_k_kwh=every + k_kwh * cop,
            most_kwh=most_kwh * (most_kwh >= least_kwh),
            least_kwh=least_kwh,
            run_periods=max(math.ceil(settings.min_run_hours / hours - 1e-9), 1),
            owed_periods=self.owed_periods,
        )

    @cached_property
    def _comfort(self) -> Comfort:
        own = self.settings
        return self._balance.comfort(
            own.min_c, own.max_c, None if self.is_open_ended else own.held_c
        )

    def _as_columns(self, electricity_kwh: Array) -> Columns:
        return {f"{self.name}_kwh": electricity_kwh}

    # The program

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        balance, (floor_c, ceiling_c, _) = self._balance, self._comfort
        electricity = program.variables("electricity", self.periods, upper=self._rated_kwh)
        temperature = program.variables("temperature", self.periods, floor_c, ceiling_c)
        before = temperature.previous(self.start_c) * balance.kept + balance.drift_c
        program.equal("evolution", temperature, before + electricity * balance.gain_k_kwh)
        if balance.least_kwh:
            self._least_power(program, electricity)
        return DeviceModel(electricity, 0.0, self._rated_kwh, partial(self._setpoints, electricity))

    def _least_power(self, program: Program, electricity: Expression) -> None:
        """Add binaries for the heater's minimum power and its minimum run time."""
        balance = self._balance
        is_owed = np.arange(self.periods) < self.owed_periods
        on = program.variables("on", self.periods, is_owed.astype(float), 1.0, integer=True)
        program.at_most("limit", electricity, on * self._rated_kwh)
        program.at_least("least", electricity, on * balance.least_kwh)
        if balance.run_periods > 1:
            running = recent = start = program.variables("start", self.periods, upper=1.0)
            program.at_least("starts", start, on - on.previous(float(self.owed_periods >= 0)))
            for _ in range(balance.run_periods - 1):
                recent = recent.previous(0.0)
                running += recent
            program.at_least("least_run", on, running)

    def _setpoints(self, electricity: Expression, solution: Solution) -> Columns:
        """Read the electricity from a solution. A thermostat repairs a fractional one."""
        balance, wanted_kwh = self._balance, solution.value(electricity).clip(0, self._rated_kwh)
        wanted_kwh *= wanted_kwh > _NOISE_KWH
        if balance.least_kwh and max(map(np.max, self._switching_faults(wanted_kwh))) > _NOISE_KWH:
            wanted_kwh = balance.steer(balance.temperatures_c(wanted_kwh), *self._corridor_c)
        return self._as_columns(wanted_kwh)

    @cached_property
    def _corridor_c(self) -> tuple[Array, Array]:
        floor_c, ceiling_c, _ = self._comfort
        return self._balance.needed_c(floor_c), self._balance.allowed_c(ceiling_c)

    # The replay

    def _switching_faults(self, electricity_kwh: Array) -> tuple[Array, Array]:
        """Return each period's violations, in kWh, of the minimum power and minimum run time."""
        least_kwh = self._balance.least_kwh
        owed = np.append(self.owed_periods, self._balance.owed_after(electricity_kwh)[:-1])
        lacking_kwh = least_kwh - electricity_kwh
        return np.minimum(electricity_kwh, lacking_kwh), lacking_kwh * (owed > 0)

    def replay(self, setpoints: Columns) -> DeviceRun:
        kwh, heater = setpoints[f"{self.name}_kwh"], f"the {self.name.replace('_', ' ')}"
        check_at_most(-kwh, 0, f"{heater}'s power is below zero")
        check_at_most(kwh, self._rated_kwh, f"{heater} exceeds its rated power")
        if self.settings.min_power_kw:
            weak_kwh, stopped_kwh = self._switching_faults(kwh)
            check_at_most(weak_kwh, 0, f"{heater}'s power is below the least")
            check_at_most(stopped_kwh, 0, f"{heater} stops short of its least run")
        path_c = self._balance.temperatures_c(kwh)
        if not (self.uncontrolled or self.is_open_ended):
            check_at_most(-path_c, -self._comfort.floor_c, f"the {self.store} is too cold", "K")
            check_at_most(path_c, self._comfort.ceiling_c, f"the {self.store} is too warm", "K")
        outside_k = np.maximum(self.settings.min_c - path_c, path_c - self.settings.max_c)
        outside_kh = np.where(outside_k > TOLERANCE_KWH, outside_k * self.period_hours, 0.0)
        states = {f"{self.store}_c": path_c, f"{self.store}_outside_kh": outside_kh}
        return DeviceRun(kwh, {**self._as_columns(kwh), **states})
