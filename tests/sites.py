"""Sites made by hand."""

from dataclasses import replace

import numpy as np

from flexmarket.devices.battery.storage import Storage
from flexmarket.devices.device import Home
from flexmarket.devices.pv import Panels
from flexmarket.site.home import Site
from flexmarket.site.schedule import replay


def site_of(
    name, hours, load_kwh, pv_kwh, buy, sell, battery=None, *limits, curtailment_eur_kwh=0.0, **more
):
    home = Home(name, hours, hours * np.arange(len(pv_kwh)), pv_kwh, curtailment_eur_kwh)
    devices = [Panels.of_home(None, home), *([Storage.of_home(battery, home)] if battery else [])]
    return Site(name, hours, load_kwh, buy, sell, tuple(devices), *limits, **more)


def with_battery(site, battery):
    series = site.load_kwh, site.pv_kwh, site.buy_eur_kwh, site.sell_eur_kwh
    return site_of(site.name, site.period_hours, *series, battery, site.import_kw, site.export_kw)


def with_storage(site, **changes):
    """The site with another `start` or `target_kwh` for its battery."""
    devices = (replace(d, **changes) if isinstance(d, Storage) else d for d in site.devices)
    return replace(site, devices=tuple(devices))


def replayed_flows(site, charge_kwh, discharge_kwh, pv_kwh):
    battery = {"charge_kwh": charge_kwh, "discharge_kwh": discharge_kwh}
    return replay(site, {"battery": battery, "pv": {"pv_kwh": pv_kwh}})


def home_with(
    devices, buy, hours=1.0, sell=0.0, load=0.0, pv=0.0, import_kw=25.0, start_h=0, **data
):
    """A site with these (kind, settings). A number stands for all periods."""
    every = np.zeros(len(buy))
    data = {
        key: value if key in ("sessions", "cars") else every + value for key, value in data.items()
    }
    clock = (start_h + hours * np.arange(len(buy))) % 24
    home = Home("home", hours, clock, every + pv, 0.0, **data)
    made = [
        replace(kind.of_home(settings, home), uncontrolled=settings.uncontrolled)
        for kind, settings in devices
    ]
    own = (Panels.of_home(None, home), *made)
    return Site("home", hours, every + load, every + buy, every + sell, own, import_kw)
