"""The conformance test runner: it acts as the aggregator towards one agent."""

import json
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeVar

from flexmarket.protocol import codec, topics
from flexmarket.protocol.common_messages import Close, Goodbye, Rejection
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.monitor import ProtocolMonitor
from flexmarket.protocol.topics import AGGREGATOR, Address, Topic
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.transport.link import Delivery, Link

M = TypeVar("M", bound=Message)
T = TypeVar("T")

_RESEND_S = 1.0


class BreachError(Exception):
    """The agent broke the rule that is being tested."""


class NotTestableError(Exception):
    """What the agent has said so far gives no way to test the rule."""


def require(condition: object, otherwise: str) -> None:
    """Raise BreachError with the text `otherwise` unless `condition` is true."""
    if not condition:
        raise BreachError(otherwise)


def given(value: T | None, otherwise: str) -> T:
    """Return a rule's precondition, or skip the rule with `otherwise` if it is None or false."""
    if not value:
        raise NotTestableError(otherwise)
    return value


class Verdict(NamedTuple):
    """The outcome of testing one rule, and the reason if it did not pass."""

    outcome: Literal["PASS", "FAIL", "SKIP"]
    rule: str
    reason: str = ""


class ConformanceSuite:
    """The base of a conformance suite, with the rules that hold for every agent.

    A subclass's rules are its `check_` methods, run in the order of their definition. A rule's
    docstring is the text that the user sees. If the first rule fails, the others are skipped.
    """

    def __init__(
        self, link: Link, run: str, agent: Address, config: AggregatorConfig, timeout_s: float
    ) -> None:
        self.agent, self.horizon, self.timeout_s = agent, config.horizon, timeout_s
        self.perfect_forecasts = config.perfect_forecasts
        self.contract = config.buyers.get(agent.name)
        self.conversation = 1
        self._link, self._run = link, run
        self._referee = ProtocolMonitor()
        self._violations: list[str] = []
        link.subscribe([f"{topics.ROOT}/{run}/{agent}/#"])

    def verdicts(self, join_s: float) -> Iterator[Verdict]:
        """Test each rule and yield its verdict. The agent has `join_s` for its first answer."""
        names = [name for name in vars(type(self)) if name.startswith("check_")]
        first, *others = (getattr(self, name) for name in names)
        usual_s, self.timeout_s = self.timeout_s, join_s
        yield (opening := _run_rule(first))
        self.timeout_s = usual_s
        for rule in (*others, self._retains_nothing, self._says_goodbye, self._is_always_valid):
            if opening.outcome == "PASS":
                yield _run_rule(rule)
            else:
                yield Verdict("SKIP", _text(rule), "the first rule failed")

    def ask(self, question: Message, kind: type[M]) -> M:
        """Send `question` and return the reply. Raise BreachError unless it is of type `kind`."""
        reply = self.exchange(question)
        if not isinstance(reply, kind):
            raise BreachError(f"the {question.type} was answered by {_describe(reply)}")
        return reply

    def exchange(self, question: Message, payload: bytes | None = None) -> Message:
        """Resend `question`, or `payload` in its place, and return the answer or rejection."""
        self._referee.note(self._topic(question.type), question)

        def is_reply(reply: Message) -> bool:
            is_refused = isinstance(reply, Rejection) and reply.rejected == question.type
            return is_refused or question.is_answered_by(reply)

        return self._resend_until(question.type, payload or codec.encode(question), is_reply)

    def expect_answer_despite_unknown_field(self, question: Message, kind: type[Message]) -> None:
        """Send `question` with an extra field, and require a reply of type `kind`."""
        payload = json.dumps(question.model_dump(mode="json") | {"from_a_later_version": 1})
        reply = self.exchange(question, payload.encode())
        require(isinstance(reply, kind), f"it rejected the {question.type}")

    def start_conversation(self) -> None:
        """Move on to the next conversation, once all replies to this one have arrived."""
        self.drain()
        self.conversation += 1

    def send(self, message: Message) -> None:
        """Send once, without waiting."""
        self._referee.note(self._topic(message.type), message)
        self._link.publish(str(self._topic(message.type)), codec.encode(message))

    def expect_rejection(self, kind: str, payload: bytes, fault: str) -> None:
        """Send `payload` as a message of type `kind`, and require a rejection as `fault`."""
        self.drain()
        reply = self._resend_until(kind, payload, lambda reply: reply.type != "busy")
        if not isinstance(reply, Rejection) or (reply.rejected, reply.fault) != (kind, fault):
            raise BreachError(
                f"expected a rejection of the {kind} as {fault}, not {_describe(reply)}"
            )

    def drain(self) -> None:
        """Read late replies to resent messages, so that none is taken for the next reply."""
        while any(True for _ in self._deliveries(0.3, self._read)):
            pass

    def _resend_until(
        self, kind: str, payload: bytes, is_reply: Callable[[Message], bool]
    ) -> Message:
        violations, deadline = len(self._violations), self._link.now() + self.timeout_s
        while self._link.now() < deadline and len(self._violations) == violations:
            self._link.publish(str(self._topic(kind)), payload)
            for reply in self._deliveries(_RESEND_S, self._read):
                if is_reply(reply):
                    return reply
        silence = f"no answer to the {kind} within {self.timeout_s:g} s"
        raise BreachError(
            self._violations[violations] if self._violations[violations:] else silence
        )

    def _deliveries(
        self, seconds: float, read: Callable[[Delivery], Message | None]
    ) -> Iterator[Message]:
        is_over: list[bool] = []
        self._link.call_later(seconds, lambda: is_over.append(True))
        while not is_over:
            if (delivery := self._link.next_delivery()) and (message := read(delivery)):
                yield message

    def _read(self, delivery: Delivery) -> Message | None:
        try:
            return self._referee.read(Topic.parse(delivery.topic), delivery.payload)
        except ProtocolError as error:
            self._violations.append(
                f"its {delivery.topic.rpartition('/')[2]} is {error.fault}: {error}"
            )
            return None

    def _topic(self, kind: str) -> Topic:
        return Topic(self._run, AGGREGATOR, self.agent, kind)

    def _retains_nothing(self) -> None:
        """It leaves no retained message on the broker."""
        self.drain()
        self._link.subscribe([f"{topics.ROOT}/{self._run}/{self.agent}/{AGGREGATOR}/+"])
        retained: list[Delivery] = []
        list(self._deliveries(0.5, lambda delivery: retained.append(delivery)))
        require(not retained, f"the broker kept {', '.join(each.topic for each in retained)}")

    def _says_goodbye(self) -> None:
        """It answers the close with a goodbye."""
        self.ask(Close(conversation=self.conversation), Goodbye)

    def _is_always_valid(self) -> None:
        """Every message that it sent is valid and in turn."""
        require(not self._violations, "; ".join(list(dict.fromkeys(self._violations))[:3]))


def _run_rule(rule: Callable[[], None]) -> Verdict:
    try:
        rule()
    except BreachError as breach:
        return Verdict("FAIL", _text(rule), str(breach))
    except NotTestableError as reason:
        return Verdict("SKIP", _text(rule), str(reason))
    return Verdict("PASS", _text(rule))


def _text(rule: Callable[[], None]) -> str:
    return rule.__doc__ or rule.__name__


def _describe(reply: Message) -> str:
    if isinstance(reply, Rejection):
        return f"a rejection as {reply.fault} ({reply.reason})"
    return f"a {reply.type}"
