"""A paho client that stays connected and subscribed, and says clearly when it cannot."""

import logging
import secrets
import socket
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from flexmarket.errors import FlexmarketError
from flexmarket.transport.address import BrokerAddress
from flexmarket.transport.link import Delivery
from flexmarket.transport.parts import Assembler, split

CONNECT_S = 8.0
"""How long the first connection may take."""

PATIENCE_S = 60.0
"""How long the broker may stay away, or leave a request unanswered, before the run ends."""

POLL_S = 0.1
"""The longest single wait, so that Ctrl-C and a lost broker are noticed on every platform."""

#: The paho callbacks that `Connection` handles, each with its method `_on_<name>`.
_CALLBACKS = ("connect", "connect_fail", "disconnect", "subscribe", "publish", "message")
_QOS = 1
_KEEPALIVE_S = 20
_MAX_IN_FLIGHT = 100
_MAX_UNACKNOWLEDGED = 30_000  # MQTT has 65,535 packet ids, and paho drops what finds none free
_STOP_S = 1.0
_LOGIN_HINT = "so set FLEXMARKET_PASSWORD or FLEXMARKET_PASSWORD_FILE"
#: A message counts as too large once it was the largest on its way in this many hang-ups in a row.
_HANG_UPS = 3
_SMALLEST_PART_BYTES = 256
#: After this many, with a message too small to split, the run ends.
_MOST_HANG_UPS = 10
#: An absence of the broker is reported after this long.
_NOTICEABLE_S = 3.0

# OpenSSL's X509_V_ERR codes.
_OUT_OF_DATE = (9, 10)
_WRONG_NAME = (62, 64)
_STRICT_CHECKS = range(78, 95)

_log = logging.getLogger(__name__)


