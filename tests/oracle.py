"""The site model written out literally, to check the product against.

It reads a site's data and shares no logic with the product: plain loops, a binary for every
choice, one variable per ageing segment and direction, and no cuts.
"""

import highspy

FLOWS = ("charge_kwh", "discharge_kwh", "pv_kwh", "soc_kwh")


def inverter_points(battery, hours):
    """(AC energy, energy stored by charging it, energy drawn by discharging it) at each point."""
    points = [(0.0, 0.0, 0.0)]
    for share, inverter in battery.inverter_curve:
        ac = share * battery.power_kw * hours
        points.append((ac, ac * inverter * battery.efficiency, ac / inverter / battery.efficiency))
    return points


def segment_costs(battery):
    def stress(depth):
        return battery.stress_factor * depth**battery.stress_exponent

    count = battery.ageing_segments
    scale = battery.investment_eur / battery.capacity_kwh * count
    return [scale * (stress(j / count) - stress((j - 1) / count)) for j in range(1, count + 1)]


def calendar_cost(battery, hours, before, after):
    mean_share = (before + after) * (0.5 / battery.capacity_kwh)
    pace = battery.calendar_base + battery.calendar_soc * mean_share
    return pace * (battery.investment_eur / battery.lifetime_hours * hours)


def start_and_target(site):
    """The first state of charge, the energy in each segment then, and the least last one."""
    storage = site.device("battery")
    soc, segments = storage.start.soc_kwh, list(storage.start.segments_kwh)
    return soc, segments, min(storage.target_kwh, 0.99 * site.battery.capacity_kwh)


def replay_cost(site, net_kwh, charge_kwh, discharge_kwh, pv_kwh, soc_kwh, tolerance=1e-5):
    """Assert that the schedule obeys the physics, and return its cost in EUR."""
    cost, available_kwh = 0.0, site.pv_kwh
    rows = zip(site.load_kwh, net_kwh, charge_kwh, discharge_kwh, pv_kwh, strict=True)
    for t, (load, net, charge, discharge, pv) in enumerate(rows):
        where = f"{site.name}, period {t}"
        assert -tolerance <= pv <= available_kwh[t] + tolerance, f"PV: {where}"
        assert abs(net + discharge + pv - charge - load) <= tolerance, f"balance: {where}"
        assert net <= site.import_kw * site.period_hours + tolerance, f"import: {where}"
        assert -net <= site.export_kw * site.period_hours + tolerance, f"export: {where}"
        cost += max(net, 0) * site.buy_eur_kwh[t] - max(-net, 0) * site.sell_eur_kwh[t]
        cost += (available_kwh[t] - pv) * site.curtailment_eur_kwh
        if site.battery is not None:
            _assert_rules(site, net, charge, discharge, pv, tolerance, where)
    for periods, paid_kw in billed_months(site):
        highest_kw = max(net_kwh[t] for t in periods) / site.period_hours
        cost += max(highest_kw - paid_kw, 0) * site.peak.eur_kw_month
    if site.battery is None:
        assert all(value == 0 for value in [*charge_kwh, *discharge_kwh, *soc_kwh]), "no battery"
        return cost
    return cost + _battery_cost(site, charge_kwh, discharge_kwh, soc_kwh, tolerance)


def _assert_rules(site, net, charge, discharge, pv, tolerance, where):
    battery, hours = site.battery, site.period_hours
    if not battery.grid_charging:
        assert charge <= pv + tolerance, f"grid charging: {where}"
    if not battery.grid_export:
        assert discharge <= tolerance or net >= -tolerance, f"grid export: {where}"
    if battery.charge_kw is not None:
        assert charge <= battery.charge_kw * hours + tolerance, f"charge_kw: {where}"
    if battery.hybrid_kw is not None:
        assert pv + discharge - charge <= battery.hybrid_kw * hours + tolerance, f"hybrid: {where}"


def billed_months(site):
    """For each month of a peak charge: its periods, and the power that is paid for anyway."""
    months = [] if site.peak is None else list(site.peak.months)
    for month in sorted(set(months)):
        reached_kw = site.peak.reached_kw if month == months[0] else 0
        periods = [t for t, own in enumerate(months) if own == month]
        yield periods, max(site.peak.least_kw, reached_kw)


