"""Cars and appliances written out literally, to check the product against.

Each function takes plain numbers, adds a device to a highspy model, and returns its cost and its
net load in each period. None shares logic with the product.
"""

import math

import highspy

from literal_heat import assert_heat_obeyed


def _exact_milp():
    milp = highspy.Highs()
    for name, value in {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-7}.items():
        milp.setOptionValue(name, value)
    return milp


def optimum(site, *devices):
    """The least cost of the site's load, PV and prices with these devices: each takes the model."""
    milp = _exact_milp()
    added = [device(milp) for device in devices]
    cost = sum((own for own, _ in added), milp.expr())
    for t, load in enumerate(site.load_kwh):
        bought, sold, buying = milp.addVariable(), milp.addVariable(), milp.addBinary()
        milp.addConstr(bought <= site.import_kwh * buying)
        milp.addConstr(sold <= site.export_kwh * (1 - buying))
        pv = milp.addVariable(ub=site.pv_kwh[t])
        milp.addConstr(bought - sold + pv - sum(net[t] for _, net in added) == load)
        cost = cost + bought * site.buy_eur_kwh[t] - sold * site.sell_eur_kwh[t]
    milp.minimize(cost)
    return milp.getObjectiveValue() if milp.getModelStatus().name == "kOptimal" else None


def plugged_hours(session, hours, periods):
    arrival, departure, _ = session
    return [
        max(min(departure, (t + 1) * hours) - max(arrival, t * hours), 0) for t in range(periods)
    ]


def car(milp, charger, sessions, hours, periods, lacks=None):
    """One car. With vehicle-to-grid, it must come with at least its floor.

    It leaves with all that its charger can give. If `lacks` is a list, it may leave with less, and
    what it lacks in each session is appended.
    """
    cost, net = 0.0, [0.0] * periods
    stays = [plugged_hours(session, hours, periods) for session in sessions]
    for session, plugged in zip(sessions, stays, strict=True):
        due = session[2] * sum(plugged) / (session[1] - session[0])
        soc = start = charger.capacity_kwh - charger.efficiency * due
        stops = []
        for t in filter(plugged.__getitem__, range(periods)):
            flows, ons = [milp.addVariable(), milp.addVariable()], [milp.addBinary() for _ in "cd"]
            milp.addConstr(sum(stops, ons[0] + ons[1]) <= 1)
            stops.append(stop := milp.addBinary())
            for flow, on, at_least in zip(flows, ons, (ons[0] - stop, ons[1]), strict=True):
                milp.addConstr(flow <= charger.power_kw * plugged[t] * on)
                milp.addConstr(flow >= charger.min_power_kw * plugged[t] * at_least)
            if not charger.v2g or sum(bool(each[t]) for each in stays) > 1:
                milp.addConstr(ons[1] <= 0)
            soc = soc + flows[0] * charger.efficiency - flows[1] * (1 / charger.efficiency)
            milp.addConstr(soc <= charger.capacity_kwh)
            milp.addConstr(soc >= charger.capacity_kwh * stop)
            if charger.v2g:
                milp.addConstr(soc >= charger.min_soc_kwh)
            waited = max(t * hours - max(session[0], 0), 0)
            cost = cost + flows[0] * (charger.delay_eur_kwh_h * waited)
            cost = cost + flows[1] * charger.wear_eur_kwh
            net[t] = net[t] + flows[0] - flows[1]
        if any(plugged) and lacks is not None:
            lacks.append((charger.capacity_kwh - soc) * (1 / charger.efficiency))
        elif any(plugged):
            given = min(due, charger.power_kw * sum(plugged))
            milp.addConstr(soc >= start + charger.efficiency * given - 1e-9)
    return cost, net


def least_lack_kwh(charger, sessions_by_car, hours, spare_kwh):
    """The least that the cars lack together, if they take at most `spare_kwh` in each period."""
    milp, lacks = _exact_milp(), []
    nets = [car(milp, charger, own, hours, len(spare_kwh), lacks)[1] for own in sessions_by_car]
    for spare, *taken in zip(spare_kwh, *nets, strict=True):
        milp.addConstr(sum(taken, 0 * milp.addVariable()) <= spare)
    milp.minimize(sum(lacks, milp.expr()))
    return milp.getObjectiveValue()


def appliance(milp, powers_kw, step_minutes, window_minutes, hours, periods):
    """One run, minute by minute, that starts with a period if it can, or else with its window."""
    by_minute = [kw / 60 for kw in powers_kw for _ in range(step_minutes)]
    period, cost, net, starts = round(60 * hours), 0.0, [0.0] * periods, []
    opens, closes = window_minutes
    possible = [
        m for m in range(0, periods * period, period) if opens <= m <= closes - len(by_minute)
    ]
    possible = possible or [opens]
    for minute in possible:
        starts.append(start := milp.addBinary())
        cost = cost + start * (1e-4 * sum(by_minute) * (minute - possible[0]) / 60)
        for since, kwh in enumerate(by_minute):
            net[(minute + since) // period] = net[(minute + since) // period] + start * kwh
    milp.addConstr(sum(starts, milp.expr()) == 1)
    return cost, net


def assert_obeyed(site, day, tolerance=1e-4):
    """One home's rows of schedules.csv follow from its devices' rules, with no jump in a state."""
    hours = site.period_hours
    used = [name for name in ("ev", "heat_pump", "water_heater", "appliances") if site.device(name)]
    taken = day["load_kwh"] - day["pv_kwh"] + day["charge_kwh"] - day["discharge_kwh"]
    assert (taken + sum(day[f"{name}_kwh"] for name in used) - day["net_kwh"]).abs().max() < 1e-6
    assert_heat_obeyed(site, day)
    if ev := site.device("ev"):
        kwh, charger = day["ev_kwh"].tolist(), ev.settings
        stays = [plugged_hours(session, hours, len(kwh)) for session in ev.sessions]
        for t, own in enumerate(kwh):
            assert abs(own) <= charger.power_kw * sum(stay[t] for stay in stays) + tolerance
        gained = sum(own if own > 0 else own / charger.efficiency**2 for own in kwh)
        due = sum(session.energy_kwh for session in ev.sessions)
        unexplained = gained + day["ev_short_kwh"].sum() - due
        is_hidden = charger.v2g and ev.car_count > 1  # the total hides one car feeding another
        assert -tolerance < unexplained < (math.inf if is_hidden else tolerance)
    if appliances := site.device("appliances"):
        due = sum(sum(job.energies_kwh) for job in appliances.jobs)
        assert abs(day["appliances_kwh"].sum() - due) < tolerance
