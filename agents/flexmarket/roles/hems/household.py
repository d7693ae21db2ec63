"""Plan and simulate one home through the sessions of a run.

The home is simulated twice: as it really runs, and as it would without the market. The second gives
its no-market load, and the difference in cost is what the market cost the household.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flexmarket.devices.device import Columns
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.role import Work
from flexmarket.site.faults import verified_bound
from flexmarket.site.following import followed, improvised
from flexmarket.site.history import History
from flexmarket.site.home import Site
from flexmarket.site.memory import Memory
from flexmarket.site.planner import Answer, plan
from flexmarket.site.relaxation import Estimate, Relaxation
from flexmarket.site.schedule import Schedule
from flexmarket.site.signal import BASELINE_EUR, Plan, Signal
from flexmarket.site.trajectory import Trajectory

T = TypeVar("T")
Solving = Generator[Work, Any, T]
"""A generator that yields solver jobs, is sent each job's result, and finally returns a T."""

OWN_OPTIMUM = "baseline"
"""The plan id, as sent in messages, of a home's own optimum: its plan of round 0."""
_SAME_STATE = 1e-6
"""Where plans need not be exact, two states of a device that differ by less count as equal."""


@dataclass
class Effort:
    """A site's number of solves, its solver time, and the number of solves not proven optimal."""

    solves: int = 0
    solver_s: float = 0.0
    unproven: int = 0


class Optimum(NamedTuple):
    """A site's cheapest schedule without any signal, and that schedule's optimality gap."""

    schedule: Schedule
    floor_eur: float | None
    """The proven lower bound on cost minus the schedule's cost (≤ 0); None if there is no bound."""


@dataclass
class SessionPlans:
    """A home's state in one market session: its forecast, its plans, and the dispatched plan."""

    window: slice
    """The periods of the run that the session plans."""
    expected: Site
    """The site over the window, as forecast."""
    no_market: Optimum
    """The optimum over the window of the home as it would stand without the market."""
    floor_eur: float | None
    """A lower bound on any plan's cost minus that of round 0; None if none is proven."""
    least_eur: float
    """The least cost that is quoted for a plan, against that of round 0.

    Where the own optimum is only a good plan, a signal's answer may be slightly cheaper. That is no
    saving by the market, so it is quoted at the own optimum's cost. −∞ if plans are exact.
    """
    relaxation: Relaxation
    carried: Schedule | None
    """The remainder of the previous session's dispatched plan, if that is still valid."""
    plans: dict[str, Schedule]
    memory: Memory
    chosen: str = OWN_OPTIMUM
    revision: int = 0

    def keeps_optimum(self, passed: int, tolerance_eur: float) -> bool:
        """Return whether the rest of the own optimum is still optimal after `passed` periods.

        That holds if the dispatched plan has equalled the own optimum so far, and the own optimum's
        gap is within `tolerance_eur`.
        """
        is_exact_enough = -(self.floor_eur or 0.0) <= tolerance_eur
        own, chosen = self.plans[OWN_OPTIMUM][:passed], self.plans[self.chosen][:passed]
        return is_exact_enough and own.is_same_as(chosen)


