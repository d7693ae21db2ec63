"""ALFM and ALFO as single problems over the models of all sites."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.bound import Proof
from flexmarket.coordination.master.search import PENALTY_FACTOR, shortfall_penalty
from flexmarket.coordination.problem.limits import CoordinationProblem
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.devices.device import Detail
from flexmarket.optimisation.program import Expression, Mask, Precision, Program, Solution
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.formulation import SiteModel, add_site
from flexmarket.site.home import Site
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal

_SOLVER_SHARE = 0.9
"""The share of the target gap that the solver may leave; the rest is for rounding."""
_OFFSETS_KWH = 1e-3 * 1.3 ** np.arange(80)
_CENTRINGS = 6


@dataclass(frozen=True, eq=False)
class JointAnswer:
    """The net load of each site of the rows, if a solution was found, and what is proven."""

    net_kwh: Array | None
    proof: Proof


@dataclass(frozen=True, eq=False)
class JointProblem:
    """All that the solve needs, so that it can be sent to another process."""

    rows: CouplingMatrix
    sites: Mapping[str, Site]
    task: CoordinationProblem
    settings: AlgorithmSettings
    time_limit_s: float

    def solve(self) -> JointAnswer:
        """ALFM, and ALFO if that is proven infeasible."""
        solves = _Solves(self)
        return solves.alfm() or solves.alfo() or JointAnswer(None, Proof(-np.inf, solves.penalty))


class _Solves:
    """Lean programs, which gain binaries wherever their answers fail the replay."""

    def __init__(self, problem: JointProblem) -> None:
        self._problem, self._rows = problem, problem.rows
        self._deadline = time.perf_counter() + problem.time_limit_s
        self._gap = _SOLVER_SHARE * problem.settings.gap / (1 + problem.settings.gap)
        self._gap_eur = _SOLVER_SHARE * problem.settings.gap_eur
        self._details = {name: Detail(self._waste_pays(name)) for name in problem.sites}
        self._baseline_eur: dict[str, float] = {}
        self._models: dict[str, SiteModel] = {}
        self._penalty_price_eur_kwh = PENALTY_FACTOR * max(
            site.price_level_eur_kwh for site in problem.sites.values()
        )
        self.penalty = shortfall_penalty(
            problem.task, self._penalty_price_eur_kwh, problem.rows.wanted_kwh
        )

    def alfm(self) -> JointAnswer | None:
        """min Σ cost, with every limit met in full. None if that cannot be done."""
        for name, site in self._problem.sites.items():
            if self._left_s <= 0:
                return JointAnswer(None, Proof(-np.inf))
            own = plan(site, Signal.baseline(site), SolverSettings(name="highs"))
            self._baseline_eur[name] = own.schedule.cost_eur
        return self._refine(None, self._gap, self._gap_eur)

    def alfo(self) -> JointAnswer | None:
        """min Σ cost + P × Σ shortfall². None if even the firm limits cannot be kept.

        The LP relaxation finds where the tangents of the square must be dense, and the
        flexibility cost on which the gap is taken.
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
                self.penalty = shortfall_penalty(
                    self._problem.task, self._penalty_price_eur_kwh, around_kwh
                )
            if np.allclose(before_kwh, around_kwh, rtol=0, atol=0.02):
                break
        return self._refine(around_kwh, 0.0, max(self._gap * cost_eur, self._gap_eur))

    def _refine(self, around_kwh: Array | None, gap: float, gap_eur: float) -> JointAnswer | None:
        """Every program here is a relaxation of the true one, so each one's bound holds."""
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
        return JointAnswer(net_kwh, Proof(bound_eur, None if around_kwh is None else self.penalty))

    @property
    def _left_s(self) -> float:
        return self._deadline - time.perf_counter()

    def _solve(self, around_kwh: Array | None, precision: Precision | None) -> Solution:
        """With no precision, the relaxation."""
        settings = SolverSettings(name="highs", time_limit_s=max(self._left_s, 1e-9))
        return solve(self._program(around_kwh), settings, precision, relaxed=precision is None)

    def _program(self, around_kwh: Array | None) -> Program:
        """The objective is the flexibility cost, so that a relative gap is taken on that."""
        rows, program = self._rows, Program()
        usage_kwh = Expression.of(np.zeros(len(rows)))
        for name, site in self._problem.sites.items():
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
        """Shortfalls that cost the tangents of P × shortfall², and so never more than it."""
        points_kwh = self._tangent_points_kwh(around_kwh)
        middles_kwh = (points_kwh[:, :-1] + points_kwh[:, 1:]) / 2
        edges_kwh = np.hstack([points_kwh[:, :1], middles_kwh, points_kwh[:, -1:]])
        parts = program.variables("shortfall", points_kwh.size, upper=np.diff(edges_kwh).ravel())
        program.minimise(
            parts * (self.penalty.eur_kwh + 2 * self.penalty.eur_kwh2 * points_kwh.ravel())
        )
        return parts.sum(groups=len(around_kwh))

    def _tangent_points_kwh(self, around_kwh: Array) -> Array:
        offsets_kwh = np.concatenate([[-np.inf], -_OFFSETS_KWH[::-1], _OFFSETS_KWH, [np.inf]])
        points_kwh: Array = around_kwh[:, None] + offsets_kwh
        return points_kwh.clip(0.0, self._rows.wanted_kwh[:, None])

    def _tangent_error_eur(self, around_kwh: Array, shortfall_kwh: Array) -> float:
        off_kwh = np.abs(self._tangent_points_kwh(around_kwh) - shortfall_kwh[:, None]).min(axis=1)
        return self.penalty.eur_kwh2 * float(off_kwh @ off_kwh)

    def _net_kwh(self, solution: Solution) -> Array:
        net_kwh = self._rows.baseline_kwh.copy()
        for name, model in self._models.items():
            net_kwh[self._rows.sites.index(name)] = solution.value(model.net_kwh)
        return net_kwh

    def _shortfall_kwh(self, net_kwh: Array) -> Array:
        usage_kwh = self._rows.usage_kwh(net_kwh, np.arange(len(net_kwh)))
        return self._rows.shortfall_kwh(usage_kwh.sum(axis=0))

    def _waste_pays(self, name: str) -> Mask:
        """A first guess: where buying earns money, or more load is requested."""
        rows, site = self._rows, self._problem.sites[name]
        down = (rows.coefficients[rows.sites.index(name)] < 0) & (rows.room_kwh < 0)
        return (site.buy_eur_kwh < 0) | np.isin(np.arange(site.periods), rows.period[down])

    def _add_binaries(self, solution: Solution) -> bool:
        """Make exact the periods in which a site's answer fails. False if there are none."""
        added = False
        for name, model in self._models.items():
            schedule = model.schedule(solution)
            finer = model.finer(self._details[name], solution)
            if finer and not (schedule and model.agrees(solution, schedule)):
                self._details[name], added = finer, True
        return added
