"""The devices that a home can control. The names exported here are for writing your own device."""

from flexmarket.base import Settings
from flexmarket.devices.device import (
    Detail,
    Device,
    DeviceModel,
    DeviceRun,
    DeviceSettings,
    Headroom,
    Home,
    PhysicsError,
    Profile,
    Shortfall,
    Trace,
    Weight,
    check_at_most,
)
from flexmarket.optimisation.program import Expression, Program, Solution

__all__ = [
    "Detail",
    "Device",
    "DeviceModel",
    "DeviceRun",
    "DeviceSettings",
    "Expression",
    "Headroom",
    "Home",
    "PhysicsError",
    "Profile",
    "Program",
    "Settings",
    "Shortfall",
    "Solution",
    "Trace",
    "Weight",
    "check_at_most",
]
