"""Find a site's cheapest schedule under a signal.

Most of the MILP's binaries rarely matter. So the planner solves a relaxation with few of them,
replays the solution through the physics, and adds binaries only if the two disagree.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import TOLERANCE_KWH, Detail
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.optimisation.highs import WarmLp
from flexmarket.optimisation.program import Program, Solution
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.site.faults import check_plugin_models, check_replays, verified_bound
from flexmarket.site.formulation import SiteModel, add_signal, add_site, paying_spread_eur_kwh
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule, replayed, shifted
from flexmarket.site.sharing import shared
from flexmarket.site.signal import Signal

_BREACH_FACTOR = 1e3
"""The penalty on a kWh beyond a signal's infeasible limit, as a multiple of the highest price."""


@dataclass(frozen=True)
class Answer:
    """A site's schedule for one signal, with what is proven about its optimality."""

    schedule: Schedule
    optimal: bool
    """Whether the solve reached the signal's tolerance. False if the time limit ended it."""
    bound_eur: float | None
    """A proven lower bound on cost + Σ λ·net; None unless `optimal` and the signal is price-only.
    """
    solver_seconds: float


def plan(site: Site, signal: Signal | None, solver: SolverSettings) -> Answer:
    """Return the site's cheapest schedule under `signal`, or its own optimum if `signal` is None.

    Raises InputError if no schedule keeps the site within its grid limits or a plug-in is faulty,
    and FlexmarketError if the solver fails.
    """
    site, signal = shared(site), signal or Signal.none(site.periods)
    if signal.max_nodes == 0:
        detail = Detail(np.zeros(site.periods, bool), first_detail(site, signal).spread_eur_kwh)
        model, program = site_program(site, signal, detail, elastic=True)
        lp = WarmLp(program.matrix(), site.money_unit_eur)
        if answer := estimate(model, signal, lp, lp.matrix.cost):
            return answer
        signal = replace(signal, max_nodes=1)
        if model.unrepaired:  # most LP solutions are then fractional, and CBC is slow to start
            solver = solver.model_copy(update={"name": "highs"})
    search = _Search(solver, deadline=time.perf_counter() + solver.time_limit_s)
    answer = search.run(site, signal, elastic=False)
    if answer is None and signal.limits_net:
        answer = search.run(site, signal, elastic=True)
    if answer is None:
        search.plain = False
        answer = search.run(site, signal, elastic=True)
    if answer is None:
        check_plugin_models(site, solver)
    if answer is None and (resting := replayed(site, {})):  # feasible, despite the solver
        answer = Answer(resting, False, None, search.solver_seconds)
    if answer is None:
        raise _why_infeasible(site, search)
    return answer


def estimate(model: SiteModel, signal: Signal, lp: WarmLp, cost: Array) -> Answer | None:
    """Solve the LP relaxation and replay its solution. Return None if no valid schedule results.

    Args:
        model: The site's model in `lp`.
        signal: The signal to answer.
        lp: The site's LP relaxation.
        cost: The objective coefficient of each variable of `lp`, including the signal's prices.
    """
    started = time.perf_counter()
    solution = lp.solve(cost)
    seconds, schedule = time.perf_counter() - started, model.schedule(solution)
    return None if schedule is None else answer_of(model, signal, schedule, solution, seconds)


def site_program(
    site: Site, signal: Signal, detail: Detail, elastic: bool = False
) -> tuple[SiteModel, Program]:
    """Build the site's MILP under a signal. If `elastic`, the signal's limits become penalties."""
    program = Program()
    model = add_site(program, site, detail)
    add_signal(program, model, signal, breach_eur_kwh(site, signal) if elastic else None)
    return model, program


def breach_eur_kwh(site: Site, signal: Signal) -> float:
    """Return the penalty on a kWh beyond a signal's limit, for limits that cannot all be kept."""
    highest_eur_kwh = float(np.abs(_prices_eur_kwh(site, signal)).max()) + site.peak_eur_kwh
    return _BREACH_FACTOR * max(site.money_unit_eur, highest_eur_kwh)


