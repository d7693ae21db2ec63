"""Convert a site's full model to and from JSON, for the `central` algorithm."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from flexmarket.devices.battery.settings import Battery, BatteryState
from flexmarket.devices.battery.storage import Storage
from flexmarket.devices.device import Detail, Device, DeviceSettings, Home
from flexmarket.devices.plugin import blamed
from flexmarket.devices.pv import Panels
from flexmarket.devices.registry import KINDS
from flexmarket.errors import InputError
from flexmarket.optimisation.program import Program
from flexmarket.protocol.errors import ProtocolError
from flexmarket.site.cap import PowerCap
from flexmarket.site.formulation import add_site
from flexmarket.site.home import Site
from flexmarket.site.peak import PeakCharge

_SERIES = ("load_kwh", "buy_eur_kwh", "sell_eur_kwh")
_VALUES = ("name", "period_hours", "import_kw", "export_kw")
_BATTERY_RULES = ("charge_kw", "hybrid_kw", "grid_charging", "grid_export")
"""Battery settings that are only sent if they are used, since older aggregators reject them."""
_adapter = cache(TypeAdapter[Device])


def disclosed(site: Site) -> dict[str, Any]:
    """Return a site's full model as JSON data, for a `SiteData` message.

    Protocol version 1 has top-level fields for PV and battery. Other devices go under `devices`.
    """
    storage = site.device(Storage.name)
    others = {
        device.name: _as_json(device)
        for device in site.devices
        if device.uncontrolled or not isinstance(device, Panels | Storage)
    }
    fields = {name: getattr(site, name).tolist() for name in (*_SERIES, "pv_kwh")}
    fields |= {name: getattr(site, name) for name in (*_VALUES, "curtailment_eur_kwh")}
    fields |= dict.fromkeys(("battery", "battery_start", "final_soc_kwh"))
    if isinstance(storage, Storage):
        start = asdict(storage.start) | {"segments_kwh": list(storage.start.segments_kwh)}
        unused = set(_BATTERY_RULES) - storage.settings.model_dump(exclude_defaults=True).keys()
        left_out = {*DeviceSettings.model_fields, *unused}
        battery = storage.settings.model_dump(mode="json", exclude=left_out)
        fields |= {"battery": battery, "battery_start": start, "final_soc_kwh": storage.target_kwh}
    for key, terms in ("cap", site.cap), ("peak", site.peak):
        if terms is not None:
            fields[key] = {name: np.asarray(each).tolist() for name, each in vars(terms).items()}
    return fields | ({"devices": others} if others else {})


def _as_json(device: Device) -> Any:
    """Serialise a device. Raise InputError for a plug-in that cannot be rebuilt from the JSON."""
    with blamed(type(device), "its fields, which `central` sends as JSON"):
        fields = _adapter(type(device)).dump_python(device, mode="json")
        if device.source:
            _from_json(type(device), fields)
    return fields


def _from_json(kind: type[Device], fields: Mapping[str, Any]) -> Device:
    """Rebuild a device from the output of `_as_json`."""
    settings = kind.Table.model_validate(fields["settings"])
    return _adapter(kind).validate_python({**fields, "settings": settings})


def site_of(fields: Mapping[str, Any]) -> Site:
    """Rebuild a site from the output of `disclosed`. Its kinds of device must already be loaded."""
    pv_kwh = np.array(fields["pv_kwh"], dtype=float)
    hours, penalty_eur_kwh = fields["period_hours"], fields.get("curtailment_eur_kwh", 0.0)
    home = Home(fields["name"], hours, np.zeros_like(pv_kwh), pv_kwh, penalty_eur_kwh)
    devices: dict[str, Device] = {Panels.name: Panels.of_home(None, home)}
    if fields["battery"] is not None:
        storage = Storage.of_home(Battery.model_validate(fields["battery"]), home)
        start = (
            BatteryState(**fields["battery_start"]) if fields["battery_start"] else storage.start
        )
        if (target_kwh := fields.get("final_soc_kwh")) is None:
            target_kwh = storage.settings.target_kwh(start.soc_kwh)
        devices[Storage.name] = replace(storage, start=start, target_kwh=target_kwh)
    for name, own in fields.get("devices", {}).items():
        devices[name] = _from_json(KINDS[name], own)
    series: dict[str, Any] = {name: np.array(fields[name], dtype=float) for name in _SERIES}
    if cap := fields.get("cap"):
        masks = (np.array(cap[name], dtype=bool) for name in ("on_load", "on_feed_in"))
        series["cap"] = PowerCap(float(cap["power_kw"]), *masks)
    if peak := fields.get("peak"):
        powers_kw = (float(peak[name]) for name in ("least_kw", "reached_kw"))
        months = np.array(peak["months"], dtype=np.intp)
        series["peak"] = PeakCharge(float(peak["eur_kw_month"]), months, *powers_kw)
    return Site(
        **{k: fields[k] for k in _VALUES if k in fields}, **series, devices=tuple(devices.values())
    )


def check_disclosure(disclosure: Mapping[str, Any], periods: int) -> None:
    """Raise ProtocolError unless the JSON data give a valid site model of `periods` periods."""
    try:
        program = Program()
        add_site(program, site_of(disclosure), Detail(np.zeros(periods, dtype=bool)))
        is_finite = np.isfinite(program.matrix().coefficients).all()
        if len(disclosure["load_kwh"]) != periods or not is_finite:
            raise ValueError(f"it should have {periods} periods of finite numbers")
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        InputError,
    ) as error:
        raise ProtocolError("invalid", f"this is no model of a site: {error!r}") from None
