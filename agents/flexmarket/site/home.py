"""The data of a site: one home behind one grid connection."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import Device, FlexibleLoad, Headroom
from flexmarket.site.cap import PowerCap
from flexmarket.site.peak import PeakCharge


@dataclass(frozen=True, eq=False)
class Site:
    """A home's load, prices, devices and grid limits. Each array has one value per period."""

    name: str
    period_hours: float
    load_kwh: Array
    buy_eur_kwh: Array
    sell_eur_kwh: Array
    devices: tuple[Device, ...] = ()
    import_kw: float = 25.0
    export_kw: float = 25.0
    cap: PowerCap | None = None
    peak: PeakCharge | None = None
    is_shared: bool = field(default=False, init=False)
    """Whether the devices have their parts of the connection from `allotted`."""

    def __post_init__(self) -> None:
        """Give each device, by priority, the connection capacity that earlier ones leave free.

        All devices can then follow their `resting` setpoints together within the grid limits.
        """
        vars(self)["devices"] = self._connected({})

    def allotted(self, net_kwh: Mapping[str, Array]) -> Self:
        """Return a copy in which each load is sure of its net load in one feasible schedule.

        A battery gets what the others leave, and has to supply what they take beyond the limit.

        Args:
            net_kwh: The net load of each device in that schedule, by name.
        """
        others_kwh = {
            device.name: net_kwh[device.name]
            for device in self.devices
            if device.name in net_kwh and not (device.is_buffer or np.any(device.supply_kwh))
        }
        site = self._with(self._connected(others_kwh))
        vars(site)["is_shared"] = True
        return site

    def untargeted(self) -> Self:
        """Like `open_ended`, but each device keeps its part of the connection."""
        return self._with(d if d.uncontrolled else d.open_ended() for d in self.devices)

    def _with(self, devices: Iterable[Device]) -> Self:
        """Return a copy with these devices, without sharing out the connection again."""
        site = copy(self)
        vars(site)["devices"] = tuple(devices)
        return site

    def _connected(self, allotted_kwh: Mapping[str, Array]) -> tuple[Device, ...]:
        """Tell each device its headroom. Those in `allotted_kwh` come first, and take that much."""
        pv_kwh = self.deliverable_pv_kwh
        spare_kwh = self.import_kwh + pv_kwh - self.load_kwh
        outlet_kwh, surplus_kwh = self.export_kwh + self.load_kwh, pv_kwh - self.load_kwh
        under_cap_kwh = None if self.cap is None else self.cap_kwh + surplus_kwh
        connected = {}
        in_turn = sorted(self.devices, key=lambda d: (d.name not in allotted_kwh, d.priority))
        for device in in_turn if self.periods else ():
            left_kwh = under_cap_kwh if device.is_capped else None
            most_kwh = spare_kwh if left_kwh is None else np.minimum(spare_kwh, left_kwh)
            own = device
            if own.is_coupled:
                own, outlet_kwh = own.beside(self.devices), outlet_kwh.clip(max=own.throughput_kwh)
            taken_kwh: Array | float | None = allotted_kwh.get(own.name)
            if taken_kwh is None:
                own = own.connected(Headroom(most_kwh, outlet_kwh, surplus_kwh))
                taken_kwh = own.reserved_kwh
            elif isinstance(own, FlexibleLoad) and not own.uncontrolled:
                own = replace(own, spare_kwh=allotted_kwh[own.name])
            connected[own.name] = own
            under_cap_kwh = under_cap_kwh if left_kwh is None else left_kwh - taken_kwh
            spare_kwh, outlet_kwh = spare_kwh - taken_kwh, outlet_kwh + taken_kwh
            surplus_kwh = surplus_kwh - taken_kwh * own.uncontrolled
        return tuple(connected.get(d.name, d) for d in self.devices)

    @property
    def periods(self) -> int:
        return len(self.load_kwh)

    @property
    def import_kwh(self) -> float:
        """The import limit, as energy per period."""
        return self.import_kw * self.period_hours

    @property
    def export_kwh(self) -> Array | float:
        """The export limit, as energy per period; an array if the DSO has set a cap."""
        if self.cap is None:
            return self.export_kw * self.period_hours
        capped_kw = min(self.cap.power_kw, self.export_kw)
        return np.where(self.cap.on_feed_in, capped_kw, self.export_kw) * self.period_hours

    @property
    def cap_kwh(self) -> Array:
        """The DSO's limit on the net load without exempt devices; inf in periods with no cap.

        The limit is max(household load − PV, 0) + the cap's power × the period's length.
        """
        if self.cap is None:
            return np.full(self.periods, np.inf)
        uncovered_kwh = (self.load_kwh - self.deliverable_pv_kwh).clip(min=0)
        most_kwh = uncovered_kwh + self.cap.power_kw * self.period_hours
        return np.where(self.cap.on_load, most_kwh, np.inf)

    @property
    def pv_kwh(self) -> Array:
        """The generation available in each period, before curtailment."""
        return np.zeros(self.periods) + sum(device.supply_kwh for device in self.devices)

    @property
    def deliverable_pv_kwh(self) -> Array:
        """The part of `pv_kwh` that can reach the loads and the meter, past a shared inverter."""
        return self.pv_kwh.clip(max=min((d.throughput_kwh for d in self.coupled), default=np.inf))

    @property
    def coupled(self) -> list[Device]:
        """The site's devices whose rules involve other devices or the meter."""
        return [device for device in self.devices if device.is_coupled]

    @property
    def peak_eur_kwh(self) -> float:
        """The peak charge on one more kWh in the period of the month's peak; 0 with no charge."""
        return 0.0 if self.peak is None else self.peak.eur_kw_month / self.period_hours

    @property
    def plugins(self) -> list[Device]:
        """The site's devices that come from users' files, except uncontrolled ones."""
        return [device for device in self.devices if device.source and not device.uncontrolled]

    @property
    def battery(self) -> Any:
        """The settings of the site's battery, or None if it has no battery."""
        return getattr(self.device("battery"), "settings", None)

    @property
    def curtailment_eur_kwh(self) -> float:
        """The penalty for each kWh of PV that is curtailed."""
        return float(getattr(self.device("pv"), "curtailment_eur_kwh", 0.0))

    @cached_property
    def price_level_eur_kwh(self) -> float:
        """The site's largest absolute price or wear cost, which scales tolerances in money."""
        highest = float(np.abs([self.buy_eur_kwh, self.sell_eur_kwh]).max())
        return max([highest, *(device.wear_eur_kwh for device in self.devices)]) or 1.0

    @property
    def money_unit_eur(self) -> float:
        """The unit in which solvers see the objective: 1 for usual prices, else a power of 16.

        Dividing by it brings prices near 0.2 per kWh, the size that the tolerances assume.
        """
        return 16.0 ** int(np.log(self.price_level_eur_kwh / 0.2) / np.log(16))

    def device(self, name: str) -> Device | None:
        """Return the site's device called `name`, or None if there is none."""
        return next((device for device in self.devices if device.name == name), None)

    def until(self, periods: int) -> Self:
        """Return a copy of the site that covers only its first `periods` periods."""
        return self.over(slice(periods), lambda device: device.until(periods))

    def open_ended(self) -> Self:
        """Return a copy of the site whose devices have no end-of-plan targets."""
        return self.over(slice(None), lambda device: device.open_ended())

    def over(self, periods: slice, change: Callable[[Device], Device]) -> Self:
        """Return a copy with series sliced to `periods`, and `change` applied to each device."""
        return replace(self, **self._sliced(periods, change))

    def later(self, net_kwh: Array, change: Callable[[Device], Device]) -> Self:
        """Return a copy for after the first periods, in which the net load was `net_kwh`.

        `change` is applied to each device. The connection is not shared out again, which for a year
        would take longer than planning a day. So plan only a part of the copy, as `until` returns
        it.
        """
        site = object.__new__(type(self))
        vars(site).update({each.name: getattr(self, each.name) for each in fields(self)})
        vars(site).update(self._sliced(slice(len(net_kwh), None), change))
        if self.peak is not None:
            vars(site)["peak"] = self.peak.after(net_kwh / self.period_hours)
        return site

    def _sliced(self, periods: slice, change: Callable[[Device], Device]) -> dict[str, Any]:
        return {
            "load_kwh": self.load_kwh[periods],
            "buy_eur_kwh": self.buy_eur_kwh[periods],
            "sell_eur_kwh": self.sell_eur_kwh[periods],
            "devices": tuple(map(change, self.devices)),
            "cap": None if self.cap is None else self.cap[periods],
            "peak": None if self.peak is None else self.peak[periods],
        }