def schedule_cost(site, schedule, tolerance=1e-5):
    """`replay_cost` of a schedule."""
    flows = (list(schedule.columns.get(name, [0] * site.periods)) for name in FLOWS)
    return replay_cost(site, list(schedule.net_kwh), *flows, tolerance)


def _battery_cost(site, charge_kwh, discharge_kwh, soc_kwh, tolerance):
    battery, hours = site.battery, site.period_hours
    points, costs = inverter_points(battery, hours), segment_costs(battery)
    taper = hours / (hours + battery.taper_hours)
    soc, segments, target = start_and_target(site)
    cost = 0.0
    rows = zip(charge_kwh, discharge_kwh, soc_kwh, strict=True)
    for t, (charge, discharge, reported) in enumerate(rows):
        where = f"{site.name}, period {t}"
        assert abs(min(charge, discharge)) <= tolerance, f"one direction: {where}"
        assert max(charge, discharge) <= battery.power_kw * hours + tolerance, f"power: {where}"
        assert charge <= (battery.capacity_kwh - soc) * taper + tolerance, f"taper: {where}"
        assert discharge <= (soc - battery.min_soc_kwh) * taper + tolerance, f"taper: {where}"
        stored, drawn = _along(points, charge, 1), _along(points, discharge, 2)
        before, soc = soc, soc + stored - drawn
        assert battery.min_soc_kwh - tolerance <= soc, f"empty: {where}"
        assert soc <= battery.capacity_kwh + tolerance, f"full: {where}"
        assert abs(soc - reported) <= tolerance, f"state of charge: {where}"
        _fill(segments, stored, battery)
        for j, price in enumerate(costs):
            taken = min(drawn, segments[j])
            segments[j] -= taken
            drawn -= taken
            cost += taken * price
        cost += calendar_cost(battery, hours, before, soc)
    assert soc >= target - tolerance, f"final state of charge: {site.name}"
    return cost


def _along(points, ac, side):
    k = 1
    while k < len(points) - 1 and ac > points[k][0]:
        k += 1
    low, high = points[k - 1], points[k]
    return low[side] + (high[side] - low[side]) * (ac - low[0]) / (high[0] - low[0])


def _fill(segments, energy, battery):
    for j in range(len(segments)):
        added = min(energy, battery.capacity_kwh / len(segments) - segments[j])
        segments[j] += added
        energy -= added


def optimum(site, lambda_eur_kwh=None, min_net_kwh=None, max_net_kwh=None):
    """The least cost + Σ λ·net within the given net loads, or None if nothing is feasible."""
    milp = highspy.Highs()
    options = {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-7}
    for name, value in (options | {"mip_feasibility_tolerance": 1e-8}).items():
        milp.setOptionValue(name, value)
    cost, nets = add_site(milp, site)
    for t, net in enumerate(nets):
        if lambda_eur_kwh is not None:
            cost = cost + net * lambda_eur_kwh[t]
        if min_net_kwh is not None:
            milp.addConstr(net >= min_net_kwh[t])
        if max_net_kwh is not None:
            milp.addConstr(net <= max_net_kwh[t])
    milp.minimize(cost)
    if milp.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return None
    assert milp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return milp.getObjectiveValue()


