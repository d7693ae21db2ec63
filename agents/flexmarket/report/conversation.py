"""A run's messages for a person: as a table, and as the steps of a replay."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.protocol import codec
from flexmarket.protocol.envelope import Horizon, Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address, Topic
from flexmarket.report.gist import gist
from flexmarket.report.lessons import lesson
from flexmarket.report.words import count

_MOST_STEPS = 500
_MOST_BUYERS = 4
_LONGEST_PAYLOAD = 12_000
_CROWD = Address("hems")


class _Said(NamedTuple):
    topic: Topic
    entry: Mapping[str, Any]

    @property
    def fields(self) -> Mapping[str, Any]:
        return self.entry["payload"] if isinstance(self.entry["payload"], dict) else {}

    @property
    def peer(self) -> Address:
        return self.topic.recipient if self.topic.sender == AGGREGATOR else self.topic.sender

    @property
    def burst(self) -> str:
        """The same for one question to all homes, and for all their answers."""
        turn = self.fields.get("round", self.fields.get("revision"))
        return f"{self.topic.type} {self.fields.get('conversation')} {turn}"

    def read(self) -> Message | None:
        with suppress(ProtocolError):
            return codec.decode(self.topic.type, json.dumps(self.entry["payload"]).encode())
        return None


def _market_talk(messages: Sequence[Mapping[str, Any]]) -> Iterator[_Said]:
    """Without the observer's, which is no part of the market."""
    for entry in messages:
        with suppress(ProtocolError):
            topic = Topic.parse(entry["topic"])
            if OBSERVER not in topic and AGGREGATOR in topic:
                yield _Said(topic, entry)


def conversation_table(messages: Sequence[Mapping[str, Any]], party: str | None) -> pd.DataFrame:
    rows = [
        (
            round(said.entry["time"], 3),
            str(said.topic.sender),
            str(said.topic.recipient),
            said.topic.type,
            gist(message) if (message := said.read()) else "not a valid message",
            said.entry.get("fault", ""),
        )
        for said in _market_talk(messages)
        if party is None or party in said.peer
    ]
    return pd.DataFrame(rows, columns=["time", "sender", "recipient", "type", "gist", "fault"])


def replay_of(messages: Sequence[Mapping[str, Any]], homes: Sequence[str]) -> dict[str, Any]:
    """What replay.js shows. The given homes get a lane each, and all the others share one.

    In that lane one real message stands for its burst: the first question, or the last answer.
    """
    talk = list(_market_talk(messages))
    peers = dict.fromkeys(said.peer for said in talk)
    own = [Address("hems", name) for name in homes]
    others = sum(peer.party == "hems" and peer not in own for peer in peers)
    buyers = [peer for peer in peers if peer.party == "buyer"][:_MOST_BUYERS]
    lanes = [*own, *[_CROWD] * bool(others), AGGREGATOR, *buyers]
    bursts: dict[str, list[int]] = {}
    for index, said in enumerate(talk):
        if said.peer.party == "hems" and said.peer not in own:
            bursts.setdefault(said.burst, []).append(index)
    spokesmen = {_spokesman(burst, talk): burst for burst in bursts.values()}
    portfolio, steps, views = _Portfolio(), list[dict[str, Any]](), dict[str, int]()
    for index, said in enumerate(talk):
        portfolio.hear(said)
        if said.peer in lanes or index in spokesmen:
            if len(steps) == _MOST_STEPS:
                break
            alike = len({talk[each].peer for each in spokesmen.get(index, [index])})
            view = views.setdefault(json.dumps(portfolio.view()), len(views))
            steps.append(_step(said, lanes, alike) | {"view": view})
    return {
        "lanes": [
            count(others, "other home") if lane == _CROWD else lane.name or "Aggregator"
            for lane in lanes
        ],
        "steps": steps,
        "views": [json.loads(view) for view in views],
        "is_cut": len(steps) == _MOST_STEPS,
    }


