"""Plan and simulate one home through the sessions of a run.

The home is simulated twice: as it really runs, and as it would without the market. The second gives
its no-market load, and the difference in cost is what the market cost the household.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import Columns
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.role import Work
from flexmarket.site.attribution import device_changes
from flexmarket.site.faults import verified_bound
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
    """A lower bound on any plan's cost minus the own optimum's cost; None if none is proven."""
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
    """

    def __init__(self, site: Site, errors: Columns | None, solver: SolverSettings) -> None:
        self.site, self._errors = site, errors
        self._solver = solver
        self.real = self.no_market = Trajectory(site)
        self.session: SessionPlans | None = None
        self.effort = Effort()
        #: The reference from which delivery is measured; NaN until a `meter` message gives it.
        self.reference_kwh = np.full(site.periods, np.nan)

    def afresh(self) -> "Household":
        """Return a new household for the same home, at the start of the run."""
        return Household(self.site, self._errors, self._solver)

    def open(self, window: slice, tolerance_eur: float = 0.0) -> Solving[SessionPlans]:
        """Start a session: simulate up to the window's start, then find the home's own optimum.

        Args:
            window: The periods of the run that the session plans.
            tolerance_eur: The optimality gap to accept if an exact solve would take long.
        """
        yield from self.live_until(window.start)
        periods = window.stop - window.start
        expected = self.real.expected(periods, self._errors)
        signal, last = Signal.baseline(expected, tolerance_eur), self._still_valid(window)
        rest = slice(0 if last is None else window.start - last.window.start, None)
        is_level = self.no_market.is_level_with(self.real)
        if last is None:
            site = expected if is_level else self.no_market.expected(periods, self._errors)
            no_market = yield from self._optimum(site, signal)
        else:
            no_market = last.no_market._replace(schedule=last.no_market.schedule[rest])
        if is_level:
            own = no_market
        elif last is not None and last.keeps_optimum(rest.start, signal.later_tolerance_eur):
            own = Optimum(last.plans[OWN_OPTIMUM][rest], last.floor_eur)
        else:
            own = yield from self._optimum(expected, signal)
        self.session = SessionPlans(
            window,
            expected,
            no_market,
            own.floor_eur,
            Relaxation(expected, self._solver),
            carried=None if last is None else last.plans[last.chosen][rest],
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
        return Plan(name, schedule.net_kwh, schedule.cost_eur - own.cost_eur, bound_eur)

    def _answer(self, session: SessionPlans, signal: Signal) -> Solving[Answer]:
        """Return the best schedule for a signal, reusing an earlier one if it is proven best."""
        if session.carried is not None and signal.only_holds_to(session.carried.net_kwh):
            return Answer(session.carried, True, None, 0.0)
        if signal.max_nodes == 0 and signal.is_price_only:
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

    def _optimum(self, site: Site, signal: Signal) -> Solving[Optimum]:
        """Solve for the site's own optimum. A gap of at most twice the tolerance counts as zero."""
        answer = yield from self._solve(partial(plan, site, signal, self._solver))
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
            chosen, was_one = session.plans[session.chosen], self.no_market is self.real
            self.real = yield from self._live(self.real, chosen[part])
            if was_one and chosen is session.no_market.schedule:
                self.no_market = self.real
            else:
                self.no_market = yield from self._live(
                    self.no_market, session.no_market.schedule[part]
                )

    def columns(self) -> dict[str, Array]:
        """Return the columns of schedules.csv and each device's changes, for the periods so far."""
        done, no_market = self.history()
        recorded = {name for device in self.site.devices for name in device.result_columns}
        reference_kwh = self.reference_kwh[: self.real.period]
        return {
            "baseline_net_kwh": np.where(np.isnan(reference_kwh), no_market.net_kwh, reference_kwh),
            "net_kwh": done.net_kwh,
            "load_kwh": self.site.load_kwh[: self.real.period],
            "energy_eur": done.energy_eur,
            "ageing_eur": done.ageing_eur,
            "baseline_cost_eur": no_market.energy_eur.round(9) + no_market.ageing_eur.round(9),
            **{name: values for name, values in done.columns.items() if name in recorded},
            **device_changes(self.site, done, no_market),
        }

    def history(self) -> tuple[Schedule, Schedule]:
        """Return the real and the no-market schedule so far. A period must have passed."""
        assert self.real.done is not None
        assert self.no_market.done is not None
        return self.real.done, self.no_market.done

    def _live(self, trajectory: Trajectory, planned: Schedule) -> Solving[Trajectory]:
        """Carry out a plan on the true data; solve anew if forecast errors make it infeasible."""
        followed = trajectory.after(planned) if self._errors is None else trajectory.follow(planned)
        if followed is not None:
            return followed
        self.effort.solves += 1
        improvised: Trajectory = yield Work(partial(trajectory.improvise, planned, self._solver))
        return improvised

    def _solve(self, job: Callable[[], Answer]) -> Solving[Answer]:
        """Have the host run a solver job, and add the job to the home's `effort`."""
        answer: Answer = yield Work(job)
        self.effort.solves += 1
        self.effort.solver_s += answer.solver_seconds
        self.effort.unproven += not answer.optimal
        return answer
