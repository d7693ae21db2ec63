"""Compute the limits on a battery's state of charge, without a solver.

A battery that starts outside its band returns to it as fast as the site allows. One that cannot
reach its target by the end gets as near as it can.
"""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.battery.settings import Battery

_PLAY_KWH = 2e-6
"""The slack added to a limit that only one schedule can meet, to allow for a solver's rounding."""


@dataclass(frozen=True)
class SocBounds:
    """Limits on the state of charge at the start and after each period, and its final minimum."""

    floor_kwh: Array
    ceiling_kwh: Array
    final_kwh: float
    #: In each period, the load beyond the import limit that even the battery cannot serve.
    unserved_kwh: Array


def soc_bounds(
    battery: Battery,
    hours: float,
    start_kwh: float,
    target_kwh: float,
    spare_kwh: Array,
    outlet_kwh: Array,
) -> SocBounds:
    """Return the state-of-charge limits, relaxed where the battery cannot keep its band or target.

    Args:
        battery: The battery's settings.
        hours: The length of a period.
        start_kwh: The initial state of charge.
        target_kwh: The least final state of charge that is wanted.
        spare_kwh: The most that the connection lets the battery charge in each period.
        outlet_kwh: The most that the connection lets the battery discharge in each period.
    """
    floor_kwh = np.full(len(spare_kwh) + 1, battery.min_soc_kwh, dtype=float)
    ceiling_kwh = np.full(len(spare_kwh) + 1, battery.capacity_kwh, dtype=float)
    if start_kwh > battery.capacity_kwh:
        emptiest_kwh, _ = _path_kwh(battery, hours, start_kwh, -outlet_kwh)
        ceiling_kwh = np.maximum(ceiling_kwh, np.minimum(emptiest_kwh + _PLAY_KWH, start_kwh))
    if target_kwh <= battery.min_soc_kwh <= start_kwh and spare_kwh.min() >= 0:
        return SocBounds(floor_kwh, ceiling_kwh, target_kwh, np.zeros_like(spare_kwh))
    fullest_kwh, unserved_kwh = _path_kwh(battery, hours, start_kwh, spare_kwh)
    reach_kwh = np.where(
        fullest_kwh >= start_kwh,
        np.maximum(fullest_kwh - _PLAY_KWH, start_kwh),
        fullest_kwh - _PLAY_KWH,
    )
    if start_kwh < battery.min_soc_kwh:
        floor_kwh = np.minimum(floor_kwh, reach_kwh)
    return SocBounds(floor_kwh, ceiling_kwh, min(target_kwh, reach_kwh[-1]), unserved_kwh)


def _path_kwh(
    battery: Battery, hours: float, soc_kwh: float, wanted_kwh: Array
) -> tuple[Array, Array]:
    """Simulate charging (+) or discharging (−) as much of `wanted_kwh` as the battery can.

    Returns the states of charge, starting with `soc_kwh`, and the discharge not delivered.
    """
    charging, discharging = battery.charge_curve(hours), battery.discharge_curve(hours)
    path_kwh, unserved_kwh, taper = [soc_kwh], np.zeros_like(wanted_kwh), battery.taper(hours)
    for period, kwh in enumerate(wanted_kwh):
        if kwh >= 0:
            room_kwh = max(battery.capacity_kwh - soc_kwh, 0)
            soc_kwh += float(charging.cells(min(kwh, charging.most(room_kwh, taper))))
        else:
            stock_kwh = max(soc_kwh - battery.min_soc_kwh, 0)
            given_kwh = min(-kwh, discharging.most(stock_kwh, taper))
            soc_kwh -= float(discharging.cells(given_kwh))
            unserved_kwh[period] = -kwh - given_kwh
        path_kwh.append(soc_kwh)
        soc_kwh = min(soc_kwh, battery.capacity_kwh) if kwh > 0 else soc_kwh
    return np.array(path_kwh), unserved_kwh
