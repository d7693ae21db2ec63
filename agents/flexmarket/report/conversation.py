"""A run's messages for a person: as a table, and as the steps of a replay."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.protocol import codec
from flexmarket.protocol.envelope import Horizon, Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Call
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address, Topic
from flexmarket.report.message_summary import lesson, message_summary
from flexmarket.report.words import count, day
from flexmarket.results.log import Logged

_MOST_STEPS = 500
_MOST_BUYERS = 4
_LONGEST_PAYLOAD = 12_000
#: How many rounds a replay shows at the start and at the end of a search. It takes the first pair
#: with which all sessions fit.
_ROUNDS_SHOWN = ((5, 3), (2, 1), (1, 1))
_OTHER_HOMES = Address("hems")
#: The fields that identify a signal or a plan. They precede its arrays, so they parse quickly.
_HEADER_FIELDS = {"signal": {"conversation", "round"}, "plan": {"conversation", "round", "plan"}}


class _LazyMessage:
    """A logged message whose payload is parsed only as far as it is needed."""

    def __init__(self, topic: Topic, entry: Logged) -> None:
        self.topic, self.entry = topic, entry
        self.peer = topic.recipient if topic.sender == AGGREGATOR else topic.sender
        header = self._header()
        self.conversation, self.plan = header.get("conversation"), header.get("plan")
        self.turn = header.get("round", header.get("revision"))

    @property
    def fields(self) -> Mapping[str, Any]:
        return content if isinstance(content := self.entry.content(), dict) else {}

    @property
    def burst(self) -> str:
        """A key that is the same for the copies of a broadcast, or for all replies to it."""
        return f"{self.topic.type} {self.conversation} {self.turn}"

    @property
    def round(self) -> tuple[int, int] | None:
        """The conversation and the round, if it belongs to a search."""
        match self.conversation, self.turn:
            case int(conversation), int(turn) if turn and self.topic.type in _HEADER_FIELDS:
                return conversation, turn
        return None

    @cached_property
    def net_kwh(self) -> Array | None:
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            return np.asarray_chkfinite(self.fields["net_kwh"], dtype=float)
        return None

    def read(self) -> Message | None:
        with suppress(ProtocolError):
            return codec.decode(self.topic.type, self.entry.payload)
        return None

    def _header(self) -> Mapping[str, Any]:
        payload = self.entry.payload
        if self.entry.is_json and (needed := _HEADER_FIELDS.get(self.topic.type)):
            end = payload.rfind(b",", 0, payload.find(b"["))
            with suppress(ValueError):
                header: dict[str, Any] = json.loads(payload[:end].decode() + "}")
                if needed <= header.keys():
                    return header
        return self.fields


def _market_messages(log: Sequence[Logged]) -> Iterator[_LazyMessage]:
    """Yield the messages to and from the aggregator, except the observer's."""
    parse = cache(Topic.parse)
    for entry in log:
        try:
            topic = parse(entry.topic)
        except ProtocolError:
            continue
        if OBSERVER not in topic and AGGREGATOR in topic:
            yield _LazyMessage(topic, entry)


def conversation_table(log: Sequence[Logged], party: str | None) -> pd.DataFrame:
    """Tabulate the market's messages, or only those of the site or buyer `party`."""
    rows = [
        (
            round(item.entry.time_s, 3),
            str(item.topic.sender),
            str(item.topic.recipient),
            item.topic.type,
            message_summary(message) if (message := item.read()) else "not a valid message",
            item.entry.fault or "",
        )
        for item in _market_messages(log)
        if party is None or party in item.peer
    ]
    return pd.DataFrame(rows, columns=["time", "sender", "recipient", "type", "gist", "fault"])


