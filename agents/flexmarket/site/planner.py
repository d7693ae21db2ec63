"""A site's best schedule under a signal.

Most of the model's binaries seldom bind. So the planner solves a lean form of it, replays the
answer through the physics, and adds detail only if the two disagree.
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
from flexmarket.site.faults import check_plugin_models, check_replays, false_bound, refutes
from flexmarket.site.formulation import SiteModel, add_signal, add_site
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule, replayed, shifted
from flexmarket.site.signal import Signal

_BREACH_FACTOR = 1e3
"""A kWh past a limit that cannot be met costs this many times the highest price in sight."""


@dataclass(frozen=True)
class Answer:
    """The schedule that a site has found for a signal, and how good it is known to be."""

    schedule: Schedule
    optimal: bool
    """Solved as closely as the signal asks; never so after a time limit."""
    bound_eur: float | None
    """A proven lower bound on cost + Σ λ·net; only if optimal, and for prices alone."""
    solver_seconds: float


def plan(site: Site, signal: Signal | None, solver: SolverSettings) -> Answer:
    """The best schedule under `signal`, or the exact baseline for None.

    Raises InputError if no schedule keeps the site within its own limits, and FlexmarketError if
    the solver fails.
    """
    signal = signal or Signal.none(site.periods)
    if signal.max_nodes == 0:
        detail = Detail(np.zeros(site.periods, bool), first_detail(site, signal).spread_eur_kwh)
        model, program = site_program(site, signal, detail, elastic=True)
        lp = WarmLp(program.matrix(), site.money_unit_eur)
        if answer := estimate(model, signal, lp, lp.matrix.cost):
            return answer
        signal = replace(signal, max_nodes=1)
        if model.unrepaired:  # then most estimates get here, and starting CBC for each is slow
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
    if answer is None and (resting := replayed(site, {})):  # so the solver is wrong
        answer = Answer(resting, False, None, search.solver_seconds)
    if answer is None:
        raise _why_infeasible(site, search)
    return answer


def estimate(model: SiteModel, signal: Signal, lp: WarmLp, cost: Array) -> Answer | None:
    """The relaxation's optimum as a true schedule at its true cost; None if it gives none."""
    started = time.perf_counter()
    solution = lp.solve(cost)
    seconds, schedule = time.perf_counter() - started, model.schedule(solution)
    return None if schedule is None else _answer(model, signal, schedule, solution, seconds)


def site_program(
    site: Site, signal: Signal, detail: Detail, elastic: bool = False
) -> tuple[SiteModel, Program]:
    """The site's MILP under a signal. If `elastic`, its limits may be passed at a price."""
    program = Program()
    model = add_site(program, site, detail)
    highest_eur_kwh = max(site.money_unit_eur, float(np.abs(_prices_eur_kwh(site, signal)).max()))
    add_signal(program, model, signal, _BREACH_FACTOR * highest_eur_kwh if elastic else None)
    return model, program


def first_detail(site: Site, signal: Signal) -> Detail:
    """A guess at the detail needed. A wrong guess costs time, never accuracy."""
    prices_eur_kwh = _prices_eur_kwh(site, signal)
    waste_pays = np.asarray(prices_eur_kwh.max(axis=0) < 0)
    return Detail(waste_pays, np.inf if signal.limits_net else float(np.ptp(prices_eur_kwh)))


@dataclass
class _Search:
    """The solves for one answer, which share one time limit."""

    solver: SolverSettings
    deadline: float
    solver_seconds: float = 0.0
    #: Whether to branch plainly, without the solver's own preprocessing, scaling and cuts.
    plain: bool = True

    def run(self, site: Site, signal: Signal, elastic: bool) -> Answer | None:
        """Add detail until the physics agrees with the solver. None if there is no schedule."""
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
                return _answer(model, signal, schedule, solution, self.solver_seconds)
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
        solution = solve(program, settings, precision, small=self.plain, unit=unit)
        self.solver_seconds += solution.seconds
        return solution

    def _resting(self, site: Site) -> Schedule:
        """What is left when time runs out with nothing that replays."""
        if (schedule := replayed(site, {})) is None:
            raise FlexmarketError(
                f"site {site.name!r}: no schedule found in {self.solver.time_limit_s:g} s; "
                "raise solver.time_limit_s"
            )
        return schedule


def _reaches(signal: Signal, model: SiteModel, solution: Solution, schedule: Schedule) -> bool:
    """Whether the schedule is as good as the solver's solution."""
    slack_eur = 1e-12 * model.site.money_unit_eur
    if signal.is_price_only and signal.priced_eur(schedule) <= solution.objective + slack_eur:
        return True
    return model.agrees(solution, schedule)


def _repaired_eur(signal: Signal, model: SiteModel, values: Array) -> float:
    schedule = model.schedule(Solution("stopped", values))
    return np.inf if schedule is None else signal.priced_eur(schedule)


def _answer(
    model: SiteModel, signal: Signal, schedule: Schedule, solution: Solution, seconds: float
) -> Answer:
    schedule, bound_eur = _without_needless_curtailment(model.site, signal, schedule), None
    if solution.bound is not None and signal.is_price_only:
        if refutes(model.site, signal, schedule, solution.bound):
            check_replays(model, solution, is_too_cheap=True)
            raise false_bound(model.site, solution.bound - signal.priced_eur(schedule))
        bound_eur = min(solution.bound, signal.priced_eur(schedule))  # they differ by rounding
    return Answer(schedule, True, bound_eur, seconds)


def _prices_eur_kwh(site: Site, signal: Signal) -> Array:
    """The prices that a resting site sees at the margin, with and without the proximal term."""
    pull_eur_kwh = signal.weight_eur_kwh2 * (site.load_kwh - site.pv_kwh - signal.centre_kwh)
    prices = np.array([site.buy_eur_kwh, site.sell_eur_kwh]) + signal.lambda_eur_kwh
    return np.concatenate([prices, prices + pull_eur_kwh])


def _without_needless_curtailment(site: Site, signal: Signal, schedule: Schedule) -> Schedule:
    """Take back the curtailment that gains nothing, as at a price of zero."""
    worth_eur_kwh = signal.lambda_eur_kwh + site.curtailment_eur_kwh
    net_kwh = schedule.net_kwh
    floor_kwh = np.where(site.sell_eur_kwh + worth_eur_kwh >= 0, -site.export_kwh, 0.0)
    floor_kwh = np.maximum(floor_kwh, signal.min_net_kwh)
    pays_to_buy = (net_kwh > 0) & (site.buy_eur_kwh + worth_eur_kwh < 0)
    held = pays_to_buy | (signal.weight_eur_kwh2 > 0)
    return shifted(site, schedule.runs, np.where(held, 0.0, np.minimum(floor_kwh - net_kwh, 0)))


def _why_infeasible(site: Site, search: _Search) -> FlexmarketError:
    """Lift the grid limits, come as near to them as possible, and name the first one passed."""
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
