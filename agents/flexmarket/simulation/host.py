"""Connect roles to a link: deliver their events, carry out their effects, claim the run's name."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from flexmarket.errors import FlexmarketError
from flexmarket.protocol import codec, topics
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Topic
from flexmarket.results.log import Logged
from flexmarket.results.log_file import RunLog
from flexmarket.roles.role import Effect, Role, Save, Send, Wake, Work
from flexmarket.simulation.pool import Submit
from flexmarket.transport.faults import FaultyNetwork
from flexmarket.transport.link import Link

#: How long an aggregator waits for objections to its run name. As a `run_id` is a time in seconds,
#: the wait also gives successive runs different ids.
_LISTEN_S = 1.0

_WANTED, _HELD = b"wanted", b"held"


class NameClaim:
    """Keeps two runs from using one name on one broker at the same time.

    An aggregator publishes `wanted TOKEN`, and `held TOKEN` if nobody objects. The holder objects
    by repeating `held`. Of two that both want the name, the lower token wins. Nothing is retained,
    so the name of an aggregator that has crashed is free at once.
    """

    def __init__(self, link: Link, run: str) -> None:
        self.topic = topics.claims(run)
        self._link = link
        self._run = run
        self._token = secrets.token_hex(8).encode()
        self._state = _WANTED

    def acquire(self, may_be_taken: bool = True) -> None:
        """Claim the run name, or raise FlexmarketError if another run is using it.

        Call this before anything else uses the link.

        Args:
            may_be_taken: False for a random name, which needs no wait for objections.
        """
        try:
            self._link.subscribe([self.topic])
        except FlexmarketError:  # the ACL forbids the claim topic, so run without a claim
            return
        if may_be_taken:
            self._link.call_later(_LISTEN_S, self._hold)
            self._publish()
        else:
            self._hold()
        while self._state == _WANTED:
            if (delivery := self._link.next_delivery()) is not None:
                self.hear(delivery.payload)

    def hear(self, payload: bytes) -> None:
        """Object to another aggregator's claim, or raise FlexmarketError if that claim wins."""
        state, _, token = payload.partition(b" ")
        if token == self._token or state not in (_WANTED, _HELD):
            return
        if state == self._state == _HELD:  # this process was paused, and did not object in time
            with suppress(FlexmarketError):
                self._publish()
        if state == _HELD or (self._state == _WANTED and token < self._token):
            raise FlexmarketError(
                f"Another run named {self._run!r} is under way on {self._link.description}. "
                "Wait for its end, or choose another name with --run."
            )
        self._publish()

    def _hold(self) -> None:
        self._state = _HELD
        self._publish()

    def _publish(self) -> None:
        self._link.publish(self.topic, self._state + b" " + self._token)


#: The number of bytes of an oversized message that the log keeps.
_EXCERPT_BYTES = 1000

# A run uses the same few topics for each site in every round.
_parse_topic = lru_cache(maxsize=2**16)(Topic.parse)
_topic_text = lru_cache(maxsize=2**16)(Topic.__str__)


