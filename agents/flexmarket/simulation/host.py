"""Joins roles to a link: it hands them their events and carries out their effects."""

from collections.abc import Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

from flexmarket.errors import FlexmarketError
from flexmarket.protocol import codec, topics
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import OBSERVER, Topic
from flexmarket.roles.role import Effect, Role, Send, Wake, Work
from flexmarket.simulation.pool import Submit
from flexmarket.transport.link import Link


class Logged(NamedTuple):
    """A message as it was published."""

    time_s: float
    topic: str
    payload: bytes


class Host:
    """Any number of roles on one connection. The observer's host keeps the run's messages."""

    def __init__(self, link: Link, run: str, roles: Sequence[Role], submit: Submit) -> None:
        self._link = link
        self._run = run
        self._roles = {role.address: role for role in roles}
        self._submit = submit
        self._keeps_log = OBSERVER in self._roles
        self._started_at = link.now()
        self.log: list[Logged] = []

    @property
    def elapsed_s(self) -> float:
        return self._link.now() - self._started_at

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
            self._note(delivery.topic, delivery.payload)
            return
        if topic.sender not in self._roles:
            self._note(delivery.topic, delivery.payload)
        role = self._roles.get(topic.recipient)
        if role is None:
            return
        try:
            message = codec.decode(topic.type, delivery.payload)
        except ProtocolError as error:
            self._carry_out(role, role.reject(topic.sender, topic.type, error))
        else:
            self._carry_out(role, role.receive(self._link.now(), topic.sender, message))

    def _carry_out(self, role: Role, effects: Iterable[Effect]) -> None:
        for effect in effects:
            match effect:
                case Send(to, message):
                    topic = str(Topic(self._run, role.address, to, message.type))
                    payload = codec.encode(message)
                    self._note(topic, payload)
                    self._link.publish(topic, payload)
                case Wake(delay_s):
                    self._link.call_later(
                        delay_s, lambda: self._carry_out(role, role.wake(self._link.now()))
                    )
                case Work(function):
                    self._await(role, self._submit(function))

    def _await(self, role: Role, future: Future[Any]) -> None:
        def resume() -> None:
            try:
                result = future.result()
            except BrokenExecutor as error:
                raise FlexmarketError("a solver process died; is memory short?") from error
            self._carry_out(role, role.resume(self._link.now(), result))

        self._link.when_done(future, resume)

    def _note(self, topic: str, payload: bytes) -> None:
        if self._keeps_log:
            self.log.append(Logged(self.elapsed_s, topic, payload))
