"""What a host of agents needs from the outside world: a connection, a clock and an event queue."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

Callback = Callable[[], object]


class Delivery(NamedTuple):
    """One message as it arrived."""

    topic: str
    payload: bytes


class Link(Protocol):
    """One connection, with the clock and the event queue of the host that owns it.

    A link belongs to one thread. Events are handled in the order in which they happened, so a
    reply that arrived before a deadline is seen before it, however busy the host was.
    """

    description: str
    """Where the messages go, in words for the user. Never holds a password."""

    url: str
    """By which another process reaches the same broker. It may hold a password."""

    def now(self) -> float:
        """Seconds since the epoch. Never runs backwards; simulated on the memory bus."""

    def subscribe(self, filters: Sequence[str]) -> None:
        """Receive the topics that match, from the moment this returns and across reconnects.

        Where filters overlap, a broker may deliver a message once for each.
        """

    def publish(self, topic: str, payload: bytes) -> None:
        """Send a message at QoS 1, not retained."""

    def call_later(self, delay_s: float, callback: Callback) -> None:
        """Have `next_delivery` call `callback()` once the delay has passed."""

    def when_done(self, future: Future[Any], callback: Callback) -> None:
        """Have `next_delivery` call `callback()` once the future has ended, in whatever way."""

    def next_delivery(self) -> Delivery | None:
        """Wait for one event. Return it if it is a message; else run its callback."""

    def close(self) -> None:
        """Give unsent messages a bounded time to leave, then disconnect."""
