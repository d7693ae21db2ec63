"""Protocol violations by other agents. Each is rejected and counted, and never ends a run."""

from typing import Literal, TypeAlias

Fault: TypeAlias = Literal[
    "malformed",
    "oversized",
    "non_finite",
    "wrong_version",
    "wrong_length",
    "unknown_sender",
    "expired",
    "out_of_turn",
    "invalid",
]


class ProtocolError(Exception):
    """A received message breaks the protocol."""

    def __init__(self, fault: Fault, reason: str) -> None:
        super().__init__(reason)
        self.fault = fault
        self.reason = reason