class Household:
    """One home, which plans each session on forecasts and then runs on the true load and PV.

    Args:
        site: The home's true data over the whole run.
        errors: The home's day-ahead forecast errors, or None for perfect forecasts.
        solver: The solver for the home's MILPs.
        lost_service_eur: The price of a unit of charging or comfort that the market makes the home
            go without; by default twice its highest price.
    """

    def __init__(
        self,
        site: Site,
        errors: Columns | None,
        solver: SolverSettings,
        lost_service_eur: float | None = None,
    ) -> None:
        self.site, self._errors = site, errors
        self._solver = solver
        self.real = self.no_market = Trajectory(site)
        self.history = History(site.periods, lost_service_eur or 2 * site.price_level_eur_kwh)
        self.session: SessionPlans | None = None
        self.effort = Effort()
        #: The period from which the real run may have left the no-market run, and the sum of the
        #: optimality gaps of the no-market plans since then.
        self._apart_since, self._gaps_eur = 0, 0.0

    def afresh(self) -> "Household":
        """Return a new household for the same home, at the start of the run."""
        return Household(self.site, self._errors, self._solver, self.history.lost_service_eur)

    def open(
        self, window: slice, tolerance_eur: float = 0.0, estimate: bool = False, keep: bool = False
    ) -> Solving[SessionPlans]:
        """Start a session: simulate up to the window's start, then find the plan of round 0.

        Args:
            window: The periods of the run that the session plans.
            tolerance_eur: The optimality gap to accept if an exact solve would take long.
            estimate: Whether to accept that gap at once, without trying for an exact solve.
            keep: Whether the rest of the dispatched plan may serve in place of the own optimum.
        """
        yield from self.live_until(window.start)
        periods = window.stop - window.start
        expected = self.real.expected(periods, self._errors)
        signal, last = Signal.baseline(expected, tolerance_eur), self._still_valid(window)
        rest = slice(0 if last is None else window.start - last.window.start, None)
        relaxation = Relaxation(expected, self._solver, takes_limits=estimate)
        is_level = self.no_market.is_level_with(self.real)
        if last is not None:
            no_market = last.no_market._replace(schedule=last.no_market.schedule[rest])
        else:
            site = expected if is_level else self.no_market.expected(periods, self._errors)
            alone = relaxation if is_level else Relaxation(site, self._solver)
            no_market = yield from self._optimum(alone, signal, estimate)
            self._gaps_eur -= no_market.floor_eur or 0.0
        carried = None if last is None else last.plans[last.chosen][rest]
        least_eur = 0.0 if estimate else -np.inf
        if keep and last and carried and last.plans[last.chosen] is not last.no_market.schedule:
            extra_eur = last.plans[last.chosen].cost_eur - last.plans[OWN_OPTIMUM].cost_eur
            floor_eur = None if last.floor_eur is None else min(last.floor_eur - extra_eur, 0.0)
            own, least_eur = Optimum(carried, floor_eur), min(last.least_eur - extra_eur, 0.0)
        elif is_level:
            own = no_market
        elif last is not None and last.keeps_optimum(rest.start, signal.later_tolerance_eur):
            own = Optimum(last.plans[OWN_OPTIMUM][rest], last.floor_eur)
        else:
            own = yield from self._optimum(relaxation, signal, estimate)
        self.session = SessionPlans(
            window,
            expected,
            no_market,
            own.floor_eur,
            least_eur,
            relaxation,
            carried,
            plans={OWN_OPTIMUM: own.schedule},
            memory=Memory(expected, has_carried_plan=last is not None),
        )
        if own.floor_eur is not None:
            proven = Answer(own.schedule, True, own.schedule.cost_eur + own.floor_eur, 0.0)
            self.session.memory.keep(signal, proven)
        return self.session

    def respond(self, session: SessionPlans, signal: Signal, name: str) -> Solving[Plan]:
        """Answer a signal with a plan, and store its schedule as `name` for dispatch."""
        answer, own = (yield from self._answer(session, signal)), session.plans[OWN_OPTIMUM]
        schedule = session.plans[name] = answer.schedule
        site, bound_eur = session.expected, answer.bound_eur
        if bound_eur is not None and site.plugins and session.carried is None:
            best = min(session.plans.values(), key=signal.priced_eur)
            bound_eur = verified_bound(site, signal, best, bound_eur)
        bound_eur = None if bound_eur is None else bound_eur - signal.priced_eur(own)
        cost_eur = max(schedule.cost_eur - own.cost_eur, session.least_eur)
        return Plan(name, schedule.net_kwh, cost_eur, bound_eur)

    def _answer(self, session: SessionPlans, signal: Signal) -> Solving[Answer]:
        """Return the best schedule for a signal, reusing an earlier one if it is proven best."""
        if session.carried is not None and signal.only_holds_to(session.carried.net_kwh):
            return Answer(session.carried, True, None, 0.0)
        is_warm = session.relaxation.takes_limits and not signal.weight_eur_kwh2.any()
        if is_warm or (signal.max_nodes == 0 and signal.is_price_only):
            return (yield from self._solve(Estimate(session.relaxation, signal)))
        if (answer := session.memory.recall(signal)) is None:
            job = partial(plan, session.expected, signal, self._solver)
            answer = yield from self._solve(job)
            session.memory.keep(signal, answer)
        return answer

    def _still_valid(self, window: slice) -> SessionPlans | None:
        """Return the previous session if the rest of its plans can be reused, or else None.

        Reuse needs perfect forecasts and a window with the same end. The remainder of an optimal
        plan is then optimal for the remaining periods.
        """
        last = self.session
        is_valid = last is not None and self._errors is None and last.window.stop == window.stop
        return last if is_valid else None

    def _optimum(self, relaxation: Relaxation, signal: Signal, estimate: bool) -> Solving[Optimum]:
        """Solve for a site's own optimum. A gap within twice the exact tolerance counts as zero.

        With `estimate`, the LP relaxation is tried first.
        """
        exact = partial(plan, relaxation.site, signal, self._solver)
        good = replace(signal, tolerance_eur=signal.later_tolerance_eur, max_nodes=None)
        answer = yield from self._solve(Estimate(relaxation, good) if estimate else exact)
        if answer.bound_eur is None:
            return Optimum(answer.schedule, None)
        floor_eur = answer.bound_eur - answer.schedule.cost_eur
        is_rounding = abs(floor_eur) <= 2 * signal.tolerance_eur
        return Optimum(answer.schedule, 0 if is_rounding else floor_eur)

    def live_until(self, period: int) -> Solving[None]:
        """Simulate the home up to `period`, under its dispatched plan and without the market.

        In periods that no session covers, the home follows its own optimum.
        """
        while (first := self.real.period) < period:
            session = self.session
            if session is None or first >= session.window.stop:
                session = yield from self.open(slice(first, period), BASELINE_EUR)
            start = session.window.start
            part = slice(first - start, min(period, session.window.stop) - start)
            chosen, before = session.plans[session.chosen], self.real
            done = alone = yield from self._live(before, chosen[part])
            if self.no_market is not before or chosen is not session.no_market.schedule:
                alone = yield from self._live(self.no_market, session.no_market.schedule[part])
            self.history.add(first, before.rest, done, alone)
            self.real = before.after(done)
            self.no_market = self.real if alone is done else self.no_market.after(alone)
            if np.isfinite(session.least_eur):
                self._rejoin(session)

    def _rejoin(self, session: SessionPlans) -> None:
        """Merge the no-market run into the real one if both have reached the same state.

        One solve then serves both. Under perfect forecasts, a saving of the real run while they
        were apart comes from the gaps of the no-market plans, and is credited to that run.
        """
        if self.no_market.is_level_with(self.real, _SAME_STATE):
            self.no_market = self.real
        elif self.real.period < self.site.periods:
            return
        if self._errors is None:
            apart = slice(self._apart_since, self.real.period)
            self.history.credit_no_market(apart, self._gaps_eur)
        self._apart_since, self._gaps_eur = self.real.period, -(session.no_market.floor_eur or 0.0)

    def _live(self, trajectory: Trajectory, planned: Schedule) -> Solving[Schedule]:
        """Carry out a plan on the true data; solve anew if forecast errors make it infeasible."""
        if self._errors is None:
            return planned
        truth = trajectory.passing(len(planned.net_kwh))
        if (schedule := followed(truth, planned)) is None:
            self.effort.solves += 1
            schedule = yield Work(partial(improvised, truth, planned, self._solver))
        return schedule

    def _solve(self, job: Callable[[], Answer]) -> Solving[Answer]:
        """Have the host run a solver job, and add the job to the home's `effort`."""
        answer: Answer = yield Work(job)
        self.effort.solves += 1
        self.effort.solver_s += answer.solver_seconds
        self.effort.unproven += not answer.optimal
        return answer
