"""Answer price signals quickly from a site's LP relaxation, warm-started from the last basis."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.devices.device import Detail
from flexmarket.optimisation.highs import WarmLp
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.formulation import SiteModel
from flexmarket.site.home import Site
from flexmarket.site.planner import Answer, estimate, first_detail, plan, site_program
from flexmarket.site.signal import Signal

_HEADROOM = 1.25
"""The LP is built for this multiple of the price spread, so that later signals can reuse it."""


class Relaxation:
    """The LP relaxation of one site in one session.

    Unpickling it in a solver process returns that process's cached copy, which keeps its basis.
    """

    def __init__(self, site: Site, solver: SolverSettings, token: int | None = None) -> None:
        self.site, self.solver = site, solver
        self.token = token or uuid.uuid4().int
        self._spread_eur_kwh = -1.0
        self._loaded: tuple[SiteModel, WarmLp] | None = None

    def __reduce__(self) -> tuple[Callable[..., "Relaxation"], tuple[object, ...]]:
        return _resident, (self.site, self.solver, self.token)

    def answer(self, signal: Signal) -> Answer:
        """Answer a price-only signal from the LP, or from the MILP if the LP gives no plan."""
        model, lp = self._covering(first_detail(self.site, signal).spread_eur_kwh)
        net, cost = model.net_kwh, lp.matrix.cost.copy()
        np.add.at(cost, net.columns, net.coefficients * signal.lambda_eur_kwh[:, None])
        return estimate(model, signal, lp, cost) or plan(self.site, signal, self.solver)

    def good_plan(self, signal: Signal) -> Answer:
        """Answer a price-only signal within `later_tolerance_eur`, from the LP if that will do."""
        answer = self.answer(replace(signal, max_nodes=0))
        bound_eur = -np.inf if answer.bound_eur is None else answer.bound_eur
        if signal.priced_eur(answer.schedule) - bound_eur <= signal.later_tolerance_eur:
            return answer
        return plan(self.site, replace(signal, max_nodes=1), self.solver)

    def _covering(self, spread_eur_kwh: float) -> tuple[SiteModel, WarmLp]:
        """Return the site's model and LP, rebuilt if the price spread has outgrown them."""
        if self._loaded is None or spread_eur_kwh > self._spread_eur_kwh:
            self._spread_eur_kwh, periods = _HEADROOM * spread_eur_kwh, self.site.periods
            detail = Detail(np.zeros(periods, dtype=bool), self._spread_eur_kwh)
            model, program = site_program(self.site, Signal.none(periods), detail)
            self._loaded = model, WarmLp(program.matrix(), self.site.money_unit_eur)
        return self._loaded


@dataclass(frozen=True)
class Estimate:
    """A solver job that answers a price-only signal from a site's LP relaxation.

    Unless the signal's `max_nodes` is 0, branching follows if the answer's gap is too wide.
    """

    relaxation: Relaxation
    signal: Signal

    @property
    def owner(self) -> str:
        """The site's name. Jobs of one owner should run in the process that caches its LP."""
        return self.relaxation.site.name

    def __call__(self) -> Answer:
        if self.signal.max_nodes == 0:
            return self.relaxation.answer(self.signal)
        return self.relaxation.good_plan(self.signal)


_residents: dict[str, Relaxation] = {}


def _resident(site: Site, solver: SolverSettings, token: int) -> Relaxation:
    """Return this process's cached relaxation of the site, or a new one if `token` differs."""
    if site.name not in _residents or _residents[site.name].token != token:
        _residents[site.name] = Relaxation(site, solver, token)
    return _residents[site.name]
