"""Progress text that names the parties that an agent is waiting for, and the reasons."""

from collections.abc import Mapping
from typing import NamedTuple

from flexmarket.protocol.topics import Address

#: The shortest wait that is reported to the user.
NOTICEABLE_S = 3.0

_MOST_NAMES = 3
_MOST_REASONS = 4


class Wait(NamedTuple):
    """A wait for replies, as shown to the user.

    Attributes:
        seconds: How long the wait has lasted.
        parties: Who has not replied and why, such as "hems.a and hems.b (busy)".
    """

    seconds: int
    parties: str

    @classmethod
    def of(cls, seconds: float, reasons: Mapping[Address, str]) -> "Wait":
        """Build a `Wait` from each party's reason for not replying, grouped by reason.

        Rejections are listed first, because waiting longer will not resolve them.
        """
        groups: dict[str, list[Address]] = {}
        for address in sorted(reasons):
            groups.setdefault(reasons[address], []).append(address)
        ranked = sorted(groups, key=lambda reason: "reject" not in reason)
        parts = [f"{_names(groups[reason])} ({reason})" for reason in ranked[:_MOST_REASONS]]
        if others := sum(len(groups[reason]) for reason in ranked[_MOST_REASONS:]):
            parts.append(f"{others:,} more")
        return cls(int(seconds), "; ".join(parts))

    def __str__(self) -> str:
        return f"{self.seconds} s for {self.parties}"


def _names(addresses: list[Address]) -> str:
    *names, last = map(str, addresses[:_MOST_NAMES])
    if len(addresses) > _MOST_NAMES:
        names, last = [*names, last], f"{len(addresses) - _MOST_NAMES:,} more"
    return f"{', '.join(names)} and {last}" if names else last