class Connection:
    """One MQTT 3.1.1 session. `receive` and the `_on_` methods run on paho's network thread.

    MQTT 3.1.1 has no way to learn a broker's packet limit: it just hangs up. A message over which
    it does so again and again is sent in parts, and so is each later one of its size.
    """

    def __init__(
        self,
        address: BrokerAddress,
        receive: Callable[[Delivery], None],
        patience_s: float = PATIENCE_S,
    ) -> None:
        self._address = address
        self._receive = receive
        self._patience_s = patience_s
        self._changed = threading.Condition()
        self._closed = False
        self._away_since: float | None = time.monotonic()
        self._trouble: str | None = None
        self._granted: dict[str, bool | None] = {}  # by filter; None until the broker answers
        self._requests: dict[int | None, list[str]] = {}  # filters by packet id
        self._unacknowledged: dict[int, Delivery] = {}  # by packet id
        self._acknowledged: deque[int] = deque()  # packet ids that are still to be struck off
        self._assembler = Assembler()
        self._most_bytes = sys.maxsize
        self._hang_ups = self._hang_ups_seen = 0
        self._suspect: Delivery | None = None
        self._strikes = 0
        self._reported_absence: float | None = None
        self._client = self._attached_client()

    def _attached_client(self) -> Client:
        client = _new_client(self._address)
        for name in _CALLBACKS:
            setattr(client, f"on_{name}", getattr(self, f"_on_{name}"))
        client.connect_async(self._address.host, self._address.port, _KEEPALIVE_S)
        return client

    def open(self, timeout_s: float = CONNECT_S) -> None:
        """Connect and log in, or raise FlexmarketError with the cause."""
        self._client.loop_start()
        self._wait(lambda: self.is_up or self._trouble is not None, timeout_s)
        if not self.is_up:
            cause = self._trouble or f"no MQTT answer within {timeout_s:g} s"
            raise FlexmarketError(f"Cannot connect to the broker at {self._address}: {cause}.")

    def subscribe(self, filters: Sequence[str]) -> None:
        """Return once the broker has granted every filter."""
        with self._changed:
            new = [each for each in dict.fromkeys(filters) if not self._granted.get(each)]
            self._granted.update(dict.fromkeys(new))
            if self.is_up:
                self._request(new)
        self._require(lambda: all(self._granted[each] is not None for each in new))
        if refused := [each for each in new if not self._granted[each]]:
            raise FlexmarketError(
                f"The broker at {self._address} refused the subscription to {refused[0]!r}. "
                "Check its access rules."
            )

    def publish(self, topic: str, payload: bytes) -> None:
        """Queue a message; wait first if the broker has fallen far behind."""
        self.check()
        if len(self._unacknowledged) >= _MAX_UNACKNOWLEDGED:
            self._require(lambda: len(self._unacknowledged) < _MAX_UNACKNOWLEDGED)
        self._send(topic, payload)

    def check(self) -> None:
        """Raise FlexmarketError if the connection is closed or has been down for too long."""
        if self._closed:
            raise FlexmarketError(f"The link to the broker at {self._address} is closed.")
        self._review_sent()
        if (away_since := self._away_since) is None:
            return
        away_s = time.monotonic() - away_since
        if away_s >= _NOTICEABLE_S and self._reported_absence != away_since:
            self._reported_absence = away_since
            _log.warning("Waiting for the broker at %s: %s.", self._address, self._trouble)
        if away_s >= self._patience_s:
            raise FlexmarketError(
                f"Lost the broker at {self._address} and could not reconnect within "
                f"{self._patience_s:g} s: {self._trouble}."
            )

    def close(self, flush_s: float) -> None:
        """Wait up to `flush_s` for outstanding acknowledgements, then disconnect."""
        if self._closed:
            return
        self._closed = True
        try:
            with suppress(FlexmarketError):
                self._wait(lambda: not self._unacknowledged, flush_s)
        finally:
            _stop(self._client)

    @property
    def is_up(self) -> bool:
        return self._away_since is None

    def _send(self, topic: str, payload: bytes) -> None:
        for part in split(payload, self._most_bytes):
            packet_id = self._client.publish(topic, part, _QOS).mid
            self._unacknowledged[packet_id] = Delivery(topic, part)

    def _review_sent(self) -> None:
        """Drop acknowledged messages, and check whether a large one causes the disconnects."""
        while self._acknowledged:
            self._unacknowledged.pop(self._acknowledged.popleft(), None)
        if self._hang_ups == self._hang_ups_seen:
            return
        self._hang_ups_seen = self._hang_ups
        largest = max(self._unacknowledged.values(), key=lambda m: len(m.payload), default=None)
        self._strikes = self._strikes + 1 if largest is self._suspect else 1
        self._suspect = largest
        if largest is None or self._strikes < _HANG_UPS:
            return
        size = len(largest.payload)
        if size > _SMALLEST_PART_BYTES:
            self._resend_in_parts(size)
        elif self._strikes >= _MOST_HANG_UPS:
            topic = next(iter(self._unacknowledged.values())).topic
            raise FlexmarketError(
                f"The broker at {self._address} hangs up whenever it is sent {topic}. "
                "Check its access rules and its max_packet_size."
            )

    def _resend_in_parts(self, refused_bytes: int) -> None:
        """Resend all open messages in smaller parts, on a new client: paho cannot cancel one."""
        if self._most_bytes == sys.maxsize:
            _log.warning(
                "The broker at %s hangs up on a message of %s bytes, so large ones now go in "
                "parts. Only flexmarket's own agents read those: for others, raise its "
                "max_packet_size.",
                self._address,
                f"{refused_bytes:,}",
            )
        self._most_bytes = max(refused_bytes // 4, _SMALLEST_PART_BYTES)
        _stop(self._client)
        self._note_trouble("it hung up on a large message")
        unsent, self._unacknowledged = self._unacknowledged, {}
        self._acknowledged.clear()
        self._client = self._attached_client()
        for topic, payload in unsent.values():
            self._send(topic, payload)
        self._client.loop_start()

    def _wait(self, ready: Callable[[], bool], timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while True:
            self._review_sent()
            with self._changed:
                if ready() or time.monotonic() >= deadline:
                    return ready()
                if not self._acknowledged:
                    self._changed.wait(POLL_S)

    def _require(self, ready: Callable[[], bool]) -> None:
        self.check()
        if not self._wait(ready, self._patience_s):
            self.check()
            raise FlexmarketError(
                f"The broker at {self._address} has not answered for {self._patience_s:g} s."
            )

    def _request(self, filters: list[str]) -> None:
        if filters:
            _, packet_id = self._client.subscribe([(each, _QOS) for each in filters])
            self._requests[packet_id] = filters

    def _note_trouble(self, cause: str) -> None:
        with self._changed:
            self._trouble = cause
            if self.is_up:
                self._away_since = time.monotonic()
            self._changed.notify_all()

    def _on_connect(
        self, _client: Client, _data: Any, _flags: Any, reason: ReasonCode, *_: Any
    ) -> None:
        if reason.is_failure:
            user = self._address.username
            login = f"the login {user!r}" if user else f"to go without a login, {_LOGIN_HINT}"
            self._note_trouble(f"it refused {login} ({str(reason).lower()})")
            return
        with self._changed:
            self._away_since = None
            self._requests.clear()
            self._request(list(self._granted))  # a clean session starts with no subscriptions
            self._changed.notify_all()

    def _on_connect_fail(self, *_: Any) -> None:
        self._note_trouble(_explain(sys.exception()))  # paho calls this while handling the error

    def _on_disconnect(self, *_: Any) -> None:
        if self.is_up:
            self._hang_ups += 1
            self._note_trouble("the connection broke")
        elif self._trouble is None:
            other = "mqtt://" if self._address.tls else "mqtts://"
            self._note_trouble(f"it hung up without an MQTT answer (does that port need {other}?)")

    def _on_subscribe(
        self, _client: Client, _data: Any, packet_id: int, reasons: list[ReasonCode], *_: Any
    ) -> None:
        with self._changed:
            for each, reason in zip(self._requests.pop(packet_id, []), reasons, strict=False):
                self._granted[each] = not reason.is_failure
            self._changed.notify_all()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        if (payload := self._assembler.add(message.topic, bytes(message.payload))) is not None:
            self._receive(Delivery(message.topic, payload))

    def _on_publish(self, _client: Client, _data: Any, packet_id: int, *_: Any) -> None:
        with self._changed:
            self._acknowledged.append(packet_id)
            self._changed.notify_all()


def _new_client(address: BrokerAddress) -> Client:
    client_id = f"flexmarket{secrets.token_hex(6)}"  # every broker takes 23 letters and digits
    client = Client(CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv311)
    client.max_inflight_messages_set(_MAX_IN_FLIGHT)
    client.reconnect_delay_set(0.1, 1)  # type: ignore[arg-type]
    client.on_socket_open = _send_without_delay
    if address.username is not None:
        client.username_pw_set(address.username, address.password)
    if address.tls:
        client.tls_set_context(ssl.create_default_context())
    return client


def _stop(client: Client) -> None:
    """Disconnect, and end the network thread."""

    def join() -> None:
        with suppress(AttributeError):  # paho forgets a thread that ends just before the join
            client.loop_stop()

    # Without these references back to us, the client frees its sockets as soon as we go.
    for name in _CALLBACKS:
        setattr(client, f"on_{name}", None)
    client.disconnect()
    # paho joins its thread without a limit, and a silent peer can hold that thread.
    stopper = threading.Thread(target=join, daemon=True)
    stopper.start()
    stopper.join(_STOP_S)


def _send_without_delay(_client: Client, _data: Any, opened: Any) -> None:
    """Turn off Nagle's algorithm, which holds a small message back for up to 40 ms."""
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _tls_advice(verify_code: int) -> str:
    if verify_code in _STRICT_CHECKS:
        return (
            "Python 3.13 and later hold certificates strictly to RFC 5280, so issue them again: "
            "the authority's with basicConstraints=critical,CA:TRUE and "
            "keyUsage=critical,keyCertSign,cRLSign, and the broker's with "
            "authorityKeyIdentifier=keyid"
        )
    if verify_code in _WRONG_NAME:
        return "use a host name that is in its subjectAltName, or issue it again with this one"
    if verify_code in _OUT_OF_DATE:
        return "renew it, or correct this machine's clock"
    return "for your own authority, set SSL_CERT_FILE to its certificate"


def _explain(error: BaseException | None) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            cause = error.verify_message.rstrip(".")
            return f"its certificate is not trusted ({cause}); {_tls_advice(error.verify_code)}"
        case ssl.SSLError() | ConnectionResetError():
            return "the TLS handshake failed (does that port need mqtt://?)"
        case socket.gaierror():
            return "its host name was not found"
        case ConnectionRefusedError():
            return "nothing is listening there"
        case _:
            return str(error or "it cannot be reached")
