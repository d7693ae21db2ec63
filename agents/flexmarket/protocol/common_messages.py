"""Messages that pass between any two parties."""

from typing import Literal

from flexmarket.protocol.envelope import Message, Text
from flexmarket.protocol.errors import Fault


class Receipt(Message):
    """Acknowledges a message that needs no other answer."""

    type: Literal["receipt"] = "receipt"


class Close(Message):
    """Tells an agent that the run is over and that it may stop."""

    answers = ("goodbye",)
    type: Literal["close"] = "close"


class Goodbye(Message):
    """Acknowledges a `close` message."""

    type: Literal["goodbye"] = "goodbye"


class Rejection(Message):
    """Tells the sender why its message was rejected. A rejection is never answered."""

    type: Literal["rejection"] = "rejection"
    rejected: Text
    """The type of the rejected message, taken from its topic."""
    rejected_turn: int | None = None
    """The rejected message's round or revision; 0 if it has neither, null if it was unreadable."""
    fault: Fault
    """The kind of protocol violation."""
    reason: Text
    """A human-readable description of the violation."""

    def concerns(self, message: Message) -> bool:
        return message.key == (self.conversation, self.rejected, self.rejected_turn)