def add_site(milp, site, buy_or_sell=True, setpoints=None, curve=None):
    """Its cost, and its net load in each period.

    `setpoints` gets each period's PV and battery. `curve` writes the inverter in another form.
    """
    periods = range(len(site.load_kwh))
    idle = (0.0, [0.0] * len(periods))
    flows = []
    cost, battery_net = _add_battery(milp, site, curve or _sos2, flows) if site.battery else idle
    most_bought, most_sold = (kw * site.period_hours for kw in (site.import_kw, site.export_kw))
    nets = []
    for t in periods:
        bought, sold = milp.addVariable(ub=most_bought), milp.addVariable(ub=most_sold)
        pv = milp.addVariable(ub=site.pv_kwh[t])
        if buy_or_sell:
            buying = milp.addBinary()
            milp.addConstr(bought <= most_bought * buying)
            milp.addConstr(sold <= most_sold * (1 - buying))
        milp.addConstr(bought - sold + pv - battery_net[t] == site.load_kwh[t])
        cost = cost + bought * site.buy_eur_kwh[t] - sold * site.sell_eur_kwh[t]
        cost = cost - (pv - site.pv_kwh[t]) * site.curtailment_eur_kwh
        nets.append(bought - sold)
        if setpoints is not None:
            setpoints.append((pv, battery_net[t]))
        if site.battery:
            _add_rules(milp, site, *flows[t], pv, sold)
    for own, paid_kw in billed_months(site):
        billed_kw = milp.addVariable(lb=paid_kw)
        for t in own:
            milp.addConstr(nets[t] <= billed_kw * site.period_hours)
        cost = cost + (billed_kw - paid_kw) * site.peak.eur_kw_month
    return cost, nets


def _add_rules(milp, site, charge, discharge, pv, sold):
    """One period's rules on where the battery's energy may come from and go."""
    battery, hours = site.battery, site.period_hours
    if not battery.grid_charging:
        milp.addConstr(charge <= pv)
    if not battery.grid_export:
        exporting = milp.addBinary()
        milp.addConstr(sold <= site.export_kw * hours * exporting)
        milp.addConstr(discharge <= battery.power_kw * hours * (1 - exporting))
    if battery.charge_kw is not None:
        milp.addConstr(charge <= battery.charge_kw * hours)
    if battery.hybrid_kw is not None:
        milp.addConstr(pv + discharge - charge <= battery.hybrid_kw * hours)


def _add_battery(milp, site, curve, flows):
    """Its ageing cost, and charge − discharge in each period. `flows` gets both of them."""
    battery, hours = site.battery, site.period_hours
    points, costs = inverter_points(battery, hours), segment_costs(battery)
    taper = hours / (hours + battery.taper_hours)
    soc, segments, target = start_and_target(site)
    cost, net = 0.0, []
    for _ in site.load_kwh:
        (charge, stored), (discharge, drawn) = curve(milp, points, 1), curve(milp, points, 2)
        charging = milp.addBinary()
        milp.addConstr(charge <= battery.power_kw * hours * charging)
        milp.addConstr(discharge <= battery.power_kw * hours * (1 - charging))
        milp.addConstr(charge <= (battery.capacity_kwh - soc) * taper)
        milp.addConstr(discharge <= (soc - battery.min_soc_kwh) * taper)
        fills, draws = ([milp.addVariable() for _ in costs] for _ in range(2))
        milp.addConstr(sum(fills) == stored)
        milp.addConstr(sum(draws) == drawn)
        for j, price in enumerate(costs):
            level = milp.addVariable(ub=battery.capacity_kwh / len(costs))
            milp.addConstr(level - fills[j] + draws[j] == segments[j])
            segments[j] = level
            cost = cost + draws[j] * price
        before, soc = soc, milp.addVariable(lb=battery.min_soc_kwh, ub=battery.capacity_kwh)
        milp.addConstr(soc - stored + drawn == before)
        cost = cost + calendar_cost(battery, hours, before, soc)
        net.append(charge - discharge)
        flows.append((charge, discharge))
    milp.addConstr(soc >= target)
    return cost, net


def _sos2(milp, points, side):
    """A point on the curve: a mix of two neighbouring points, with one binary per pair."""
    weights = [milp.addVariable() for _ in points]
    pairs = [milp.addBinary() for _ in points[1:]]
    milp.addConstr(sum(weights) == 1)
    milp.addConstr(sum(pairs, milp.expr()) == 1)
    for k, weight in enumerate(weights):
        milp.addConstr(weight <= sum(pairs[max(k - 1, 0) : k + 1]))
    mixed = list(zip(weights, points, strict=True))
    return sum(w * point[0] for w, point in mixed), sum(w * point[side] for w, point in mixed)
