"""The home energy management system: it plans for its own site and keeps its data to itself."""

from collections import deque
from collections.abc import Generator, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import mesa

from flexmarket.protocol import site_messages as wire
from flexmarket.protocol.envelope import Horizon, Message, series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.observer_messages import Recall, ScheduleReport
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.role import Effects, Role, Send, Work
from flexmarket.roles.signals import incentive_of
from flexmarket.site.home import Site
from flexmarket.site.incentive import Incentive
from flexmarket.site.planner import Answer, plan
from flexmarket.site.schedule import Schedule
from flexmarket.site.solver import SolverSettings

T = TypeVar("T")
Solving = Generator[Work, Any, T]

BASELINE = "baseline"


@dataclass
class _Effort:
    solves: int = 0
    solver_s: float = 0.0
    unproven: int = 0


@dataclass
class _Plans:
    """The plans of one conversation, and the one that stands."""

    by_id: dict[str, Schedule] = field(default_factory=dict)
    chosen: str = BASELINE
    revision: int = 0
    is_metered: bool = False
    is_proven: bool = False


class HemsRole(Role):
    """Works through its questions in the order of their arrival, one solve at a time."""

    def __init__(
        self, model: mesa.Model, site: Site, horizon: Horizon, solver: SolverSettings
    ) -> None:
        super().__init__(model, Address("hems", site.name))
        self.site = site
        self._horizon = horizon
        self._solver = solver
        self._plans = _Plans()
        self._effort = _Effort()
        self._replies: dict[Hashable, Message] = {}
        self._queue: deque[tuple[Address, Message]] = deque()
        self._job: Solving[Message] | None = None

    @property
    def schedule(self) -> Schedule | None:
        """The plan that the site will carry out, once it has one."""
        return self._plans.by_id.get(self._plans.chosen)

    def _knows(self, sender: Address) -> bool:
        return sender in (AGGREGATOR, OBSERVER)

    def _check(self, sender: Address, message: Message, now: float) -> None:
        if isinstance(message, wire.Call | Recall) and message.horizon != self._horizon:
            raise ProtocolError("invalid", "this site has no data for that horizon")

    def _on_message(self, sender: Address, message: Message) -> Effects:
        if not message.answers:
            return
        if message.key in self._replies:
            yield Send(sender, self._replies[message.key])
        elif any(message.key == waiting.key for _, waiting in self._queue):
            yield Send(sender, wire.Busy(conversation=message.conversation))
        else:
            self._queue.append((sender, message))
            if self._job is None:
                yield from self._on_result(None)

    def _on_result(self, result: Answer | None) -> Effects:
        while self._queue:
            sender, question = self._queue[0]
            if self._job is None:
                if self._is_overtaken(question):
                    self._queue.popleft()
                    continue
                self._job, result = self._answer(question), None
            try:
                yield self._job.send(result)
                return
            except StopIteration as done:
                self._job = None
                self._queue.popleft()
                self._replies[question.key] = done.value
                yield Send(sender, done.value)

    def _is_overtaken(self, question: Message) -> bool:
        """A slow site skips to the newest signal. It answers every probe, for the bound."""
        return (
            isinstance(question, wire.Signal)
            and not question.is_probe
            and any(
                isinstance(later, wire.Signal) and later.round > question.round
                for _, later in self._queue
            )
        )

    def _answer(self, question: Message) -> Solving[Message]:
        if BASELINE not in self._plans.by_id:
            answer = yield from self._solve(None)
            self._plans.by_id[BASELINE], self._plans.is_proven = answer.schedule, answer.optimal
        match question:
            case wire.Signal():
                return (yield from self._replan(question))
            case wire.Dispatch():
                return self._commit(question)
            case wire.Meter():
                return self._read_meter(question)
            case Recall():
                return self._report(question)
        return self._describe(question, BASELINE, 0.0 if self._plans.is_proven else None)

    def _solve(self, incentive: Incentive | None) -> Solving[Answer]:
        answer: Answer = yield Work(partial(plan, self.site, incentive, self._solver))
        self._effort.solves += 1
        self._effort.solver_s += answer.solver_seconds
        self._effort.unproven += not answer.optimal
        return answer

    def _replan(self, signal: wire.Signal) -> Solving[wire.Plan]:
        baseline = self._plans.by_id[BASELINE]
        incentive = incentive_of(signal, len(baseline.net_kwh))
        answer = yield from self._solve(incentive)
        plan_id = f"round-{signal.round}"
        self._plans.by_id[plan_id] = answer.schedule
        bound_eur = answer.bound_eur
        if bound_eur is not None:
            bound_eur -= baseline.cost_eur + float(incentive.lambda_eur_kwh @ baseline.net_kwh)
        return self._describe(signal, plan_id, bound_eur)

    def _describe(
        self, question: Message, plan_id: str, bound_eur: float | None = None
    ) -> wire.Plan:
        schedule = self._plans.by_id[plan_id]
        return wire.Plan(
            conversation=question.conversation,
            round=question.turn,
            plan=plan_id,
            net_kwh=series(schedule.net_kwh),
            cost_eur=schedule.cost_eur - self._plans.by_id[BASELINE].cost_eur,
            bound_eur=bound_eur,
        )

    def _commit(self, dispatch: wire.Dispatch) -> wire.Ack:
        plans = self._plans
        is_known = dispatch.plan in plans.by_id
        if dispatch.revision > plans.revision and not plans.is_metered:
            plans.revision = dispatch.revision
            plans.chosen = dispatch.plan if is_known else BASELINE
        return wire.Ack(
            conversation=dispatch.conversation,
            revision=dispatch.revision,
            accepted=plans.chosen == dispatch.plan,
        )

    def _carry_out(self) -> tuple[Schedule, Schedule]:
        """What the site did, and what it would have done alone. No dispatch changes it now."""
        self._plans.is_metered = True
        return self._plans.by_id[self._plans.chosen], self._plans.by_id[BASELINE]

    def _read_meter(self, meter: wire.Meter) -> wire.Reading:
        done, baseline = self._carry_out()
        return wire.Reading(
            conversation=meter.conversation,
            net_kwh=series(done.net_kwh),
            cost_eur=done.cost_eur - baseline.cost_eur,
        )

    def _report(self, recall: Recall) -> ScheduleReport:
        done, baseline = self._carry_out()
        columns = {
            "baseline_net_kwh": baseline.net_kwh,
            "net_kwh": done.net_kwh,
            "charge_kwh": done.charge_kwh,
            "discharge_kwh": done.discharge_kwh,
            "pv_kwh": done.pv_kwh,
            "soc_kwh": done.soc_kwh,
            "load_kwh": self.site.load_kwh,
            "pv_available_kwh": self.site.pv_kwh,
            "energy_eur": done.energy_eur,
            "ageing_eur": done.ageing_eur,
            "baseline_cost_eur": baseline.energy_eur.round(9) + baseline.ageing_eur.round(9),
        }
        return ScheduleReport(
            conversation=recall.conversation,
            columns={name: series(values) for name, values in columns.items()},
            **vars(self._effort),
        )