def first_detail(site: Site, signal: Signal) -> Detail:
    """Guess from the prices which simplifications are safe. A wrong guess only costs time."""
    prices_eur_kwh = _prices_eur_kwh(site, signal)
    waste_pays = np.asarray(prices_eur_kwh.max(axis=0) < 0)
    spread_eur_kwh = min(float(np.ptp(prices_eur_kwh)), paying_spread_eur_kwh(site, signal))
    # A limit, a peak charge and PV that only the battery can take give energy other values too.
    is_clipped = bool(site.coupled) and (site.deliverable_pv_kwh < site.pv_kwh).any()
    has_other_values = signal.limits_net or site.peak is not None or is_clipped
    return Detail(waste_pays, np.inf if has_other_values else spread_eur_kwh)


@dataclass
class _Search:
    """The sequence of solves that answers one signal, under one shared time limit."""

    solver: SolverSettings
    deadline: float
    solver_seconds: float = 0.0
    plain: bool = True
    """Whether to use plain branch and bound, without the solver's presolve, scaling and cuts."""

    def run(self, site: Site, signal: Signal, elastic: bool) -> Answer | None:
        """Solve with rising detail until the replay confirms the solution; None if infeasible.

        If `elastic`, the signal's limits may be exceeded at a penalty.
        """
        detail: Detail | None = first_detail(site, signal)
        while detail is not None:
            model, program = site_program(site, signal, detail, elastic)
            solution = self._solve(model, program, signal)
            if solution.status == "infeasible":
                return None
            schedule = model.schedule(solution)
            if solution.status == "stopped":
                return Answer(schedule or self._resting(site), False, None, self.solver_seconds)
            is_reached = schedule is not None and _reaches(signal, model, solution, schedule)
            if not is_reached and (detail := model.finer(detail, solution)) is None:
                check_replays(model, solution)
            if schedule and (is_reached or detail is None):
                return answer_of(model, signal, schedule, solution, self.solver_seconds)
        raise FlexmarketError(
            f"site {site.name!r}: the answer of {self.solver.name} breaks the physics; "
            "try the other solver"
        )

    def _solve(self, model: SiteModel, program: Program, signal: Signal) -> Solution:
        left_s = self.deadline - time.perf_counter()
        if left_s <= 0:
            return Solution("stopped")
        settings = self.solver.model_copy(update={"time_limit_s": left_s})
        repair = partial(_repaired_eur, signal, model) if signal.is_price_only else None
        precision, unit = replace(signal.precision, repair=repair), model.site.money_unit_eur
        if model.unrepaired and signal.max_nodes == 1:
            # Any plan will do. If one dive finds none, HiGHS's own search is ten times as quick.
            precision = replace(precision, nodes_per_integer=1)
        solution = solve(program, settings, precision, small=self.plain, unit=unit)
        self.solver_seconds += solution.seconds
        return solution

    def _resting(self, site: Site) -> Schedule:
        """Return the schedule in which every device rests, as the fallback after a time-out."""
        if (schedule := replayed(site, {})) is None:
            raise FlexmarketError(
                f"site {site.name!r}: no schedule found in {self.solver.time_limit_s:g} s; "
                "raise solver.time_limit_s"
            )
        return schedule


def _reaches(signal: Signal, model: SiteModel, solution: Solution, schedule: Schedule) -> bool:
    """Return whether the replayed schedule is at least as good as the solver's solution."""
    slack_eur = 1e-12 * model.site.money_unit_eur
    if signal.is_price_only and signal.priced_eur(schedule) <= solution.objective + slack_eur:
        return True
    return model.agrees(solution, schedule)


