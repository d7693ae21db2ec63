"""Heat pumps and water heaters written out literally, in the manner of `literal_devices`."""

import math


def pump_surroundings(pump, outdoor_c, hours, cools):
    """The capacity, and (ambient, other heat, COP) for each period."""
    rows = []
    for outdoor in outdoor_c:
        if cools:
            cop = 0.25 * (pump.cold_c + 273.15) / (outdoor - pump.cold_c)
        else:
            cop = 0.4 * (pump.supply_c + 273.15) / (pump.supply_c - outdoor)
        rows.append((outdoor, pump.gains_kw * hours, min(max(cop, 1), 8) * (-1 if cools else 1)))
    return pump.capacity_kwh_k, rows


def tank_surroundings(tank, hot_water_kwh):
    return tank.volume_l * 0.001163, [(tank.room_c, -kwh, tank.cop) for kwh in hot_water_kwh]


def next_c(store, capacity, row, hours, now_c, electricity):
    ambient, other, cop = row
    a = math.exp(-hours * store.loss_kw_k / capacity)
    heat = electricity * cop + other
    return now_c * a + (heat * (1 / (store.loss_kw_k * hours)) + ambient) * (1 - a)


def heat_store(milp, store, capacity, rows, hours):
    cools, rated = rows[0][2] < 0, store.power_kw * hours
    now = idle = busy = store.initial_c
    net, ons = [], []
    for t, row in enumerate(rows):
        off, full = (next_c(store, capacity, row, hours, busy, kwh) for kwh in (0, rated))
        busy = min(off, max(full, store.min_c)) if cools else max(off, min(full, store.max_c))
        idle = next_c(store, capacity, row, hours, idle, 0)
        floor, ceiling = store.min_c, store.max_c
        if t == len(rows) - 1:
            held = min(max(store.initial_c, floor), ceiling)
            floor, ceiling = (floor, held) if cools else (held, ceiling)
        low, high = min(floor, idle if cools else busy), max(ceiling, busy if cools else idle)
        net.append(electricity := milp.addVariable(ub=rated))
        before, now = now, milp.addVariable(lb=low - 1e-8, ub=high + 1e-8)
        milp.addConstr(now == next_c(store, capacity, row, hours, before, electricity))
        ons.append(on := milp.addBinary())
        milp.addConstr(electricity <= rated * on)
        milp.addConstr(electricity >= store.min_power_kw * hours * on)
        for earlier in range(max(t + 1 - math.ceil(store.min_run_hours / hours), 0), t):
            milp.addConstr(on >= ons[earlier] - (ons[earlier - 1] if earlier else 0))
    return 0.0, net


def assert_heat_obeyed(site, day):
    """One home's temperatures in schedules.csv follow from its heaters' electricity."""
    hours = site.period_hours
    if pump := site.device("heat_pump"):
        pairs = zip(pump.outdoor_c, pump.cools, strict=True)
        rows = [pump_surroundings(pump.settings, [c], hours, cools)[1][0] for c, cools in pairs]
        _assert_store(
            pump.settings, pump.settings.capacity_kwh_k, rows, hours, day, "heat_pump", "room"
        )
    if tank := site.device("water_heater"):
        capacity, rows = tank_surroundings(tank.settings, tank.hot_water_kwh)
        _assert_store(tank.settings, capacity, rows, hours, day, "water_heater", "tank")


def _assert_store(store, capacity, rows, hours, day, heater, name):
    now = store.initial_c
    columns = day[f"{heater}_kwh"], day[f"{name}_c"], day[f"{name}_outside_kh"]
    for row, kwh, reported, outside in zip(rows, *columns, strict=True):
        now = next_c(store, capacity, row, hours, now, kwh)
        assert -1e-6 <= kwh <= store.power_kw * hours + 1e-6
        assert kwh < 1e-5 or kwh > store.min_power_kw * hours - 1e-5
        assert abs(now - reported) < 1e-4
        assert abs(max(store.min_c - now, now - store.max_c, 0) * hours - outside) < 1e-4
