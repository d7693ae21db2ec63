"""One home's MILP, for reading and for other solvers."""

from typing import Any

import numpy as np

from flexmarket.devices.device import Detail
from flexmarket.errors import InputError
from flexmarket.optimisation.cbc import to_pulp
from flexmarket.optimisation.program import Program
from flexmarket.readers.problems import did_you_mean
from flexmarket.scenario.scenario import Scenario
from flexmarket.site.formulation import add_site
from flexmarket.site.sharing import shared


def site_problem(scenario: Scenario, site: str | int = 0) -> Any:
    """Return a home's full MILP over the whole horizon, as a `pulp.LpProblem` with readable names.

    `scenario` comes from `load`, and `site` is a home's name or its place from 0. The optimum is
    the home's baseline cost in EUR. Raises InputError if the scenario has no such home.
    """
    homes = {key: home for place, home in enumerate(scenario.sites) for key in (place, home.name)}
    if site not in homes:
        hint = did_you_mean(str(site), (home.name for home in scenario.sites))
        raise InputError(f"{scenario.name}: has no site {site!r}{hint}")
    program = Program()
    add_site(program, shared(homes[site]), Detail(np.ones(homes[site].periods, dtype=bool)))
    return to_pulp(program.matrix(), "site")[0]