def _repaired_eur(signal: Signal, model: SiteModel, values: Array) -> float:
    """Return cost + Σ λ·net of the schedule replayed from LP `values`; inf if there is none."""
    schedule = model.schedule(Solution("stopped", values))
    return np.inf if schedule is None else signal.priced_eur(schedule)


def answer_of(
    model: SiteModel, signal: Signal, schedule: Schedule, solution: Solution, seconds: float
) -> Answer:
    """Combine a replayed schedule with the solver's bound. Raise if the bound is false."""
    schedule, bound_eur = _without_needless_curtailment(model.site, signal, schedule), None
    if solution.bound is not None and signal.is_price_only:
        bound_eur = verified_bound(model.site, signal, schedule, solution.bound, (model, solution))
    return Answer(schedule, True, bound_eur, seconds)


def _prices_eur_kwh(site: Site, signal: Signal) -> Array:
    """Return the marginal buy and sell prices plus λ, without and with the proximal term's slope.

    The result has four rows, and a column for each period. The slope is taken at load − PV.
    """
    pull_eur_kwh = signal.weight_eur_kwh2 * (site.load_kwh - site.pv_kwh - signal.centre_kwh)
    prices = np.array([site.buy_eur_kwh, site.sell_eur_kwh]) + signal.lambda_eur_kwh
    return np.concatenate([prices, prices + pull_eur_kwh])


def _without_needless_curtailment(site: Site, signal: Signal, schedule: Schedule) -> Schedule:
    """Undo PV curtailment that saves no money, such as at a price of zero."""
    worth_eur_kwh = signal.lambda_eur_kwh + site.curtailment_eur_kwh
    net_kwh = schedule.net_kwh
    floor_kwh = np.where(site.sell_eur_kwh + worth_eur_kwh >= 0, -site.export_kwh, 0.0)
    floor_kwh = np.maximum(floor_kwh, signal.min_net_kwh)
    pays_to_buy = (net_kwh > 0) & (site.buy_eur_kwh + worth_eur_kwh < 0)
    held = pays_to_buy | (signal.weight_eur_kwh2 > 0)
    return shifted(site, schedule.runs, np.where(held, 0.0, np.minimum(floor_kwh - net_kwh, 0)))


def _why_infeasible(site: Site, search: _Search) -> FlexmarketError:
    """Return the error for a site with no schedule, naming the cap or grid limit that it breaks."""
    no_signal = Signal.none(site.periods)
    if site.cap is not None and search.run(replace(site, cap=None), no_signal, elastic=False):
        return InputError(
            f"site {site.name!r} cannot keep to a cap of {site.cap.power_kw:g} kW: "
            "one of its devices does not give way"
        )
    every = np.ones(site.periods)
    lowest_kwh, highest_kwh = -site.export_kwh * every, site.import_kwh * every
    limits = replace(no_signal, min_net_kwh=lowest_kwh, max_net_kwh=highest_kwh)
    free = replace(site.open_ended(), import_kw=np.inf, export_kw=np.inf, cap=None)
    nearest = search.run(free, limits, elastic=True)
    net_kwh = np.zeros(site.periods) if nearest is None else nearest.schedule.net_kwh
    excess_kwh = np.maximum(net_kwh - site.import_kwh, -net_kwh - site.export_kwh)
    if excess_kwh.max() <= 0:
        return FlexmarketError(
            f"site {site.name!r}: {search.solver.name} finds no schedule; try the other solver"
        )
    period = int(np.argmax(excess_kwh >= min(TOLERANCE_KWH, excess_kwh.max())))
    way, limit_kw = (
        ("import", site.import_kw) if net_kwh[period] > 0 else ("export", site.export_kw)
    )
    return InputError(
        f"site {site.name!r} cannot keep to its {way} limit ({way}_kw = {limit_kw:g}): in period "
        f"{period + 1} of {site.periods} it needs {abs(net_kwh[period]) / site.period_hours:.6g} kW"
    )