def replay_of(
    log: Sequence[Logged], homes: Sequence[str], every_round: bool = False
) -> dict[str, Any]:
    """What replay.js shows. The given homes get a lane each, and all the others share one.

    In that lane one real message stands for its burst: the first question, or the last answer.
    The middle rounds of a long search are left out; with `every_round`, only if there are too
    many steps. If there still are, whole sessions are skipped, but never the last.
    """
    items = list(_market_messages(log))
    peers = dict.fromkeys(item.peer for item in items)
    own = [Address("hems", name) for name in homes]
    others = sum(peer.party == "hems" and peer not in own for peer in peers)
    buyers = [peer for peer in peers if peer.party == "buyer"][:_MOST_BUYERS]
    lanes = [*own, *[_OTHER_HOMES] * bool(others), AGGREGATOR, *buyers]
    bursts: dict[str, list[int]] = {}
    for index, item in enumerate(items):
        if item.peer.party == "hems" and item.peer not in own:
            bursts.setdefault(item.burst, []).append(index)
    representatives = {_representative(burst, items): burst for burst in bursts.values()}
    sessions = _session_numbers(items)
    shown = [n for n, item in enumerate(items) if item.peer in lanes or n in representatives]
    hidden: set[tuple[int, int]] = set()
    if not every_round or len(shown) > _MOST_STEPS:
        searches = _searches(items)
        for first, last in _ROUNDS_SHOWN:
            hidden = {place for search in searches for place in search[first:-last]}
            if sum(items[n].round not in hidden for n in shown) <= _MOST_STEPS:
                break
        shown = [n for n in shown if items[n].round not in hidden]
    skipped = _skipped_sessions([(sessions[n], items[n].topic.type) for n in shown])
    shown = [n for n in shown if sessions[n] not in skipped]
    kept = set(shown[:_MOST_STEPS])
    portfolio, steps, views = _PortfolioLoad(), list[dict[str, Any]](), dict[str, int]()
    for index, item in enumerate(items):
        portfolio.update(item)
        if index in kept:
            alike = len({items[each].peer for each in representatives.get(index, [index])})
            view = views.setdefault(json.dumps(portfolio.view()), len(views))
            steps.append(_step(item, lanes, alike) | {"view": view, "session": sessions[index]})
    return {
        "lanes": [
            count(others, "other home") if lane == _OTHER_HOMES else lane.name or "Aggregator"
            for lane in lanes
        ],
        "steps": steps,
        "views": [json.loads(view) for view in views],
        "is_cut": len(shown) > _MOST_STEPS,
        "hidden_rounds": len(hidden),
        "sessions": max(sessions, default=0),
        "hidden_sessions": len(skipped),
    }


def session_log(log: Iterable[Logged], start: pd.Timestamp) -> list[Logged]:
    """Return the messages of the first session that begins at `start` or later.

    Only the calls are parsed, and the log is read no further than that session's end.
    """
    found, conversation = list[Logged](), 0
    for entry in log:
        if entry.topic.endswith("/call"):
            with suppress(ProtocolError):
                call = codec.decode("call", entry.payload)
                if isinstance(call, Call) and call.conversation > conversation:
                    if found:
                        break
                    conversation = call.conversation
                    if call.horizon.start >= start:
                        found.append(entry)
                        continue
        if found:
            found.append(entry)
    return found


def _session_numbers(items: list[_LazyMessage]) -> list[int]:
    """Return each message's session, from 1. A call in a new conversation opens one."""
    called = (
        item.conversation if item.topic.type == "call" and type(item.conversation) is int else 0
        for item in items
    )
    latest = list(accumulate(called, max))
    numbers = {each: n for n, each in enumerate(sorted(set(latest) - {0}), start=1)}
    return [numbers.get(each, 1) for each in latest]


def _searches(items: list[_LazyMessage]) -> list[list[tuple[int, int]]]:
    """Return the (conversation, round) pairs of each search. An offer or a dispatch ends one."""
    searches: list[list[tuple[int, int]]] = [[]]
    seen = set()
    for item in items:
        if item.topic.type in ("offer", "dispatch", "call") and searches[-1]:
            searches.append([])
        elif (place := item.round) and place not in seen:
            seen.add(place)
            searches[-1].append(place)
    return searches


def _skipped_sessions(steps: list[tuple[int, str]]) -> set[int]:
    """Choose the sessions to skip so that the steps, each a session and a message type, fit."""
    sizes = Counter(session for session, _ in steps)
    traded = {session for session, kind in steps if kind == "request"}
    skipped, left = set(), len(steps)
    for session in sorted(list(sizes)[:-1], key=lambda n: (n == 1, n in traded, -n)):
        if left > _MOST_STEPS:
            skipped.add(session)
            left -= sizes[session]
    return skipped


def _representative(burst: list[int], items: list[_LazyMessage]) -> int:
    """Choose the message shown for a burst, preferring one that no fault hit."""
    sound = [index for index in burst if not items[index].entry.fault] or burst
    return sound[0 if items[burst[0]].topic.sender == AGGREGATOR else -1]


