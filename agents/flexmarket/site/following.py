"""Carry out a plan that was made on a forecast, on the true data.

Each device follows the plan as far as it can, and the forecast error shows at the meter. Devices
deviate only in the periods in which a limit forces them to, and only as far as it does.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexmarket.devices.device import Columns, Detail, Device, PhysicsError
from flexmarket.optimisation.program import Program
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.formulation import add_site
from flexmarket.site.home import Site
from flexmarket.site.planner import plan
from flexmarket.site.schedule import Schedule, replay, replayed
from flexmarket.site.trajectory import Trajectory

_DEVIATION_FACTOR = 1e3
"""The least penalty on a kWh of deviation from the plan, as a multiple of the site's prices."""


def followed(site: Site, planned: Schedule) -> Schedule | None:
    """Return what the true `site` does under the plan, or None if that would break a limit."""
    return replayed(site, _setpoints(site, planned))


def improvised(site: Site, planned: Schedule, solver: SolverSettings) -> Schedule:
    """Return what the true `site` does under a plan that it cannot follow in every period.

    The home does not know the truth in advance. So it follows the plan up to a period that would
    break a limit, deviates as little as possible in that period, and goes back to the plan. Only if
    that leaves it unable to keep its limits does it plan all periods together.
    """
    wanted = _unhindered(site, planned)
    found = _period_by_period(site, wanted, solver) or _nearest(site, wanted, solver)
    return found or plan(site, None, solver).schedule  # which names the limit that cannot be kept


def _setpoints(site: Site, planned: Schedule) -> dict[str, Columns]:
    """Return the setpoints with which each controlled device follows its part of the plan."""
    return {d.name: d.follow(planned.runs[d.name]) for d in site.devices if not d.uncontrolled}


def _unhindered(site: Site, planned: Schedule) -> Schedule:
    """Return `planned` with the runs that the devices would follow if the home had no limits."""
    runs, setpoints = dict(planned.runs), _setpoints(site, planned)
    for device in (d for d in site.devices if d.name in setpoints):
        with suppress(PhysicsError):
            runs[device.name] = device.replay(setpoints[device.name])
    return replace(planned, runs=runs)


def _period_by_period(site: Site, wanted: Schedule, solver: SolverSettings) -> Schedule | None:
    """Follow `wanted`, and solve each period in which that fails; None if one has no solution."""
    now, count = Trajectory(site), site.periods
    done: dict[str, Columns] = {name: {} for name in wanted.runs}
    while count:
        truth = now.passing(count)
        due = _catching_up(truth, wanted, now.period, done)
        try:
            step: Schedule | None = replay(truth, _setpoints(truth, due), trim=True)
        except PhysicsError as error:
            if count > 1:
                count = max(error.period, 1) if error.period < count else count - 1
                continue
            step = _nearest(truth, _unhindered(truth, due), solver)
        if step is None:
            return None
        for name, run in step.runs.items():
            done[name] = {k: np.append(done[name].get(k, []), v) for k, v in run.columns.items()}
        now, count = now.after(step), site.periods - now.period - count
    return replayed(site, done)


def _catching_up(site: Site, wanted: Schedule, first: int, done: Mapping[str, Columns]) -> Schedule:
    """Return the part of `wanted` for `site`, which starts at `first`, given what was `done`."""
    part = wanted[first : first + site.periods]
    runs = dict(part.runs)
    for device in site.devices if first else ():
        planned, own = wanted.runs[device.name].columns, done[device.name]
        behind = {name: planned[name][:first] - own[name] for name in own if name in planned}
        runs[device.name] = device.catching_up(runs[device.name], behind)
    return replace(part, runs=runs)


def _nearest(site: Site, wanted: Schedule, solver: SolverSettings) -> Schedule | None:
    """Solve for the schedule in which the devices' net loads are nearest to those `wanted`."""
    program = Program()
    model = add_site(program, site, Detail(np.ones(site.periods, dtype=bool)))
    for device in site.devices:
        own = program.part(device.name)
        above, below = (own.variables(side, site.periods) for side in ("above", "below"))
        net = model.devices[device.name].net_kwh
        own.equal("deviation", above - below + wanted.runs[device.name].net_kwh, net)
        penalty_eur_kwh = _DEVIATION_FACTOR * site.price_level_eur_kwh * _reluctance(device)
        own.minimise((above + below) * penalty_eur_kwh)
    settings = solver.model_copy(update={"name": "highs"})
    return model.schedule(solve(program, settings, small=True, unit=site.money_unit_eur))


def _reluctance(device: Device) -> float:
    """Return a device's weight of deviating: PV gives way first, then storage, cars and comfort."""
    return 1.0 if np.any(device.supply_kwh) else 2.0 ** (1 + device.service_rank)
