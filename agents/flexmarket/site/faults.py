"""Detect false bounds and replays that contradict the MILP, and name the plug-in at fault."""

import numpy as np

from flexmarket.devices.device import TOLERANCE_KWH, Detail, PhysicsError
from flexmarket.devices.plugin import fault
from flexmarket.errors import FlexmarketError
from flexmarket.optimisation.program import Expression, Program, Solution
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.formulation import SiteModel
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule
from flexmarket.site.signal import Signal

_METER_STEP_KWH = 1e-3
"""A plug-in's replayed net load may differ from its modelled one by this much in a period."""
_TIE_BREAK_EUR = 0.01
"""A plug-in's model may overstate a plan's cost by this much, as a term that breaks ties does."""


def verified_bound(
    site: Site,
    signal: Signal,
    schedule: Schedule,
    bound_eur: float,
    solved: tuple[SiteModel, Solution] | None = None,
) -> float | None:
    """Check a lower bound on cost + Σ λ·net against the value of a replayed schedule.

    Args:
        site: The home.
        signal: The price-only signal for which the bound was found.
        schedule: Any feasible schedule of the home.
        bound_eur: The bound.
        solved: The model and solution that gave both the bound and the schedule, if one did.

    Returns:
        The bound, less any excess due to rounding: the value of TOLERANCE_KWH in each period.
        None, for no proof, if the site has a plug-in and the excess is at most a cent.

    Raises:
        InputError: The excess is larger, and a plug-in is at fault.
        FlexmarketError: The excess is larger, and the solver is at fault.
    """
    if (excess_eur := bound_eur - (value_eur := signal.priced_eur(schedule))) <= 0:
        return bound_eur
    prices_eur_kwh = site.price_level_eur_kwh + np.abs(signal.lambda_eur_kwh)
    if excess_eur <= TOLERANCE_KWH * schedule.rounding_scale * prices_eur_kwh.sum():
        return value_eur
    if site.plugins and excess_eur <= _TIE_BREAK_EUR:
        return None
    cause = f"a plan of site {site.name!r} costs EUR {excess_eur:.3g} less than the proven minimum"
    if solved:
        check_replays(*solved, is_too_cheap=True)
    elif site.plugins:
        others = "".join(f", here or in {each.source}" for each in site.plugins[1:])
        raise fault(type(site.plugins[0]), "replay", f"{cause} under add_to{others}")
    raise FlexmarketError(f"{cause}, so the solver's bound is false; try the other solver")


def check_replays(model: SiteModel, solution: Solution, is_too_cheap: bool = False) -> None:
    """Raise InputError if a plug-in's `replay` contradicts its `add_to` at this solution.

    Args:
        model: The site's model.
        solution: A solution of that model, at the finest detail unless `is_too_cheap`.
        is_too_cheap: Whether the replayed plan refutes the solver's bound. Then a lower cost, or
            any difference in net load beyond rounding, is a fault too.
    """
    site, nothing = model.site, Expression.of(np.zeros(model.site.periods))
    for device in site.plugins:
        own, cause = model.devices[device.name], ""
        try:
            run = device.replay(own.setpoints(solution))
        except PhysicsError as error:
            cause = f"rejects a plan that add_to allows ({error})"
        else:
            off_kwh = np.abs(run.net_kwh - solution.value(nothing + own.net_kwh))
            saved_eur = solution.value(nothing + own.cost_eur - run.energy_eur - run.ageing_eur)
            if off_kwh.max() > (TOLERANCE_KWH if is_too_cheap else _METER_STEP_KWH):
                period = int(off_kwh.argmax()) + 1
                cause = f"net_kwh is {off_kwh.max():.6g} kWh off add_to's in period {period}"
            elif is_too_cheap and saved_eur.sum() > TOLERANCE_KWH * site.price_level_eur_kwh:
                cause = f"costs EUR {saved_eur.sum():.6g} less than the cost_eur of add_to"
        if cause:
            raise fault(type(device), "replay", f"{cause}, at site {site.name!r}")


def check_plugin_models(site: Site, solver: SolverSettings) -> None:
    """Raise InputError if a plug-in's own constraints, without the home's, have no solution."""
    for device in site.plugins:
        program = Program()
        program.variables("unused", 1)  # a solver needs a variable, and the device may add none
        device.add_to(program.checked(), Detail(np.ones(site.periods, dtype=bool)))
        if solve(program, solver).status == "infeasible":
            cause = (
                f"no plan of {site.periods} periods meets its constraints, at site {site.name!r}"
            )
            raise fault(type(device), "add_to", cause)
