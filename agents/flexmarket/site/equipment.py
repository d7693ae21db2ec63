"""The devices of a site."""

from flexmarket.site.corridor import corridor_of
from flexmarket.site.device import Device
from flexmarket.site.home import Site
from flexmarket.site.pv import Panels
from flexmarket.site.storage import Storage


def devices_of(site: Site) -> list[Device]:
    devices: list[Device] = [Panels(site.pv_kwh, site.curtailment_eur_kwh)]
    if site.battery is not None:
        start = site.battery_start or site.battery.initial_state()
        devices.append(Storage(site.battery, site.period_hours, start, corridor_of(site)))
    return devices
