"""The base class of all agents, and the effects that an agent asks its host to carry out.

A role does no I/O. Its host passes it events (start, message, timer, job result), and the role
returns effects (`Send`, `Wake`, `Work`, `Save`).
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import mesa

from flexmarket.protocol.common_messages import Close, Goodbye, Rejection
from flexmarket.protocol.conversation import Conversation
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import AGGREGATOR, Address


@dataclass(frozen=True)
class Send:
    """An effect that asks the host to publish `message` to the party `to`."""

    to: Address
    message: Message


@dataclass(frozen=True)
class Wake:
    """An effect that asks the host to call `Role.wake` after `delay_s` seconds."""

    delay_s: float


@dataclass(frozen=True)
class Work:
    """An effect that runs a pure function in a solver process; `Role.resume` gets the result."""

    function: Callable[[], Any]


@dataclass(frozen=True)
class Save:
    """An effect that writes the journal, or a due checkpoint, to disk before any later effect."""


Effect: TypeAlias = Send | Wake | Work | Save
Effects: TypeAlias = Iterator[Effect]


class Role(mesa.Agent):  # type: ignore[misc]
    """A Mesa agent that plays one market party, and checks its messages against the protocol.

    The host calls `start`, `receive`, `wake` and `resume` with the present time in seconds, and
    carries out the effects that they return. Subclasses override the `_on_*` hooks.
    """

    def __init__(self, model: mesa.Model, address: Address) -> None:
        super().__init__(model)
        self.address = address
        self.finished = False
        #: The highest `run_id` received, which identifies the latest run of this name.
        self.run_id = 0
        self._conversations: dict[Address, Conversation] = {}
        self._now = 0.0

    def start(self, now: float) -> list[Effect]:
        """Start the role once its host has connected, and return the first effects."""
        return self._react(now, self._on_start)

    def receive(self, now: float, sender: Address, message: Message) -> list[Effect]:
        """Check and handle an incoming message, and return the resulting effects.

        A message that breaks the protocol changes no state, and is answered with a rejection.
        A reply that arrives after its conversation has ended is ignored.
        """
        try:
            if not self._knows(sender):
                raise ProtocolError("unknown_sender", f"{sender} is not in this market")
            self._follow_run(sender, message)
            conversation = self._conversation(sender)
            message = conversation.in_full(message)
            if message.conversation < conversation.number and self._is_moot(sender, message):
                return []
            conversation.check(sender.party, message)
            self._check(sender, message, now)
        except ProtocolError as error:
            return self.reject(sender, message.type, error, message)
        conversation.record(sender.party, message)
        if isinstance(message, Close):
            self.finished = True
            return [Send(sender, Goodbye(conversation=message.conversation))]
        return self._react(now, lambda: self._on_message(sender, message))

    def wake(self, now: float) -> list[Effect]:
        """Handle the expiry of a timer set by `Wake`, and return the resulting effects."""
        return self._react(now, self._on_wake)

    def resume(self, now: float, result: object) -> list[Effect]:
        """Handle the result of a finished `Work` job, and return the resulting effects."""
        return self._react(now, lambda: self._on_result(result))

    def reject(
        self, sender: Address, kind: str, error: ProtocolError, message: Message | None = None
    ) -> list[Effect]:
        """Return the effect that sends a rejection for an invalid message.

        Args:
            sender: The party that sent the invalid message.
            kind: The message's type, from its topic. An invalid rejection gets no reply.
            error: The protocol violation to report.
            message: The message, or None if it could not be decoded.
        """
        if kind == "rejection":
            return []
        rejection = Rejection(
            conversation=message.conversation if message else self._latest(sender),
            rejected=kind[:100],
            rejected_turn=message.turn if message else None,
            fault=error.fault,
            reason=error.reason[:1000],
        )
        return [Send(sender, rejection)]

    def _follow_run(self, sender: Address, message: Message) -> None:
        """Reset the role if the message has a higher `run_id`, and reject a lower one."""
        if not message.run_id or self.address == AGGREGATOR or sender.party in ("hems", "buyer"):
            return
        if message.run_id < self.run_id:
            raise ProtocolError("expired", "a later run of this name has begun")
        if message.run_id > self.run_id:
            self.run_id = message.run_id
            self._conversations.clear()
            self._forget_run()

    def _forget_run(self) -> None:
        """Discard the state of an earlier run of the same name; a hook for subclasses."""

    def _react(self, now: float, handler: Callable[[], Iterable[Effect]]) -> list[Effect]:
        self._now = now
        effects = list(handler())
        for effect in effects:
            if isinstance(effect, Send):
                self._conversation(effect.to).record(self.address.party, effect.message)
        return effects

    def _latest(self, peer: Address) -> int:
        return max(self._conversations[peer].number, 1) if peer in self._conversations else 1

    def _conversation(self, peer: Address) -> Conversation:
        if peer not in self._conversations:
            self._conversations[peer] = Conversation(self.address.party, peer.party)
        return self._conversations[peer]

    def _knows(self, sender: Address) -> bool:
        """Return whether this role accepts messages from `sender`."""
        return True

    def _is_moot(self, sender: Address, message: Message) -> bool:
        """Return whether a message of an earlier conversation is ignored, instead of rejected."""
        return False

    def _check(self, sender: Address, message: Message, now: float) -> None:
        """Raise ProtocolError if a message fails the role's own checks; a hook for subclasses."""

    def _on_start(self) -> Iterable[Effect]:
        return ()

    def _on_message(self, sender: Address, message: Message) -> Iterable[Effect]:
        return ()

    def _on_wake(self) -> Iterable[Effect]:
        return ()

    def _on_result(self, result: Any) -> Iterable[Effect]:
        return ()
