"""The devices of a site."""

from flexmarket.site.device import Device
from flexmarket.site.home import Site
from flexmarket.site.pv import Panels
from flexmarket.site.storage import Storage


def devices_of(site: Site) -> list[Device]:
    devices: list[Device] = [Panels(site.pv_kwh, site.curtailment_eur_kwh)]
    if site.battery is not None:
        start = site.battery_start or site.battery.initial_state()
        final_soc_kwh = start.soc_kwh if site.final_soc_kwh is None else site.final_soc_kwh
        devices.append(Storage(site.battery, site.period_hours, start, final_soc_kwh))
    return devices
