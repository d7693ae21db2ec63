"""Every kind of device: the built-in ones, and those from users' files."""

from flexmarket.devices.appliances import Appliances
from flexmarket.devices.battery.storage import Storage
from flexmarket.devices.device import Device
from flexmarket.devices.ev.car import Car
from flexmarket.devices.heat.heaters import HeatPump, WaterHeater
from flexmarket.devices.plugin import load_class
from flexmarket.devices.pv import Panels
from flexmarket.errors import InputError

BUILT_IN: tuple[type[Device], ...] = (Panels, Storage, Appliances, HeatPump, WaterHeater, Car)

KINDS = {kind.name: kind for kind in BUILT_IN}
"""The device classes by name, including the plug-ins that this process has loaded."""


def load_device(source: str) -> type[Device]:
    """Load and register the plug-in `file.py:Class`. Raise InputError if it is no valid device."""
    kind = load_class(source)
    for other in BUILT_IN:
        if taken := {kind.name, *kind.result_columns} & {other.name, *other.result_columns}:
            raise InputError(f"{source}: {min(taken)} belongs to the built-in {other.name}")
    KINDS[kind.name] = kind
    return kind
