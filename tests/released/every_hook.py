"""A plug-in as written for release aa4a1fb, which overrides every method of Device. Do not edit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from flexmarket.devices import Device, DeviceModel, DeviceRun, DeviceSettings, check_at_most
from flexmarket.devices.device import Detail, Headroom, PhysicsError, Profile, Shortfall

CALLED = set()


class TankTable(DeviceSettings):
    power_kw: float = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Tank(Device):
    name = "tank"
    Table = TankTable
    title = "Tanks"
    priority = 3
    is_capped = False
    result_columns: ClassVar = {"tank_in_kwh": 0.0, "tank_level_kwh": np.nan, "tank_lack_kwh": 0.0}
    shortfalls: ClassVar = {"tank_lack_kwh": Shortfall("kWh", "heat")}

    draw_kwh: Profile
    level_kwh: float = 1.0

    @classmethod
    def is_fitted(cls, settings):
        CALLED.add("is_fitted")
        return super().is_fitted(settings)

    @classmethod
    def of_home(cls, settings, home):
        draw_kwh = (0.2 + 0.02 * home.clock_hours) * home.period_hours
        periods = len(home.pv_kwh)
        return cls(
            settings=settings, period_hours=home.period_hours, periods=periods, draw_kwh=draw_kwh
        )

    def add_to(self, program, detail: Detail):
        rated_kwh = self.settings.power_kw * self.period_hours
        heating = program.variables("heating", self.periods, upper=rated_kwh)
        level = program.variables("level", self.periods, upper=4)
        program.equal("balance", level - level.previous(self.level_kwh), heating - self.draw_kwh)

        def setpoints(best):
            return {"tank_in_kwh": best.value(heating)}

        return DeviceModel(heating, 0, np.inf, setpoints, heating * 0.01)

    def replay(self, setpoints):
        kwh = setpoints["tank_in_kwh"]
        level_kwh = self.level_kwh + np.cumsum(kwh - self.draw_kwh)
        if level_kwh.max() > 4.001:
            raise PhysicsError(int(level_kwh.argmax()), "the tank overflows")
        check_at_most(-level_kwh, 0, "the tank is empty")
        columns = {"tank_in_kwh": kwh, "tank_level_kwh": level_kwh, "tank_lack_kwh": 0 * kwh}
        return DeviceRun(kwh, columns | {"private": np.nan * kwh}, ageing_eur=0.01 * kwh)

    def resting(self):
        CALLED.add("resting")
        return {"tank_in_kwh": self.draw_kwh}

    @classmethod
    def has_own_rule(cls):
        CALLED.add("has_own_rule")
        return super().has_own_rule()

    def until(self, periods):
        CALLED.add("until")
        return Device.until(self, periods)

    def after(self, run):
        return replace(super().after(run), level_kwh=float(run.columns["tank_level_kwh"][-1]))

    def open_ended(self):
        CALLED.add("open_ended")
        return self

    def forecast(self, errors):
        CALLED.add("forecast")
        return super().forecast(errors)

    def follow(self, planned):
        CALLED.add("follow")
        return super().follow(planned)

    def connected(self, headroom: Headroom):
        CALLED.add("connected")
        return self

    @cached_property
    def reserved_kwh(self):
        CALLED.add("reserved_kwh")
        return self.resting()["tank_in_kwh"]

    def shifted(self, run, change_kwh):
        CALLED.add("shifted")
        return run

    @property
    def supply_kwh(self):
        CALLED.add("supply_kwh")
        return 0

    @property
    def wear_eur_kwh(self):
        CALLED.add("wear_eur_kwh")
        return 0.01

    def unserved_kwh(self, excess_kwh):
        CALLED.add("unserved_kwh")
        return excess_kwh

    @classmethod
    def describe(cls, devices):
        return f"{super().describe(devices)}, all well"

    def warnings(self, site, done):
        if done is not None:
            yield f"The tank of {site} took {done['tank_in_kwh'].sum():.1f} kWh."
