"""Joins roles to a link: it hands them their events and carries out their effects."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from typing import Any, NamedTuple

from flexmarket.errors import FlexmarketError
from flexmarket.protocol import codec, topics
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import OBSERVER, Topic
from flexmarket.roles.role import Effect, Role, Save, Send, Wake, Work
from flexmarket.simulation.pool import Submit
from flexmarket.transport.faults import Fate, Network
from flexmarket.transport.link import Link

#: Of an oversized message, the log keeps only this much.
_EXCERPT_BYTES = 1000


class Logged(NamedTuple):
    """A message as it was published, and the injected fault that befell it."""

    time_s: float
    topic: str
    payload: bytes
    fault: str | None = None


class Host:
    """Any number of roles on one connection. The observer's host keeps the run's messages.

    A `network` belongs on the aggregator's host, which every message of the market passes.
    """

    def __init__(
        self,
        link: Link,
        run: str,
        roles: Sequence[Role],
        submit: Submit,
        network: Network | None = None,
        save: Callable[[], None] = lambda: None,
    ) -> None:
        self._link = link
        self._run = run
        self._roles = {role.address: role for role in roles}
        self._submit = submit
        self._network = network
        self._save = save
        self._keeps_log = OBSERVER in self._roles
        self._started_at = link.now()
        self.log: list[Logged] = []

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
        try:
            topic = Topic.parse(delivery.topic)
        except ProtocolError:  # there is nobody to answer
            self._note(delivery.topic, delivery.payload, None)
            return
        receive = partial(self._receive, topic, delivery.payload)
        if topic.sender in self._roles:
            receive()
        else:
            self._pass_on(topic, delivery.payload, receive)

    def _pass_on(self, topic: Topic, payload: bytes, action: Callable[[], None]) -> None:
        """Every message comes by here once, as it leaves a role or enters from outside."""
        fate = self._network.fate(topic, payload, self._link.now()) if self._network else Fate()
        self._note(str(topic), payload, fate.fault)
        for delay_s in fate.delays_s:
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
                    payload = codec.encode(message)
                    self._pass_on(topic, payload, partial(self._link.publish, str(topic), payload))
                case Wake(delay_s):
                    self._link.call_later(
                        delay_s, lambda: self._carry_out(role, role.wake(self._link.now()))
                    )
                case Work(function):
                    self._await(role, self._submit(function))
                case Save():
                    self._save()

    def _await(self, role: Role, future: Future[Any]) -> None:
        def resume() -> None:
            try:
                result = future.result()
            except BrokenExecutor as error:
                raise FlexmarketError("a solver process died; is memory short?") from error
            self._carry_out(role, role.resume(self._link.now(), result))

        self._link.when_done(future, resume)

    def _note(self, topic: str, payload: bytes, fault: str | None) -> None:
        if self._keeps_log:
            if len(payload) > codec.most_bytes(topic.rpartition("/")[2]):
                payload = payload[:_EXCERPT_BYTES]
            self.log.append(Logged(self._link.now() - self._started_at, topic, payload, fault))
