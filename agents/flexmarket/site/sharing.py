"""Share a small grid connection among a home's devices, so that only physics causes a shortfall.

A site first serves its devices one after the other, which needs no solver. If that leaves one of
them short, a MILP plans them all together for the least shortfall: a heater may heat ahead, and the
battery may help the car. The service of that plan becomes the limits of every plan of the site.
"""

import numpy as np

from flexmarket.devices.device import Detail, Weight
from flexmarket.optimisation.program import Precision, Program
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.formulation import add_site
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule, replayed

_PRECISION = Precision(gap=1e-4 * Weight.CHARGING, nodes=300, later_gap=0.25 * Weight.CHARGING)
"""The search ends within 0.0001 kWh of the least loss of charging or, if it is hard, 0.25 kWh."""


def shared(site: Site) -> Site:
    """Return the site with limits that its devices can keep together with the least shortfall."""
    if site.is_shared:
        return site
    controlled = [d for d in site.devices if not d.uncontrolled and not np.any(d.supply_kwh)]
    if len(controlled) < 2 or not any(device.is_rationed for device in controlled):
        return site
    best = _least_shortfall(site)
    return site.allotted({} if best is None else {k: r.net_kwh for k, r in best.runs.items()})


def _least_shortfall(site: Site) -> Schedule | None:
    """Solve for the schedule with the least weighted shortfall; None if the site has no schedule.

    The battery's binaries are added only if the solution without them fails its replay.
    """
    for is_exact in (False, True):
        program = Program()
        model = add_site(program, site, Detail(np.full(site.periods, is_exact), 0.0), elastic=True)
        solution = solve(program, SolverSettings(name="highs"), _PRECISION, small=True)
        if solution.values is None:
            break
        setpoints = {name: each.setpoints(solution) for name, each in model.devices.items()}
        if schedule := replayed(site.untargeted(), setpoints):
            return schedule
    return None