def _step(item: _LazyMessage, lanes: list[Address], alike: int) -> dict[str, Any]:
    message, payload = item.read(), item.entry.content()
    ends = (
        end if end in lanes else _OTHER_HOMES for end in (item.topic.sender, item.topic.recipient)
    )
    text = json.dumps(payload)
    return {
        "time": round(item.entry.time_s, 6),
        "ends": [lanes.index(end) for end in ends],
        "topic": item.entry.topic,
        "type": item.topic.type,
        "alike": alike,
        "summary": message_summary(message) if message else "",
        "lesson": lesson(message) if message else "This message breaks the protocol.",
        "fault": item.entry.fault,
        "payload": payload if len(text) <= _LONGEST_PAYLOAD else f"{text[:_LONGEST_PAYLOAD]}...",
    }


class _PortfolioLoad:
    """Tracks the sum of the homes' plans: each home's latest, or its dispatched one."""

    def __init__(self) -> None:
        self._conversation = 0
        self._times: list[str] = []
        self._date, self._has_points = "", False
        self._minutes, self._run_id = 60, 0
        self._plans: dict[Address, dict[str, _LazyMessage]] = {}
        self._baselines: dict[Address, Array] = {}
        self._current: dict[Address, _LazyMessage] = {}
        self._dispatched: dict[Address, _LazyMessage] = {}
        self._requested: dict[Address, Array] = {}
        self._buyers_kwh: list[Array] = []

    def update(self, item: _LazyMessage) -> None:
        if item.entry.fault in ("loss", "dropout"):
            return
        with suppress(KeyError, TypeError, ValueError, OverflowError):  # it breaks the protocol
            if item.topic.type == "call" and item.fields["conversation"] > self._conversation:
                self._open(item.fields["conversation"], Horizon(**item.fields["horizon"]))
                self._run_id = item.fields.get("run_id") or 0
            if item.conversation in (self._conversation, self._conversation - self._run_id):
                self._take(item)

    def view(self) -> dict[str, Any]:
        """Return the chart's data.

        It has a target only if all homes are every buyer's, and no request is for a grid's points.
        """
        held = [self._current_kwh(peer) for peer in self._baselines]
        baseline_kwh, held_kwh, asked_kwh = (
            sum(each, np.zeros(len(self._times)))
            for each in (self._baselines.values(), held, self._requested.values())
        )
        is_whole = all(np.allclose(kwh, baseline_kwh, atol=1e-5) for kwh in self._buyers_kwh)
        is_whole &= not self._has_points
        periods = np.flatnonzero(sum(map(np.abs, self._requested.values()), 0 * baseline_kwh))
        return {
            "date": self._date,
            "times": self._times,
            "minutes": self._minutes,
            "homes": len(held),
            "baseline": baseline_kwh.round(3).tolist(),
            "load": held_kwh.round(3).tolist(),
            "asked": [
                [t, round((baseline_kwh - asked_kwh)[t], 3) if is_whole else None]
                for t in periods.tolist()
            ],
        }

    def _open(self, conversation: int, horizon: Horizon) -> None:
        self._conversation, self._minutes = conversation, horizon.period_minutes
        self._date, self._has_points = day(pd.Timestamp(horizon.start)), False
        self._times = [f"{horizon.time_of(t):%H:%M}" for t in range(horizon.periods)]
        self._plans, self._baselines, self._current, self._dispatched = {}, {}, {}, {}
        self._requested, self._buyers_kwh = {}, []

    def _take(self, item: _LazyMessage) -> None:
        kind, peer = item.topic.type, item.peer
        if kind == "plan":
            if peer not in self._baselines:
                self._baselines[peer] = self._series(item.net_kwh)
                self._dispatched[peer] = item
            self._plans.setdefault(peer, {})[str(item.plan)] = self._current[peer] = item
        elif kind == "dispatch":
            self._current[peer] = self._dispatched[peer] = self._plans[peer][str(item.plan)]
        elif kind in ("confirmation", "meter"):  # a home that heard no dispatch is on its baseline
            self._current = dict(self._dispatched)
        elif kind == "baseline":
            self._buyers_kwh.append(self._series(item.net_kwh))
        elif kind in ("request", "order"):
            self._requested[peer] = self._series(item.fields["flex_kwh"])
            self._has_points |= bool(item.fields.get("points"))

    def _current_kwh(self, peer: Address) -> Array:
        """Return a home's current net load, or its baseline if the plan is invalid."""
        net_kwh, baseline_kwh = self._current[peer].net_kwh, self._baselines[peer]
        return (
            net_kwh if net_kwh is not None and net_kwh.shape == baseline_kwh.shape else baseline_kwh
        )

    def _series(self, values: Any) -> Array:
        return np.asarray_chkfinite(values, dtype=float).reshape(len(self._times))
