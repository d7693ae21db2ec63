"""Messages that pass between any two parties."""

from typing import Literal

from flexmarket.protocol.envelope import Message, Text
from flexmarket.protocol.errors import Fault


class Receipt(Message):
    """Says that a message which needs no other answer has arrived."""

    type: Literal["receipt"] = "receipt"


class Close(Message):
    """The run is over; the agent may stop."""

    answers = ("goodbye",)
    type: Literal["close"] = "close"


class Goodbye(Message):
    """Answers the close."""

    type: Literal["goodbye"] = "goodbye"


class Rejection(Message):
    """Says why a message was not taken. It is never answered."""

    type: Literal["rejection"] = "rejection"
    rejected: Text
    """The type of the message, as its topic gave it."""
    rejected_turn: int | None = None
    """Its round or revision, or 0 if it has neither; null if it could not be read."""
    fault: Fault
    """The kind of mistake."""
    reason: Text
    """The mistake, for a person."""

    def concerns(self, message: Message) -> bool:
        return message.key == (self.conversation, self.rejected, self.rejected_turn)
