"""Answer signals quickly from a site's LP relaxation, warm-started from an earlier basis."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import Detail
from flexmarket.optimisation.highs import WarmLp
from flexmarket.optimisation.program import Expression, Mask, Precision, Solution
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.formulation import SiteModel
from flexmarket.site.home import Site
from flexmarket.site.planner import (
    Answer,
    answer_of,
    breach_eur_kwh,
    estimate,
    first_detail,
    plan,
    site_program,
)
from flexmarket.site.schedule import Schedule
from flexmarket.site.signal import GOOD_PLAN_EUR, Signal

_HEADROOM = 1.25
"""The LP is built for this multiple of the price spread, so that later signals can reuse it."""
_UNLIMITED_KWH = 1e30
"""A limit that HiGHS takes as none at all."""
_KEPT_KWH = 3e-7
"""A net load that passes a signal's limit by no more than this keeps the limit."""


class _Loaded(NamedTuple):
    """A site's model and LP. The LP's last rows limit the net load, which `breach_kwh` may pass."""

    model: SiteModel
    lp: WarmLp
    breach_kwh: Expression
    spread_eur_kwh: float


class Relaxation:
    """The LP relaxation of one site in one session.

    Unpickling it in a solver process returns that process's cached copy, which keeps its basis.

    Args:
        site: The site as it is forecast for the session.
        solver: The solver for the signals that the LP cannot answer.
        takes_limits: Whether the LP has rows for a signal's limits on the net load.
        token: Identifies the relaxation across processes; by default a new one.
    """

    def __init__(
        self,
        site: Site,
        solver: SolverSettings,
        takes_limits: bool = False,
        token: int | None = None,
    ) -> None:
        self.site, self.solver, self.takes_limits = site, solver, takes_limits
        self.token = token or uuid.uuid4().int
        self._loaded: _Loaded | None = None

    def __reduce__(self) -> tuple[Callable[..., "Relaxation"], tuple[object, ...]]:
        return _resident, (self.site, self.solver, self.takes_limits, self.token)

    def answer(self, signal: Signal) -> Answer:
        """Answer a signal that has no proximal term, from the MILP if the LP gives no plan.

        An estimate (`max_nodes` is 0) with prices alone is the LP's solution, repaired. For any
        other signal, branching continues from the LP until the signal's tolerance is met.
        """
        prices = replace(Signal.none(self.site.periods), lambda_eur_kwh=signal.lambda_eur_kwh)
        loaded = self._covering(first_detail(self.site, prices).spread_eur_kwh)
        net, cost = loaded.model.net_kwh, loaded.lp.matrix.cost.copy()
        np.add.at(cost, net.columns, net.coefficients * signal.lambda_eur_kwh[:, None])
        if signal.max_nodes == 0 and signal.is_price_only:
            answer = estimate(loaded.model, signal, loaded.lp, cost)
            if answer and self.site.peak is not None:
                answer = self._narrowed(loaded, signal, cost, answer)
        else:
            answer = self._search(loaded, signal, cost)
        return answer or plan(self.site, signal, self.solver)

    def _narrowed(self, loaded: _Loaded, signal: Signal, cost: Array, answer: Answer) -> Answer:
        """Return an estimate with at most half of the gap of `answer`, if a short search finds one.

        The LP understates a battery's losses, so a repaired plan runs out of energy early. Under a
        peak charge that sets a new peak, which a solve with rounded integers avoids.
        """
        gap_eur = signal.priced_eur(answer.schedule) - (answer.bound_eur or -np.inf)
        if not GOOD_PLAN_EUR * self.site.money_unit_eur < gap_eur < np.inf:
            return answer
        nearer = replace(signal, tolerance_eur=gap_eur / 2, max_nodes=None)
        return self._search(loaded, nearer, cost) or answer

    def _search(self, loaded: _Loaded, signal: Signal, cost: Array) -> Answer | None:
        """Return the first repaired LP solution within the signal's tolerance; None if none is."""
        model, started, penalty_eur_kwh = (
            loaded.model,
            time.perf_counter(),
            breach_eur_kwh(self.site, signal),
        )
        cost[loaded.breach_kwh.columns] = penalty_eur_kwh
        repaired: dict[bytes, tuple[float, Schedule | None]] = {}

        def value_eur(values: Array) -> float:
            """Return the replayed plan's objective; ∞ if it passes a limit that the LP keeps."""
            if (key := values.tobytes()) not in repaired:
                point = Solution("stopped", values)
                schedule, breach_kwh = model.schedule(point), point.value(loaded.breach_kwh)
                repaired[key] = np.inf, schedule
                if schedule and not (_passes(signal, schedule) & (breach_kwh <= _KEPT_KWH)).any():
                    eur = signal.priced_eur(schedule) + penalty_eur_kwh * float(breach_kwh.sum())
                    repaired[key] = eur, schedule
            return repaired[key][0]

        limits_kwh = (
            np.array([signal.min_net_kwh, signal.max_net_kwh]) if signal.limits_net else None
        )
        precision = Precision(signal.tolerance_eur, signal.max_nodes, repair=value_eur)
        solution = loaded.lp.solve(cost, limits_kwh, None if signal.max_nodes == 0 else precision)
        if solution.values is None:
            return None
        eur, schedule = value_eur(solution.values), repaired[solution.values.tobytes()][1]
        is_near = (
            eur <= solution.objective + signal.tolerance_eur / 100
            or eur <= (solution.bound or 0.0) + signal.tolerance_eur
        )
        if schedule is None or not (is_near or signal.max_nodes == 0):
            return None
        return answer_of(model, signal, schedule, solution, time.perf_counter() - started)

    def _covering(self, spread_eur_kwh: float) -> _Loaded:
        """Return the site's model and LP, rebuilt if the price spread has outgrown them."""
        if (last := self._loaded) is not None and spread_eur_kwh <= last.spread_eur_kwh:
            return last
        periods, spread_eur_kwh = self.site.periods, _HEADROOM * spread_eur_kwh
        detail = Detail(np.zeros(periods, dtype=bool), spread_eur_kwh)
        model, program = site_program(self.site, Signal.none(periods), detail)
        breach_kwh = Expression.of(np.zeros(periods))
        if self.takes_limits:
            above, below = (program.variables(name, periods) for name in ("above", "below"))
            breach_kwh = above + below
            program.minimise(breach_kwh * self.site.money_unit_eur)
            program.at_most("net_limits", model.net_kwh - above + below, _UNLIMITED_KWH)
        lp = WarmLp(program.matrix(), self.site.money_unit_eur, breach_kwh.columns.size)
        if last is not None and len(last.lp.matrix.cost) == len(lp.matrix.cost):
            lp.bases = last.lp.bases  # no device's model depended on the spread
        self._loaded = _Loaded(model, lp, breach_kwh, spread_eur_kwh)
        return self._loaded


def _passes(signal: Signal, schedule: Schedule) -> Mask:
    """Mark the periods in which the schedule's net load lies outside the signal's limits."""
    net_kwh = schedule.net_kwh
    return (net_kwh < signal.min_net_kwh - _KEPT_KWH) | (net_kwh > signal.max_net_kwh + _KEPT_KWH)


@dataclass(frozen=True)
class Estimate:
    """A solver job that answers a signal from a site's LP relaxation."""

    relaxation: Relaxation
    signal: Signal

    @property
    def owner(self) -> str:
        """The site's name. Jobs of one owner should run in the process that caches its LP."""
        return self.relaxation.site.name

    def __call__(self) -> Answer:
        return self.relaxation.answer(self.signal)


_residents: dict[str, Relaxation] = {}


def _resident(site: Site, solver: SolverSettings, takes_limits: bool, token: int) -> Relaxation:
    """Return this process's cached relaxation of the site, or a new one if `token` differs."""
    if site.name not in _residents or _residents[site.name].token != token:
        _residents[site.name] = Relaxation(site, solver, takes_limits, token)
    return _residents[site.name]