class Host:
    """Runs any number of roles on one connection, and logs all messages if it has the observer.

    Args:
        link: The connection to the broker or the in-memory bus.
        run: The name of the run.
        roles: The agents to host.
        submit: The function that runs a role's `Work` jobs.
        network: Injects faults. Give it to the aggregator's host, which all market messages pass.
        save: Writes the journal or the checkpoint when the aggregator returns a `Save` effect.
        claim: The aggregator's claim to the run name, on a broker that others may use.
        log: The log to add to, if the observer is among the roles. By default, a complete one.
    """

    def __init__(
        self,
        link: Link,
        run: str,
        roles: Sequence[Role],
        submit: Submit,
        network: FaultyNetwork | None = None,
        save: Callable[[], None] = lambda: None,
        claim: NameClaim | None = None,
        log: RunLog | None = None,
    ) -> None:
        self._link = link
        self._run = run
        self._roles = {role.address: role for role in roles}
        self._submit = submit
        self._network = network
        self._save = save
        self._claim = claim
        #: Hashes of the messages in transit between this host's roles; kept only with a claim.
        self._expected: Counter[int] = Counter()
        self._logged_run_id = 0
        self._keeps_log = OBSERVER in self._roles
        #: The link's time at which the last message arrived.
        self.heard_at = link.now()
        self._encoded: tuple[Message | None, bytes] = (None, b"")
        self.log = log or RunLog()
        self._started_at = link.now() - (self.log.entries[-1].time_s if self.log.entries else 0.0)

    def start(self) -> None:
        if self._keeps_log:
            self._link.subscribe([topics.everything(self._run)])
        else:
            self._link.subscribe([topics.inbox(self._run, address) for address in self._roles])
        for role in self._roles.values():
            self._carry_out(role, role.start(self._link.now()))

    def handle_event(self) -> None:
        """Wait for the next message, timer or finished solve, and deal with it."""
        delivery = self._link.next_delivery()
        if delivery is None:
            return
        if self._claim and delivery.topic == self._claim.topic:
            self._claim.hear(delivery.payload)
            return
        self.heard_at = self._link.now()
        try:
            topic = _parse_topic(delivery.topic)
        except ProtocolError:  # the topic names no sender to send a rejection to
            self._note(delivery.topic, delivery.payload, None, is_own=False)
            return
        receive = partial(self._receive, topic, delivery.payload)
        if topic.sender not in self._roles:
            self._follow_run(topic, delivery.payload)
            self._pass_on(topic, delivery.payload, receive)
        elif self._claim is None or self._was_sent_here(topic, delivery.payload):
            receive()

    def _follow_run(self, topic: Topic, payload: bytes) -> None:
        """Clear the log when a call shows that a later run of the same name has begun."""
        if self._keeps_log and (topic.sender, topic.type) == (AGGREGATOR, "call"):
            with suppress(ProtocolError):
                run_id = codec.decode(topic.type, payload).run_id
                if run_id > self._logged_run_id > 0:
                    self.log.clear()
                    self._started_at = self._link.now()
                self._logged_run_id = max(run_id, self._logged_run_id)

    def _was_sent_here(self, topic: Topic, payload: bytes) -> bool:
        """Return whether this host sent the message, not a stale agent of the same address."""
        key = hash((topic, payload))
        count = self._expected.pop(key, 0)
        if count > 1:
            self._expected[key] = count - 1
        return count > 0

    def _publish(self, topic: Topic, payload: bytes) -> None:
        if self._claim and topic.recipient in self._roles:
            self._expected[hash((topic, payload))] += 1
        self._link.publish(_topic_text(topic), payload)

    def _pass_on(self, topic: Topic, payload: bytes, action: Callable[[], None]) -> None:
        """Log a message, apply any injected fault, and call `action` for each copy that arrives."""
        is_own = topic.sender in self._roles
        if self._network is None:
            self._note(_topic_text(topic), payload, None, is_own)
            action()
            return
        transmission = self._network.transmit(topic, payload, self._link.now())
        self._note(_topic_text(topic), payload, transmission.fault, is_own)
        for delay_s in transmission.delays_s:
            if delay_s:
                self._link.call_later(delay_s, action)
            else:
                action()

    def _receive(self, topic: Topic, payload: bytes) -> None:
        role = self._roles.get(topic.recipient)
        if role is None:
            return
        try:
            message = codec.decode(topic.type, payload)
        except ProtocolError as error:
            self._carry_out(role, role.reject(topic.sender, topic.type, error))
        else:
            self._carry_out(role, role.receive(self._link.now(), topic.sender, message))

    def _carry_out(self, role: Role, effects: Iterable[Effect]) -> None:
        for effect in effects:
            match effect:
                case Send(to, message):
                    topic = Topic(self._run, role.address, to, message.type)
                    payload = self._encode(message)
                    self._pass_on(topic, payload, partial(self._publish, topic, payload))
                case Wake(delay_s):
                    self._link.call_later(
                        delay_s, lambda: self._carry_out(role, role.wake(self._link.now()))
                    )
                case Work(function):
                    self._await(role, self._submit(function))
                case Save():
                    self._save()

    def _encode(self, message: Message) -> bytes:
        """Encode a message, reusing the bytes if it is the same as the last one."""
        if message is not self._encoded[0]:
            self._encoded = (message, codec.encode(message))
        return self._encoded[1]

    def _await(self, role: Role, future: Future[Any]) -> None:
        def resume() -> None:
            try:
                result = future.result()
            except BrokenExecutor as error:
                raise FlexmarketError("a solver process died; is memory short?") from error
            self._carry_out(role, role.resume(self._link.now(), result))

        self._link.when_done(future, resume)

    def _note(self, topic: str, payload: bytes, fault: str | None, is_own: bool) -> None:
        if self._keeps_log:
            if len(payload) > codec.most_bytes(topic.rpartition("/")[2]):
                payload, is_own = payload[:_EXCERPT_BYTES], False
            time_s = self._link.now() - self._started_at
            self.log.add(Logged(time_s, topic, payload, fault, is_json=is_own))
