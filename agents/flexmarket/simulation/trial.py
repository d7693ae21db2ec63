"""Try a scenario's plug-in devices in a few homes, so that `flexmarket check` finds faults."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.disclosure import disclosed
from flexmarket.roles.hems.household import Solving
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.factories import aggregator_config, households_of
from flexmarket.site.signal import BASELINE_EUR, Signal

_HOMES_FOR_A_DEVICE = 3
_SESSIONS = 2


def try_plugins(scenario: Scenario) -> None:
    """Plan and carry out the first sessions in a few homes. Raise InputError for a plug-in's fault.

    If the scenario has buyers, each home also answers a random price signal and its opposite.
    """
    settings, rng = scenario.settings, np.random.default_rng(scenario.seed)
    solver = SolverSettings(name="highs", time_limit_s=settings.solver.time_limit_s)
    households, tried = households_of(scenario, solver, rng), []
    for kind in (kind for kind in settings.kinds if kind.source):
        owners = {
            (repr(d.settings), d.uncontrolled): h
            for h in households[::-1]
            if (d := h.site.device(kind.name))
        }
        tried += list(owners.values())[-_HOMES_FOR_A_DEVICE:]
    for home in dict.fromkeys(tried):
        for each in aggregator_config(scenario).session_windows[:_SESSIONS]:
            session = _solve_here(home.open(each.window, BASELINE_EUR))
            if settings.algorithm.name == "central":
                disclosed(session.expected)
            site = session.expected
            prices = rng.normal(0, 3 * site.price_level_eur_kwh, site.periods)
            for sign in (1, -1) if scenario.buyers else ():
                signal = replace(
                    Signal.none(site.periods, max_nodes=1), lambda_eur_kwh=sign * prices
                )
                _solve_here(home.respond(session, signal, f"trial{sign}"))
            _solve_here(home.live_until(each.window.start + each.passed))
        if home.real.period == home.site.periods:
            for device in home.site.devices:
                device.warnings(home.site.name, home.history.columns)


def _solve_here(steps: Solving[Any]) -> Any:
    """Run a household's generator to its end, doing each solver job in this process."""
    result = None
    try:
        while True:
            result = steps.send(result).function()
    except StopIteration as done:
        return done.value
