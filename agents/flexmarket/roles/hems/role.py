"""The HEMS agent, which answers the aggregator's messages without revealing its home's data."""

from collections import deque
from collections.abc import Hashable

import mesa

from flexmarket.protocol import site_messages as wire
from flexmarket.protocol.envelope import Horizon, Message, series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.observer_messages import Recall, ScheduleReport
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.conversion import plan_message, signal_from
from flexmarket.roles.disclosure import disclosed
from flexmarket.roles.hems.household import OWN_OPTIMUM, Household, SessionPlans, Solving
from flexmarket.roles.role import Effects, Role, Send
from flexmarket.site.schedule import Schedule
from flexmarket.site.signal import Plan


class HemsRole(Role):
    """The agent of one home. It answers messages in order of arrival, one solve at a time.

    Args:
        model: The Mesa model that holds the agent.
        household: The home to plan for.
        horizon: The periods for which the home has data.
        discloses: Whether to send the home's full model on request, as `central` needs.
    """

    def __init__(
        self, model: mesa.Model, household: Household, horizon: Horizon, discloses: bool = False
    ) -> None:
        self.site = household.site
        super().__init__(model, Address("hems", self.site.name))
        self._household = household
        self._horizon = horizon
        self._discloses = discloses
        self._replies: dict[Hashable, Message] = {}
        self._queue: deque[tuple[Address, Message]] = deque()
        self._job: Solving[Message] | None = None
        #: Whether the running solve was started for an earlier run, and must be discarded.
        self._is_job_stale = False

    @property
    def schedule(self) -> Schedule | None:
        """The dispatched schedule, or else the own optimum; None before the first session."""
        session = self._household.session
        return None if session is None else session.plans[session.chosen]

    def _forget_run(self) -> None:
        self._household = self._household.afresh()
        self._replies.clear()
        self._queue.clear()
        self._is_job_stale = self._job is not None

    def _knows(self, sender: Address) -> bool:
        return sender in (AGGREGATOR, OBSERVER)

    def _check(self, sender: Address, message: Message, now: float) -> None:
        if isinstance(message, wire.Call | Recall) and message.key not in self._replies:
            window = self._horizon.locate(message.horizon)
            if window is None:
                raise ProtocolError("invalid", "this site has no data for that horizon")
            if isinstance(message, wire.Call) and window.start < self._household.real.period:
                raise ProtocolError("expired", "that horizon starts in the past")
        if isinstance(message, wire.Meter):
            conversation = self._conversation(sender)
            if message.conversation != conversation.number or conversation.horizon is None:
                raise ProtocolError("out_of_turn", "this site had no call in that conversation")
        if isinstance(message, wire.Inspect) and not self._discloses:
            raise ProtocolError("invalid", "this site keeps its data to itself")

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

    def _on_result(self, result: object) -> Effects:
        if self._is_job_stale:
            self._job, self._is_job_stale = None, False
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
        """Return whether a queued signal can be skipped because a later round's is queued too.

        Exact price-only signals are never skipped, as the aggregator's lower bound needs them.
        """
        return (
            isinstance(question, wire.SignalMessage)
            and question.is_supersedable
            and any(
                isinstance(later, wire.SignalMessage) and later.round > question.round
                for _, later in self._queue
            )
        )

    def _answer(self, question: Message) -> Solving[Message]:
        if isinstance(question, Recall):  # the aggregator may still repeat its last questions
            self._replies = {key: m for key, m in self._replies.items() if m.type != "schedule"}
            return (yield from self._report(question))
        if isinstance(question, wire.Call):
            self._replies.clear()  # replies cached for earlier conversations are no longer needed
            window, options = self._window(question.horizon), (question.estimate, question.keep)
            yield from self._household.open(window, question.tolerance_eur, *options)
        session = self._household.session
        assert session is not None  # the protocol's state table requires a call first
        match question:
            case wire.SignalMessage():
                signal = signal_from(question, session.expected.periods)
                name = f"round-{question.round}"
                plan = yield from self._household.respond(session, signal, name)
                return plan_message(plan, question)
            case wire.Dispatch():
                return self._commit(question, session)
            case wire.Meter():
                return (yield from self._read_meter(question, session))
            case wire.Inspect():
                site = disclosed(session.expected)
                return wire.SiteData(conversation=question.conversation, site=site)
        own_kwh = session.plans[OWN_OPTIMUM].net_kwh
        return plan_message(Plan(OWN_OPTIMUM, own_kwh, 0.0, session.floor_eur), question)

    def _window(self, horizon: Horizon) -> slice:
        window = self._horizon.locate(horizon)
        assert window is not None  # `_check` has rejected horizons that the home has no data for
        return window

    def _commit(self, dispatch: wire.Dispatch, session: SessionPlans) -> wire.Ack:
        """Adopt the dispatched plan if its revision is the newest and the session has not begun."""
        is_in_time = self._household.real.period == session.window.start
        if dispatch.revision > session.revision and is_in_time:
            session.revision = dispatch.revision
            session.chosen = dispatch.plan if dispatch.plan in session.plans else OWN_OPTIMUM
        return wire.Ack(
            conversation=dispatch.conversation,
            revision=dispatch.revision,
            accepted=session.chosen == dispatch.plan,
        )

    def _read_meter(self, meter: wire.Meter, session: SessionPlans) -> Solving[wire.Reading]:
        """Simulate the metered periods, and return their net load and the market's cost so far."""
        passed = slice(session.window.start, session.window.start + len(meter.baseline_kwh))
        yield from self._household.live_until(passed.stop)
        history = self._household.history
        history.columns["baseline_net_kwh"][passed] = meter.baseline_kwh
        return wire.Reading(
            conversation=meter.conversation,
            net_kwh=series(history.columns["net_kwh"][passed]),
            cost_eur=history.cost_eur,
        )

    def _report(self, recall: Recall) -> Solving[ScheduleReport]:
        window = self._window(recall.horizon)
        yield from self._household.live_until(window.stop)
        return ScheduleReport(
            conversation=recall.conversation,
            columns={
                name: series(v[window]) for name, v in self._household.history.columns.items()
            },
            **vars(self._household.effort),
        )
