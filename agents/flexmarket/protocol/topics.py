"""The addresses of the market's parties, and the MQTT topics between them.

A topic is `flexmarket/<run>/<sender>/<recipient>/<type>`. A party's address is one topic level, and
is also its user name on a broker with access control.
"""

import re
from typing import Literal, NamedTuple, TypeAlias
from urllib.parse import quote, unquote

from flexmarket.errors import InputError
from flexmarket.protocol.errors import ProtocolError

ROOT = "flexmarket"

Party: TypeAlias = Literal["aggregator", "observer", "hems", "buyer"]


class Address(NamedTuple):
    """The address of a market party: its kind and, for a HEMS or a buyer, its name."""

    party: Party
    name: str = ""

    def __str__(self) -> str:
        return f"{self.party}.{quote(self.name, safe='')}" if self.name else self.party

    @classmethod
    def parse(cls, level: str) -> "Address":
        """Parse a topic level. Only the canonical spelling passes, to prevent impersonation."""
        match level.partition("."):
            case ("aggregator" | "observer" as party, "", ""):
                return cls(party)
            case ("hems" | "buyer" as party, ".", name) if name:
                address = cls(party, unquote(name))
                if str(address) == level:
                    return address
        raise ProtocolError("malformed", f"{level!r} is not an address")


AGGREGATOR = Address("aggregator")
OBSERVER = Address("observer")


class Topic(NamedTuple):
    """The MQTT topic of one message: its run, sender, recipient and message type."""

    run: str
    sender: Address
    recipient: Address
    type: str

    def __str__(self) -> str:
        return f"{ROOT}/{self.run}/{self.sender}/{self.recipient}/{self.type}"

    @classmethod
    def parse(cls, topic: str) -> "Topic":
        match topic.split("/"):
            case [root, run, sender, recipient, kind] if root == ROOT:
                return cls(run, Address.parse(sender), Address.parse(recipient), kind)
        raise ProtocolError(
            "malformed", f"{topic!r} is not {ROOT}/<run>/<sender>/<recipient>/<type>"
        )


def check_run(run: str) -> None:
    """Raise InputError unless `run` is a valid run name."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", run):
        raise InputError(f"the name of a run is up to 64 letters, digits and _.-, not {run!r}")


def inbox(run: str, address: Address) -> str:
    """Return the MQTT topic filter for all messages sent to one party."""
    return f"{ROOT}/{run}/+/{address}/+"


def claims(run: str) -> str:
    """Return the topic on which aggregators claim a run name, outside that run's own topics."""
    return str(Topic(f"{run}~claim", AGGREGATOR, AGGREGATOR, "claim"))


def everything(run: str) -> str:
    """Return the MQTT topic filter for all messages of a run."""
    return f"{ROOT}/{run}/#"
