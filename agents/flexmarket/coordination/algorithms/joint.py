"""The centralised MILP: ALFM and ALFO formulated over the models of all sites together."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.bound import CentralBound
from flexmarket.coordination.master.feasibility import PENALTY_FACTOR, shortfall_penalty
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.master.slack import breakpoints_kwh
from flexmarket.devices.device import Detail
from flexmarket.optimisation.program import Expression, Mask, Precision, Program, Solution
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.formulation import SiteModel, add_site
from flexmarket.site.home import Site
from flexmarket.site.planner import plan
from flexmarket.site.sharing import shared
from flexmarket.site.signal import Signal

_SOLVER_SHARE = 0.9
"""Share of the target gap that the MILP solver may leave. The rest is kept for rounding."""
_OFFSETS_KWH = 1e-3 * 1.3 ** np.arange(80)
"""Distances from the current shortfall to the points where tangents approximate the penalty."""
_CENTRINGS = 6
"""The most times that the penalty's tangents are moved to the latest shortfalls and re-solved."""


@dataclass(frozen=True, eq=False)
class JointAnswer:
    """The result of the centralised solve: each site's net load, if found, and the lower bound."""

    net_kwh: Array | None
    bound: CentralBound


class JointProblem:
    """The MILP over all sites. Picklable, so that a solver process can run `solve`.

    The program starts with few binaries. It gains them in the periods where a site's solution
    fails the replay through the device physics, and is then solved again.

    Args:
        search: Gives the coupling limits and the gaps to reach.
        sites: The models of the sites to optimise. Other sites stay at their baselines.
        time_limit_s: The time limit for all solves together.
    """

    def __init__(self, search: Search, sites: Mapping[str, Site], time_limit_s: float) -> None:
        rows, settings = search.matrix, search.settings
        self._rows, self._time_limit_s = rows, time_limit_s
        self._sites = {name: shared(site) for name, site in sites.items()}
        self._gap = _SOLVER_SHARE * settings.gap / (1 + settings.gap)
        self._gap_eur = _SOLVER_SHARE * settings.gap_eur
        self._details = {name: Detail(self._waste_pays(name)) for name in sites}
        self._baseline_eur: dict[str, float] = {}
        self._models: dict[str, SiteModel] = {}
        self._cap_eur_kwh = PENALTY_FACTOR * max(s.price_level_eur_kwh for s in sites.values())
        self._penalty = shortfall_penalty(rows, self._cap_eur_kwh, rows.wanted_kwh)

    def solve(self) -> JointAnswer:
        """Solve ALFM, and then ALFO if ALFM is proven infeasible."""
        self._deadline = time.perf_counter() + self._time_limit_s
        return self.alfm() or self.alfo() or JointAnswer(None, CentralBound(penalty=self._penalty))

    def alfm(self) -> JointAnswer | None:
        """Minimise the total cost with every limit met in full. Return None if infeasible."""
        for name, site in self._sites.items():
            if self._left_s <= 0:
                return JointAnswer(None, CentralBound())
            own = plan(site, Signal.baseline(site), SolverSettings(name="highs"))
            self._baseline_eur[name] = own.schedule.cost_eur
        return self._refine(None, self._gap, self._gap_eur)

    def alfo(self) -> JointAnswer | None:
        """Minimise cost plus shortfall penalty. Return None if the firm limits are infeasible.

        The LP relaxation is solved first. It locates the shortfalls, near which the penalty's
        tangents must be dense, and the flexibility cost to which the relative gap applies.
        """
        around_kwh, cost_eur = np.zeros(len(self._rows.wanted_kwh)), 0.0
        for centring in range(_CENTRINGS):
            solution = self._solve(around_kwh, None)
            if solution.status != "optimal":
                break
            before_kwh, around_kwh = around_kwh, self._shortfall_kwh(self._net_kwh(solution))
            cost_eur = sum(
                float(solution.value(model.cost_eur).sum()) - self._baseline_eur[name]
                for name, model in self._models.items()
            )
            if not centring:
                self._penalty = shortfall_penalty(self._rows, self._cap_eur_kwh, around_kwh)
            if np.allclose(before_kwh, around_kwh, rtol=0, atol=0.02):
                break
        return self._refine(around_kwh, 0.0, max(self._gap * cost_eur, self._gap_eur))

    def _refine(self, around_kwh: Array | None, gap: float, gap_eur: float) -> JointAnswer | None:
        """Solve the MILP repeatedly, adding binaries and moving tangents until it is accurate.

        Each program relaxes the true problem, so the highest of their bounds is valid.

        Args:
            around_kwh: The expected shortfalls; None to forbid shortfalls.
            gap: The relative gap at which the solver stops.
            gap_eur: The absolute gap at which the solver stops.

        Returns:
            The answer, or None if the program is infeasible.
        """
        net_kwh, bound_eur, centrings = None, -np.inf, _CENTRINGS
        while self._left_s > 0:
            solution = self._solve(around_kwh, Precision(gap_eur, relative_gap=gap))
            if solution.status == "infeasible":
                return None
            bound_eur = max(bound_eur, -np.inf if solution.bound is None else solution.bound)
            if solution.values is None:
                break
            net_kwh = self._net_kwh(solution)
            again = self._add_binaries(solution)
            if around_kwh is not None:
                before_kwh, around_kwh = around_kwh, self._shortfall_kwh(net_kwh)
                if centrings and self._tangent_error_eur(before_kwh, around_kwh) > 0.05 * gap_eur:
                    again, centrings = True, centrings - 1
            if not again:
                break
        penalty = None if around_kwh is None else self._penalty
        return JointAnswer(net_kwh, CentralBound(bound_eur, penalty))

    @property
    def _left_s(self) -> float:
        return self._deadline - time.perf_counter()

    def _solve(self, around_kwh: Array | None, precision: Precision | None) -> Solution:
        """Build and solve the MILP to `precision`, or its LP relaxation if that is None."""
        settings = SolverSettings(name="highs", time_limit_s=max(self._left_s, 1e-9))
        return solve(self._program(around_kwh), settings, precision, relaxed=precision is None)

    def _program(self, around_kwh: Array | None) -> Program:
        """Build the MILP, with the flexibility cost as its objective.

        Args:
            around_kwh: The expected shortfalls; None to forbid shortfalls.
        """
        rows, program = self._rows, Program()
        usage_kwh = Expression.of(np.zeros(len(rows)))
        for name, site in self._sites.items():
            index = rows.sites.index(name)
            model = add_site(program.part(f"site{index}"), site, self._details[name])
            self._models[name] = model
            change_kwh = (model.net_kwh - rows.baseline_kwh[index])[rows.period]
            usage_kwh += change_kwh * rows.coefficients[index]
        if around_kwh is not None and len(around_kwh):
            usage_kwh -= rows.relief @ self._add_shortfalls(program, around_kwh)
        program.minimise(Expression.of(-np.array(list(self._baseline_eur.values()))))
        program.at_most("limit", usage_kwh, rows.room_kwh)
        return program

    def _add_shortfalls(self, program: Program, around_kwh: Array) -> Expression:
        """Add shortfall variables, costed by tangents that underestimate the quadratic penalty."""
        points_kwh = breakpoints_kwh(around_kwh, _OFFSETS_KWH, self._rows.wanted_kwh)
        middles_kwh = (points_kwh[:, :-1] + points_kwh[:, 1:]) / 2
        edges_kwh = np.hstack([points_kwh[:, :1], middles_kwh, points_kwh[:, -1:]])
        parts = program.variables("shortfall", points_kwh.size, upper=np.diff(edges_kwh).ravel())
        slopes_eur_kwh = self._penalty.eur_kwh + 2 * self._penalty.eur_kwh2 * points_kwh.ravel()
        program.minimise(parts * slopes_eur_kwh)
        return parts.sum(groups=len(around_kwh))

    def _tangent_error_eur(self, around_kwh: Array, shortfall_kwh: Array) -> float:
        """Return how far tangents placed near `around_kwh` underestimate a shortfall's penalty."""
        points_kwh = breakpoints_kwh(around_kwh, _OFFSETS_KWH, self._rows.wanted_kwh)
        off_kwh = np.abs(points_kwh - shortfall_kwh[:, None]).min(axis=1)
        return self._penalty.eur_kwh2 * float(off_kwh @ off_kwh)

    def _net_kwh(self, solution: Solution) -> Array:
        """Return the net load by site and period, with the baseline for sites outside the MILP."""
        net_kwh = self._rows.baseline_kwh.copy()
        for name, model in self._models.items():
            net_kwh[self._rows.sites.index(name)] = solution.value(model.net_kwh)
        return net_kwh

    def _shortfall_kwh(self, net_kwh: Array) -> Array:
        """Return the shortfalls that result from net loads by site and period."""
        return self._rows.shortfall_kwh(self._rows.usage_kwh(net_kwh).sum(axis=0))

    def _waste_pays(self, name: str) -> Mask:
        """Return the periods that start with binaries because wasting energy may pay a site.

        They are the periods with a negative purchase price or a request for more load.
        """
        rows, site = self._rows, self._sites[name]
        down = (rows.coefficients[rows.sites.index(name)] < 0) & rows.is_requested
        return (site.buy_eur_kwh < 0) | np.isin(np.arange(site.periods), rows.period[down])

    def _add_binaries(self, solution: Solution) -> bool:
        """Add binaries where a site's solution fails its replay. Return whether any were added."""
        added = False
        for name, model in self._models.items():
            schedule = model.schedule(solution)
            finer = model.finer(self._details[name], solution)
            if finer and not (schedule and model.agrees(solution, schedule)):
                self._details[name], added = finer, True
        return added
