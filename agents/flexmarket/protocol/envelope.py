"""The base class of all messages, and the value types that several messages share."""

from collections.abc import Hashable
from datetime import UTC, datetime, timedelta
from typing import Annotated, ClassVar, Literal, TypeAlias

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from flexmarket.base import DESCRIBES_FIELDS, Array

VERSION = 1
#: The largest magnitude in a message: above any real energy or price, yet safe for a solver.
LARGEST = 1e9

Number: TypeAlias = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Amount: TypeAlias = Annotated[float, Field(ge=0, le=LARGEST)]
Count: TypeAlias = Annotated[int, Field(ge=0)]
Series: TypeAlias = tuple[Number, ...]
Text: TypeAlias = Annotated[str, Field(max_length=1000)]


def series(values: Array) -> Series:
    """Convert an array for a message: clip to ±LARGEST, round to nine decimals, drop -0.0."""
    return tuple((np.round(np.clip(values, -LARGEST, LARGEST), 9) + 0.0).tolist())


class JsonObject(BaseModel):
    """A JSON object. Unknown fields are ignored, so that a later version may add some."""

    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=DESCRIBES_FIELDS,
        defer_build=True,
    )


class Horizon(JsonObject):
    """Consecutive periods of equal length. Series hold one value for each, from period 0."""

    start: AwareDatetime
    """The start of period 0, with its UTC offset."""
    period_minutes: int = Field(gt=0)
    """The length of a period."""
    periods: int = Field(gt=0)
    """How many periods there are."""

    def time_of(self, period: int) -> datetime:
        """Return the start time of a period. Adding in UTC keeps clock changes out of it."""
        elapsed = timedelta(minutes=self.period_minutes * period)
        return (self.start.astimezone(UTC) + elapsed).astimezone(self.start.tzinfo)

    def part(self, first: int, periods: int) -> "Horizon":
        return Horizon(
            start=self.time_of(first), period_minutes=self.period_minutes, periods=periods
        )

    def locate(self, part: "Horizon") -> slice | None:
        """Return the slice of this horizon's periods that `part` covers, or None if no fit."""
        elapsed_s = part.start.timestamp() - self.start.timestamp()
        first, rest = divmod(elapsed_s, 60 * self.period_minutes)
        aligned = part.period_minutes == self.period_minutes and not rest
        if aligned and 0 <= first <= self.periods - part.periods:
            return slice(int(first), int(first) + part.periods)
        return None


class Message(JsonObject):
    """A typed, versioned message. Its sender and recipient are in the topic."""

    #: The message types that answer this one. The sender resends until such an answer arrives.
    answers: ClassVar[tuple[str, ...]] = ()

    version: Literal[1] = 1
    """The version of the protocol."""
    type: str
    """The kind of message, as in the topic."""
    conversation: int = Field(ge=1)
    """Chosen by the aggregator, higher for each new horizon. A reply repeats it."""
    run_id: Count = 0
    """Tells runs of the same name apart: a later run has a higher id, and numbers its conversations
    on from that id. An agent resets its state on a higher id. A reply may omit the field."""

    @property
    def turn(self) -> int:
        """The message's round or revision, or else 0. An answer repeats its question's value."""
        fields = self.__dict__
        return fields.get("round") or fields.get("revision") or 0

    @property
    def key(self) -> Hashable:
        """The conversation, type and turn, which identify a message and its duplicates."""
        return (self.conversation, self.type, self.turn)

    def is_answered_by(self, reply: "Message") -> bool:
        same_turn = (reply.conversation, reply.turn) == (self.conversation, self.turn)
        return same_turn and reply.type in self.answers
