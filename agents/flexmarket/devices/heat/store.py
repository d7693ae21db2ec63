"""A heat store as a device: its constraints, its replay and its state."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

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
    Home,
    Profile,
    Weight,
    check_at_most,
)
from flexmarket.devices.heat.band import Limit, band_at_ends_c, check_order
from flexmarket.devices.heat.physics import Comfort, HeatBalance, OtherMode
from flexmarket.optimisation.program import Expression, Mask, Program, Solution

_NOISE_KWH = 1e-7
_EMPTY_K = 1e-6
"""A tank counts as empty within this distance of the mains temperature."""
_NO_VALUES = partial(np.zeros, 0)


class HeatSettings(DeviceSettings):
    """What a heat pump and a water heater share. Each gives its own defaults."""

    power_kw: float
    loss_kw_k: float
    min_c: Limit
    max_c: Limit
    initial_c: float
    min_power_kw: float = Field(default=0.0, ge=0)
    """A period's power is zero or at least this."""
    min_run_hours: float = Field(default=0.0, ge=0, le=24)
    """Once on, it stays on for so long, rounded up to whole periods. It needs `min_power_kw`."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        check_order("min_c", self.min_c, self.max_c)
        if 0 < self.power_kw < self.min_power_kw:
            raise ValueError(
                f"min_power_kw ({self.min_power_kw:g}) is above power_kw ({self.power_kw:g})"
            )
        if self.min_run_hours and not self.min_power_kw:
            raise ValueError("min_run_hours needs a min_power_kw, below which it counts as off")
        return self


class Surroundings(NamedTuple):
    """A heat store's ambient temperature, uncontrolled heat gain and heater COP in each period."""

    ambient_c: Array | float
    other_heat_kwh: Array | float
    cop: Array | float
    """Negative while cooling."""
    other_cop: Array | None = None
    """The COP of the mode that the season does not set; None for a heater that cannot cool."""
    lowest_c: float = -np.inf
    """The temperature below which the store cannot fall."""


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatStore(FlexibleLoad):
    """A heater and a store with one temperature, which must stay within a comfort band."""

    repairs_fractions = True
    service_rank = 2
    store: ClassVar[str]
    """The prefix of the temperature's column names: "room" or "tank"."""

    settings: HeatSettings
    capacity_kwh_k: float
    start_c: float
    owed_periods: int = -1
    """For how many periods the heater must still stay on; −1 if it is off."""
    owes_cooling: bool = False
    """Whether the heater is cooling in those periods."""
    min_c: Profile = field(default_factory=_NO_VALUES)
    """The band at each period's end. These four series are empty if the band is constant."""
    max_c: Profile = field(default_factory=_NO_VALUES)
    timely_min_c: Profile = field(default_factory=_NO_VALUES)
    """The band, narrowed so that the rated power can follow its later changes. Plans end within
    it, so that a change just beyond a session's horizon is met too."""
    timely_max_c: Profile = field(default_factory=_NO_VALUES)

    @classmethod
    def _for_run(cls, settings: Any, home: Home, **own: Any) -> Self:
        store = super()._for_run(settings, home, **own)
        if not (np.ptp(settings.min_c) or np.ptp(settings.max_c)):
            return store
        band_c = band_at_ends_c(settings.min_c, settings.max_c, home.clock_hours, home.period_hours)
        rated = store._unlimited._seasonal
        drawn_k = store._k_kwh * np.maximum(-np.asarray(store.surroundings().other_heat_kwh), 0)
        low_c = rated.without(drawn_k).band_in_time_c(*band_c)[0]  # no thermostat foresees a bath
        high_c = np.maximum(rated.band_in_time_c(*band_c)[1], low_c)
        return replace(
            store, min_c=band_c[0], max_c=band_c[1], timely_min_c=low_c, timely_max_c=high_c
        )

    @abstractmethod
    def surroundings(self) -> Surroundings:
        """Return the ambient temperature, the uncontrolled heat gain and the COP in each period."""

    @property
    def band_c(self) -> tuple[Array, Array]:
        """The lowest and the highest temperature allowed at each period's end."""
        if len(self.min_c):
            return self.min_c, self.max_c
        low_c, high_c = np.max(self.settings.min_c), np.max(self.settings.max_c)
        return np.full(self.periods, low_c), np.full(self.periods, high_c)

    def after(self, run: DeviceRun) -> Self:
        owed = self._seasonal.owed_after(run.net_kwh)[-1] if self.settings.min_power_kw else -1
        return replace(
            super().after(run),
            start_c=float(run.columns[f"{self.store}_c"][-1]),
            owed_periods=int(owed),
            owes_cooling=bool(owed > 0 and self._cools_in(run.columns)[-1]),
        )

    def follow(self, planned: DeviceRun) -> Columns:
        """Track the planned temperatures, so that a weather forecast error shows at the meter."""
        aim_c, (low_c, high_c) = planned.columns[f"{self.store}_c"], self._timely_band_c
        balance = self._unlimited._seasonal.set_to(self._cools_in(planned.columns))
        return self._as_columns(*balance.thermostat(aim_c, low_c, np.maximum(high_c, aim_c)))

    def resting(self) -> Columns:
        """Use the least electricity that keeps the band or, if uncontrolled, hold `initial_c`.

        An uncontrolled heater sets `initial_c` back by as much as `min_c` is below its highest
        value. While cooling, it does the same with `max_c`.
        """
        if not self.uncontrolled:
            return self._as_columns(self._comfort.witness_kwh, self._balance.cools)
        own, (low_c, high_c) = self.settings, self.band_c
        heated_c = low_c + max(own.initial_c - np.max(own.min_c), 0)
        cooled_c = high_c - max(np.min(own.max_c) - own.initial_c, 0)
        aim_c = np.where(self._seasonal.cools, cooled_c, heated_c)
        return self._as_columns(*self._seasonal.thermostat(aim_c, *self._timely_band_c))

    @cached_property
    def reserved_kwh(self) -> Array:
        return self.resting()[f"{self.name}_kwh"]

    @property
    def is_rationed(self) -> bool:
        if (self.spare_kwh >= self._rated_kwh).all():
            return False
        own, free = self._comfort, self._unlimited._comfort
        lost_k = np.maximum(free.floor_c - own.floor_c, own.ceiling_c - free.ceiling_c)
        return bool(np.maximum(lost_k, own.lacking_k - free.lacking_k).max() > TOLERANCE_KWH)

    @classmethod
    def describe(cls, devices: Sequence[Self]) -> str:
        power_kw = sum(device.settings.power_kw for device in devices)
        need_kwh = sum(float(device.reserved_kwh.sum()) for device in devices)
        return f"{super().describe(devices)}, with {power_kw:,.6g} kW; about {need_kwh:,.0f} kWh"

    @property
    def _rated_kwh(self) -> float:
        return self.settings.power_kw * self.period_hours

    @cached_property
    def _unlimited(self) -> Self:
        """The store as it would be if the connection always allowed its rated power."""
        return replace(self, spare_kwh=np.full(self.periods, np.inf))

    @property
    def _timely_band_c(self) -> tuple[Array, Array]:
        return (self.timely_min_c, self.timely_max_c) if len(self.min_c) else self.band_c

    @property
    def _pace(self) -> float:
        """The period's length over the store's time constant: dt·UA/C."""
        return self.period_hours * self.settings.loss_kw_k / self.capacity_kwh_k

    @property
    def _k_kwh(self) -> float:
        """The rise in temperature by a period's end for each kWh of heat: (1 − a)/(UA·dt)."""
        pace = self._pace
        return (-math.expm1(-pace) / pace if pace else 1.0) / self.capacity_kwh_k

    @cached_property
    def _seasonal(self) -> HeatBalance:
        """The heat balance with the heater in the mode that the season sets.

        T' = a·T + (1 − a)·(ambient + (COP·electricity + Q)/(UA·dt)), with a = exp(−dt·UA/C).
        """
        settings, hours, every = self.settings, self.period_hours, np.zeros(self.periods)
        ambient_c, other_heat_kwh, cop, other_cop, lowest_c = self.surroundings()
        lost, k_kwh, other_mode = -math.expm1(-self._pace), self._k_kwh, None
        if other_cop is not None:
            widest_c = float(np.min(settings.min_c)), float(np.max(settings.max_c))
            other_mode = OtherMode(k_kwh * other_cop, widest_c, self.owes_cooling)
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
            lowest_c=lowest_c,
            other_mode=other_mode,
        )

    @cached_property
    def _planned_band_c(self) -> tuple[Array, Array]:
        """The band, whose last period also prepares for changes beyond the plan."""
        (low_c, high_c), (last_low_c, last_high_c) = self.band_c, self._timely_band_c
        return np.append(low_c[:-1], last_low_c[-1]), np.append(high_c[:-1], last_high_c[-1])

    @cached_property
    def _balance(self) -> HeatBalance:
        """The heat balance of a plan, which has a fixed mode in each period."""
        return self._seasonal.with_modes_for(*self._planned_band_c)

    @cached_property
    def _comfort(self) -> Comfort:
        low_c, high_c = self._planned_band_c
        final_c = min(max(self.settings.initial_c, low_c[-1]), high_c[-1])
        return self._balance.comfort(low_c, high_c, None if self.is_open_ended else final_c)

    @cached_property
    def _served(self) -> HeatBalance:
        """The heat balance of a plan, without the hot water that no plan can give."""
        return self._balance.without(self._comfort.lacking_k)

    def _as_columns(self, electricity_kwh: Array, cools: Mask) -> Columns:
        """Return the setpoints: the electricity and, for a heater that can cool, the mode."""
        if self._seasonal.other_mode is None:
            return {f"{self.name}_kwh": electricity_kwh}
        return {f"{self.name}_kwh": electricity_kwh, f"{self.name}_cools": cools.astype(float)}

    def _cools_in(self, setpoints: Columns) -> Mask:
        """Mark the periods in which `setpoints` set the heater to cool; by default a plan's."""
        cools = setpoints.get(f"{self.name}_cools")
        return self._balance.cools if cools is None else cools > 0

    # The program

    def add_to(self, program: Program, detail: Detail) -> DeviceModel:
        balance, (floor_c, ceiling_c, _, lacking_k) = self._served, self._comfort
        # Hot water is lacking only from an empty tank. A warmer one would gain heat from nowhere.
        ceiling_c = np.where(lacking_k > _EMPTY_K, balance.lowest_c + _EMPTY_K, ceiling_c)
        electricity, _ = self._add_balance(program, floor_c, ceiling_c)
        return DeviceModel(electricity, 0.0, self._rated_kwh, partial(self._setpoints, electricity))

    def add_elastic(self, program: Program, detail: Detail) -> DeviceModel:
        free = self._unlimited
        electricity, temperature = free._add_balance(program, -np.inf, np.inf)
        band, target = free.open_ended()._comfort, free._comfort
        outside_k = program.variables("outside", self.periods)
        program.at_least("floor", temperature + outside_k, band.floor_c)
        program.at_most("ceiling", temperature - outside_k, band.ceiling_c)
        missed_k = program.variables("missed", 1)
        program.at_least("final_floor", temperature[-1:] + missed_k, target.floor_c[-1])
        program.at_most("final_ceiling", temperature[-1:] - missed_k, target.ceiling_c[-1])
        missed_kwh = missed_k * (1 / abs(free._served.gain_k_kwh.item(-1)))
        shortfall = outside_k * (self.period_hours * Weight.COMFORT)
        shortfall += missed_kwh.gathered(np.array([self.periods - 1]), self.periods) * Weight.TARGET

        def setpoints(solution: Solution) -> Columns:
            kwh, least_kwh = solution.value(electricity), free._served.least_kwh
            kwh = kwh.clip(least_kwh, self._rated_kwh) * (kwh > least_kwh / 2)
            return self._as_columns(kwh, free._served.cools)

        return DeviceModel(electricity, 0.0, self._rated_kwh, setpoints, shortfall)

    def _add_balance(
        self, program: Program, floor_c: Array | float, ceiling_c: Array | float
    ) -> tuple[Expression, Expression]:
        """Add the heat balance within these limits. Return the electricity and the temperature."""
        balance = self._served
        electricity = program.variables("electricity", self.periods, upper=self._rated_kwh)
        temperature = program.variables("temperature", self.periods, floor_c, ceiling_c)
        before = temperature.previous(self.start_c) * balance.kept + balance.drift_c
        program.equal("evolution", temperature, before + electricity * balance.gain_k_kwh)
        if balance.least_kwh:
            self._least_power(program, electricity)
        return electricity, temperature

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
        balance, wanted_kwh = self._served, solution.value(electricity).clip(0, self._rated_kwh)
        wanted_kwh *= wanted_kwh > _NOISE_KWH
        if balance.least_kwh and max(map(np.max, self._switching_faults(wanted_kwh))) > _NOISE_KWH:
            wanted_kwh = balance.steer(balance.temperatures_c(wanted_kwh), *self._corridor_c)
        return self._as_columns(wanted_kwh, balance.cools)

    @cached_property
    def _corridor_c(self) -> tuple[Array, Array]:
        comfort = self._comfort
        return self._served.needed_c(comfort.floor_c), self._served.allowed_c(comfort.ceiling_c)

    # The replay

    def _switching_faults(self, electricity_kwh: Array) -> tuple[Array, Array]:
        """Return each period's violations, in kWh, of the minimum power and minimum run time."""
        least_kwh = self._seasonal.least_kwh
        owed = np.append(self.owed_periods, self._seasonal.owed_after(electricity_kwh)[:-1])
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
        balance = self._seasonal.set_to(self._cools_in(setpoints))
        path_c = balance.temperatures_c(kwh)
        lacking_k = balance.lacking_k(kwh, path_c)
        if not (self.uncontrolled or self.is_open_ended):
            comfort, is_reversed = self._comfort, balance.cools != self._balance.cools
            check_at_most(kwh * is_reversed, 0, f"{heater} runs in the wrong mode")
            check_at_most(-path_c, -comfort.floor_c, f"the {self.store} is too cold", "K")
            check_at_most(path_c, comfort.ceiling_c, f"the {self.store} is too warm", "K")
            check_at_most(lacking_k, comfort.lacking_k, f"the {self.store} runs out of heat", "K")
        low_c, high_c = self.band_c
        cold_kh, warm_kh = (
            np.where(beyond_k > TOLERANCE_KWH, beyond_k * self.period_hours, 0.0)
            for beyond_k in (low_c - path_c, path_c - high_c)
        )
        states = {
            f"{self.store}_c": path_c,
            f"{self.store}_outside_kh": cold_kh + warm_kh,
            f"{self.store}_too_warm_kh": warm_kh,
            **self._own_columns(kwh * balance.cools, lacking_k * (lacking_k > TOLERANCE_KWH)),
        }
        return DeviceRun(kwh, {**self._as_columns(kwh, balance.cools), **states})

    @abstractmethod
    def _own_columns(self, cooling_kwh: Array, lacking_k: Array) -> Columns:
        """Return the result columns that only this kind of store has.

        Args:
            cooling_kwh: The electricity used for cooling in each period.
            lacking_k: The run's `HeatBalance.lacking_k`.
        """
