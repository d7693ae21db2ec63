"""Heat pumps and water heaters written out literally, in the manner of `literal_devices`."""

import math
from itertools import pairwise

import highspy
import numpy as np


def pump_surroundings(pump, outdoor_c, hours, cools):
    """The capacity, and (ambient, other heat, COP) for each period."""
    rows = []
    for outdoor in outdoor_c:
        if cools:
            cop = 0.25 * (pump.cold_c + 273.15) / max(outdoor - pump.cold_c, 1e-9)
        else:
            cop = 0.4 * (pump.supply_c + 273.15) / max(pump.supply_c - outdoor, 1e-9)
        rows.append((outdoor, pump.gains_kw * hours, min(max(cop, 1), 8) * (-1 if cools else 1)))
    return pump.capacity_kwh_k, rows


def tank_surroundings(tank, hot_water_kwh):
    return tank.volume_l * 0.001163, [(tank.room_c, -kwh, tank.cop) for kwh in hot_water_kwh]


def next_c(store, capacity, row, hours, now_c, electricity):
    ambient, other, cop = row
    a = math.exp(-hours * store.loss_kw_k / capacity)
    heat = electricity * cop + other
    return now_c * a + (heat * (1 / (store.loss_kw_k * hours)) + ambient) * (1 - a)


def band(store, clock, hours):
    """The limits at each period's end: those of every minute of that period and the next."""
    lows, highs = (np.full(24, limit) for limit in (store.min_c, store.max_c))
    starts = [round(60 * h) for h in [*clock, clock[-1] + hours]]
    touched = [[(m + k) // 60 % 24 for k in range(round(60 * hours))] for m in starts]
    both = [own + following for own, following in pairwise(touched)]
    return [(max(lows[h]), max(min(highs[h]), *lows[h])) for h in both]


def heat_store(milp, store, capacity, rows, hours, clock=None):
    """A store that only heats or only cools. Its `max_c` (cooling: `min_c`) must be constant."""
    cools, rated = rows[0][2] < 0, store.power_kw * hours
    limits = band(store, np.arange(len(rows)) * hours if clock is None else clock, hours)
    mains = getattr(store, "mains_c", -math.inf)
    now = idle = busy = store.initial_c
    net, ons = [], []
    for t, (row, (floor, ceiling)) in enumerate(zip(rows, limits, strict=True)):
        off, full = (next_c(store, capacity, row, hours, busy, kwh) for kwh in (0, rated))
        busy = min(off, max(full, floor)) if cools else max(off, min(full, ceiling))
        undrawn, busy = max(mains - busy, 0), max(busy, mains)
        idle = max(next_c(store, capacity, row, hours, idle, 0), mains)
        if t == len(rows) - 1:
            held = min(max(store.initial_c, floor), ceiling)
            floor, ceiling = (floor, held) if cools else (held, ceiling)
        low, high = min(floor, idle if cools else busy), max(ceiling, busy if cools else idle)
        net.append(electricity := milp.addVariable(ub=rated))
        before, now = now, milp.addVariable(lb=low - 1e-8, ub=high + 1e-8)
        milp.addConstr(now == next_c(store, capacity, row, hours, before, electricity) + undrawn)
        ons.append(on := milp.addBinary())
        milp.addConstr(electricity <= rated * on)
        milp.addConstr(electricity >= store.min_power_kw * hours * on)
        for earlier in range(max(t + 1 - math.ceil(store.min_run_hours / hours), 0), t):
            milp.addConstr(on >= ons[earlier] - (ons[earlier - 1] if earlier else 0))
    return 0.0, net


def two_way_pump(milp, pump, outdoor_c, hours, clock, cools=None, final_c=None):
    """A pump that keeps its band, with a binary for each period's mode unless `cools` sets it."""
    now, rated, net = pump.initial_c, pump.power_kw * hours, []
    for t, (outdoor, limits) in enumerate(zip(outdoor_c, band(pump, clock, hours), strict=True)):
        heat, cool, mode = milp.addVariable(), milp.addVariable(), milp.addBinary()
        milp.addConstr(heat <= rated * (1 - mode))
        milp.addConstr(cool <= rated * mode)
        if cools is not None:
            milp.addConstr(mode == float(cools[t]))
        before, now = now, milp.addVariable(lb=limits[0], ub=limits[1])
        milp.addConstr(now == _next_room_c(pump, outdoor, hours, before, heat, cool))
        net.append(heat + cool)
    if final_c is not None:
        milp.addConstr(now <= final_c if cools[-1] else now >= final_c)
    return 0.0, net


def reachable_c(pump, outdoor_c, hours, clock, cools, aim):
    """The last temperature nearest to `aim`, or beyond it, that the band and the modes allow."""
    milp = highspy.Highs()
    milp.silent()
    two_way_pump(milp, pump, outdoor_c, hours, clock, cools)
    last = milp.getVariables()[-1]
    milp.minimize(last) if cools[-1] else milp.maximize(last)
    return max(milp.val(last), aim) + 1e-7 if cools[-1] else min(milp.val(last), aim) - 1e-7


def _next_room_c(pump, outdoor, hours, now, heat, cool):
    (heating,), (cooling,) = (pump_surroundings(pump, [outdoor], hours, c)[1] for c in (0, 1))
    moved = heat * heating[2] + cool * cooling[2]
    return next_c(pump, pump.capacity_kwh_k, (*heating[:2], 1), hours, now, moved)


def assert_heat_obeyed(site, day, clock=None):
    """One home's temperatures in schedules.csv follow from its heaters' electricity."""
    hours = site.period_hours
    if clock is None:
        clock = [time.hour + time.minute / 60 for time in day["timestamp"]]
    if pump := site.device("heat_pump"):
        kwh, cooling = np.array([day["heat_pump_kwh"], day["heat_pump_cooling_kwh"]])
        assert ((cooling == 0) | (cooling == kwh)).all()
        pairs = zip(pump.outdoor_c, cooling > 0, strict=True)
        rows = [pump_surroundings(pump.settings, [c], hours, cools)[1][0] for c, cools in pairs]
        capacity = pump.settings.capacity_kwh_k
        _assert_store(pump.settings, capacity, rows, hours, clock, day, "heat_pump", "room")
    if tank := site.device("water_heater"):
        short, tank_c = np.array([day["hot_water_short_kwh"], day["tank_c"]])
        assert tank_c.min() >= tank.settings.mains_c
        assert (tank_c[short > 0] == tank.settings.mains_c).all()
        capacity, rows = tank_surroundings(tank.settings, tank.hot_water_kwh - short)
        _assert_store(tank.settings, capacity, rows, hours, clock, day, "water_heater", "tank")


def _assert_store(store, capacity, rows, hours, clock, day, heater, name):
    now = store.initial_c
    names = f"{heater}_kwh", f"{name}_c", f"{name}_outside_kh", f"{name}_too_warm_kh"
    series = rows, band(store, clock, hours), *(day[each] for each in names)
    for row, (low, high), kwh, reported, outside, too_warm in zip(*series, strict=True):
        now = next_c(store, capacity, row, hours, now, kwh)
        assert -1e-6 <= kwh <= store.power_kw * hours + 1e-6
        assert kwh < 1e-5 or kwh > store.min_power_kw * hours - 1e-5
        assert abs(now - reported) < 1e-4
        assert abs(max(low - now, now - high, 0) * hours - outside) < 1e-4
        assert abs(max(now - high, 0) * hours - too_warm) < 1e-4
