"""The table of allowed message sequences, and the state machine that enforces it."""

from collections.abc import Mapping
from typing import NamedTuple

from flexmarket.protocol.content import Content
from flexmarket.protocol.envelope import Horizon, Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Meter
from flexmarket.protocol.topics import Party


class Transition(NamedTuple):
    """One row of the state table: `sender` may send a message of `type` in any of `states`.

    The conversation then moves to the state `to`, or keeps its state if `to` is empty.
    """

    states: tuple[str, ...]
    sender: Party
    type: str
    to: str = ""


START = "idle"
_ANSWERED = ("requested", "offered", "ordered", "told", "done")

#: The state tables, keyed by the party that opens the conversation and the party that answers.
TABLES: Mapping[tuple[Party, Party], tuple[Transition, ...]] = {
    ("aggregator", "hems"): (
        Transition((START,), "aggregator", "call", "called"),
        Transition(("called", "planning"), "hems", "plan", "planning"),
        Transition(("planning",), "aggregator", "signal", "planning"),
        Transition(("planning",), "aggregator", "inspect", "inspected"),
        Transition(("inspected",), "aggregator", "dispatch", "dispatched"),
        Transition(("inspected",), "hems", "site", "planning"),
        Transition(("planning", "dispatched"), "aggregator", "dispatch", "dispatched"),
        Transition(("dispatched",), "hems", "ack", "planning"),
        Transition(("dispatched",), "aggregator", "signal", "dispatched"),
        Transition(
            (START, "planning", "dispatched", "inspected"), "aggregator", "meter", "metering"
        ),
        Transition(("metering",), "hems", "reading", "done"),
        Transition(("metering",), "hems", "ack", "metering"),
        Transition(("done",), "hems", "ack", "done"),
    ),
    ("aggregator", "buyer"): (
        Transition((START,), "aggregator", "baseline", "informed"),
        Transition(("informed",), "buyer", "no_request", "done"),
        Transition(("informed",), "buyer", "request", "requested"),
        Transition(_ANSWERED, "aggregator", "prognosis"),
        Transition(_ANSWERED, "buyer", "assessment"),
        Transition(("requested",), "aggregator", "offer", "offered"),
        Transition(("requested",), "aggregator", "refusal", "told"),
        Transition(("offered",), "buyer", "order", "ordered"),
        Transition(("offered", "ordered"), "aggregator", "confirmation", "told"),
        Transition((START,), "aggregator", "settlement", "told"),
        Transition(("told",), "buyer", "receipt", "done"),
    ),
    ("aggregator", "observer"): (
        Transition((START,), "aggregator", "minutes", "reported"),
        Transition(("reported",), "observer", "receipt", "done"),
    ),
    ("observer", "hems"): (
        Transition((START,), "observer", "recall", "recalled"),
        Transition(("recalled",), "hems", "schedule", "done"),
    ),
}

#: Message types that are allowed in every state, and do not change the state.
ANY_TIME = frozenset({"busy", "close", "goodbye", "rejection"})

#: Message fields that hold one value for each period of the horizon.
_PER_PERIOD = ("net_kwh", "flex_kwh", "requested_kwh", "ordered_kwh", "min_net_kwh", "max_net_kwh")


class Conversation:
    """Tracks the state of the latest conversation between two parties, and checks messages.

    The network may duplicate and delay messages, so a message type that was allowed once stays
    allowed for the rest of the conversation.
    """

    def __init__(self, one: Party, other: Party) -> None:
        table = TABLES.get((one, other)) or TABLES.get((other, one))
        if table is None:
            raise ProtocolError("unknown_sender", f"{one} and {other} have nothing to say")
        self._table = table
        self.number = 0
        self._run_id = 0
        self.state = START
        self.horizon: Horizon | None = None
        self.content = Content()
        self._passed_periods = 0
        self._seen: set[tuple[Party, str]] = set()

    def in_full(self, message: Message) -> Message:
        """Return the message with its absolute conversation number.

        A reply may number a run's conversations from 1; the run's `run_id` is then added.
        """
        number = self._run_id + message.conversation
        if message.run_id or not self._run_id or number > self.number:
            return message
        return message.model_copy(update={"conversation": number})

    def check(self, sender: Party, message: Message) -> None:
        """Raise ProtocolError unless `sender` may send `message` now."""
        message = self.in_full(message)
        if message.type in ANY_TIME:
            if message.type == "close" and sender != "aggregator":
                raise ProtocolError("out_of_turn", "only the aggregator closes a run")
            return
        if message.conversation < self.number:
            raise ProtocolError(
                "expired", f"conversation {message.conversation} is over; this is {self.number}"
            )
        is_new = message.conversation > self.number
        state = START if is_new else self.state
        is_repeat = not is_new and (sender, message.type) in self._seen
        if not is_repeat and self._next(state, sender, message) is None:
            if message.type == "order" and not is_new and ("aggregator", "offer") in self._seen:
                raise ProtocolError("expired", "the offer has expired")
            raise ProtocolError(
                "out_of_turn",
                f"{message.type} is not expected in conversation {message.conversation}, "
                f"which is {state}",
            )
        self._check_lengths(message, vars(message).get("horizon", self.horizon))
        if not is_new:
            self.content.check(message)

    def record(self, sender: Party, message: Message) -> None:
        """Advance the state by a message that was sent or accepted."""
        message = self.in_full(message)
        if message.type in ANY_TIME or message.conversation < self.number:
            return
        if message.conversation > self.number:
            self.number, self.state, self._seen = message.conversation, START, set()
            self._run_id = message.run_id
            self.horizon, self.content = getattr(message, "horizon", None), Content()
        self.content.record(message)
        self._seen.add((sender, message.type))
        if isinstance(message, Meter):
            self._passed_periods = len(message.baseline_kwh)
        self.state = self._next(self.state, sender, message) or self.state

    def _next(self, state: str, sender: Party, message: Message) -> str | None:
        for transition in self._table:
            matches = (transition.sender, transition.type) == (sender, message.type)
            if matches and state in transition.states:
                return transition.to
        return None

    def _check_lengths(self, message: Message, horizon: Horizon | None) -> None:
        if message.type == "reading":
            expected = self._passed_periods
        elif horizon is not None:
            expected = horizon.periods
        else:
            return
        fields = vars(message)
        columns = {name: fields.get(name) for name in _PER_PERIOD}
        columns |= fields.get("columns", {})
        columns |= {f"by_site {k!r}": kwh for k, kwh in (fields.get("by_site") or {}).items()}
        columns |= {f"the limit of {p.name!r}": p.limit_kwh for p in fields.get("points", ())}
        for name, values in columns.items():
            if values is not None and len(values) != expected:
                raise ProtocolError(
                    "wrong_length", f"{name} has {len(values)} values, not {expected}"
                )
        reach = [term.period + 1 for term in fields.get("terms", ())]
        if max([len(fields.get("baseline_kwh", ())), *reach]) > expected:
            raise ProtocolError("wrong_length", f"the horizon has {expected} periods")