def _spokesman(burst: list[int], talk: list[_Said]) -> int:
    """One that no fault hit, unless all were."""
    sound = [index for index in burst if not talk[index].entry.get("fault")] or burst
    return sound[0 if talk[burst[0]].topic.sender == AGGREGATOR else -1]


def _step(said: _Said, lanes: list[Address], alike: int) -> dict[str, Any]:
    message, payload = said.read(), said.entry["payload"]
    ends = (end if end in lanes else _CROWD for end in (said.topic.sender, said.topic.recipient))
    text = json.dumps(payload)
    return {
        "time": said.entry["time"],
        "ends": [lanes.index(end) for end in ends],
        "topic": said.entry["topic"],
        "type": said.topic.type,
        "alike": alike,
        "gist": gist(message) if message else "",
        "lesson": lesson(message) if message else "This message breaks the protocol.",
        "fault": said.entry.get("fault"),
        "payload": payload if len(text) <= _LONGEST_PAYLOAD else f"{text[:_LONGEST_PAYLOAD]}...",
    }


class _Portfolio:
    """The sum of the homes' plans: each one's latest, or that which it was told to follow."""

    def __init__(self) -> None:
        self._conversation = 0
        self._times: list[str] = []
        self._minutes = 60
        self._plans: dict[Address, dict[str, Array]] = {}
        self._own: dict[Address, Array] = {}
        self._held: dict[Address, Array] = {}
        self._asked: dict[Address, Array] = {}
        self._buyers_kwh: list[Array] = []

    def hear(self, said: _Said) -> None:
        fields = said.fields
        if said.entry.get("fault") in ("loss", "dropout"):
            return
        with suppress(KeyError, TypeError, ValueError):  # a message that breaks the protocol
            if said.topic.type == "call" and fields["conversation"] > self._conversation:
                self._open(fields["conversation"], Horizon(**fields["horizon"]))
            if fields["conversation"] == self._conversation:
                self._take(said.topic.type, said.peer, fields)

    def view(self) -> dict[str, Any]:
        """The target is known only where every buyer's customers are all the homes."""
        own_kwh, held_kwh, asked_kwh = (
            sum(each.values(), np.zeros(len(self._times)))
            for each in (self._own, self._held, self._asked)
        )
        is_whole = all(np.allclose(kwh, own_kwh, atol=1e-5) for kwh in self._buyers_kwh)
        periods = np.flatnonzero(sum(map(np.abs, self._asked.values()), 0 * own_kwh))
        return {
            "times": self._times,
            "minutes": self._minutes,
            "baseline": own_kwh.round(3).tolist(),
            "load": held_kwh.round(3).tolist(),
            "asked": [
                [t, round((own_kwh - asked_kwh)[t], 3) if is_whole else None]
                for t in periods.tolist()
            ],
        }

    def _open(self, conversation: int, horizon: Horizon) -> None:
        self._conversation, self._minutes = conversation, horizon.period_minutes
        self._times = [f"{horizon.time_of(t):%H:%M}" for t in range(horizon.periods)]
        self._plans, self._own, self._held, self._asked, self._buyers_kwh = {}, {}, {}, {}, []

    def _take(self, kind: str, peer: Address, fields: Mapping[str, Any]) -> None:
        if kind == "plan":
            self._held[peer] = net_kwh = self._series(fields["net_kwh"])
            self._plans.setdefault(peer, {})[fields["plan"]] = net_kwh
            self._own.setdefault(peer, net_kwh)
        elif kind == "dispatch":
            self._held[peer] = self._plans[peer][fields["plan"]]
        elif kind == "baseline":
            self._buyers_kwh.append(self._series(fields["net_kwh"]))
        elif kind in ("request", "order"):
            self._asked[peer] = self._series(fields["flex_kwh"])

    def _series(self, values: Any) -> Array:
        return np.asarray_chkfinite(values, dtype=float).reshape(len(self._times))
