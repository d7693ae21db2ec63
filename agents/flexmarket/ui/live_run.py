"""A market that the live page steps through, and what the page shows of it."""

import threading
from collections import Counter
from itertools import groupby
from typing import Any, TypeVar

from flexmarket.api import Market
from flexmarket.errors import InputError
from flexmarket.market.decision import Decision, Offer
from flexmarket.protocol import codec
from flexmarket.protocol.buyer_messages import Baseline, Prognosis
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.topics import AGGREGATOR, Address, Topic
from flexmarket.report.conversation import replay_of
from flexmarket.report.feeder import feeder_view
from flexmarket.report.page import render_page
from flexmarket.report.result import Result
from flexmarket.report.words import buyer, eur, kwh, where
from flexmarket.scenario.scenario import Scenario
from flexmarket.ui.hindsight import Hindsight
from flexmarket.ui.stakes import YOURS, stakes_of

GONE = "This market is no longer there: newer ones took its place, or the server was restarted."
_MANDATORY = (
    "Under your red light the request is mandatory: you order the whole offer, at any price."
)
#: λ is charted for this many searches, the latest.
_MOST_SEARCHES = 4

_M = TypeVar("_M", bound=Message)


class LiveRun:
    """A market on the in-memory bus, whose simulated clock stands still between steps.

    `player` is the index of the buyer for which a person decides, if any.
    """

    def __init__(self, scenario: Scenario, player: int | None = None) -> None:
        self._scenario = scenario
        self._market = Market(scenario, "memory")
        self._player = None if player is None else scenario.buyers[player].terms.name
        self._stakes = None if player is None else stakes_of(scenario, player)
        self._shares: list[float | None] = []
        self._result: Result | None = None
        self._hindsight: Hindsight | None = None
        self._is_closed = False
        self._lock = threading.Lock()

    def step(self, share: float | None) -> dict[str, Any]:
        """Advance one exchange and return what the page shows.

        `share` is the part of the player's offer to order; None leaves that to the buyer's policy.
        """
        with self._lock:
            market = self._market
            if offer := self._offer(market):
                if offer.terms.light == "red" and share not in (None, 1):
                    raise InputError(_MANDATORY)
                self._shares.append(share)
            self._step(market, share)
            if not self._result and (not market.running or market.progress.stage == "results"):
                self._result = market.result()
                if self._stakes and not self._why_no_choice(self._result):
                    self._hindsight = Hindsight(
                        self._stakes.consequence(self._result), self._shares
                    )
            return self._view()

    def view(self) -> dict[str, Any]:
        """Return what the page shows now."""
        with self._lock:
            return self._view()

    def compare(self) -> dict[str, Any]:
        """Run the market again with one more share of the offers, and return the view with it."""
        with self._lock:
            self._finished()
            stakes, hindsight = self._stakes, self._hindsight
            if stakes and hindsight and (percent := hindsight.next_percent()) is not None:
                result, offers = self._run_again(percent / 100)
                hindsight.add(percent, stakes.consequence(result), offers)
            return self._view()

    def report(self) -> str:
        return render_page(self._finished())

    def close(self) -> None:
        self._is_closed = True
        with self._lock:
            self._market.close()

    def _finished(self) -> Result:
        if self._result is None:
            raise InputError("This market has not finished.")
        return self._result

    def _offer(self, market: Market) -> Offer | None:
        offer = market.offer
        return offer if offer and offer.volume_kwh and offer.terms.name == self._player else None

    def _step(self, market: Market, share: float | None) -> None:
        if self._is_closed:
            raise InputError(GONE)
        if share is not None and (offer := self._offer(market)):
            market.answer(Decision(share * offer.flex_kwh, "you chose so" * (share < 1)))
        market.step()

    def _run_again(self, share: float) -> tuple[Result, int]:
        """Return the result of ordering `share` of every offer, and how many offers there were."""
        with Market(self._scenario, "memory") as market:
            offers = 0
            while market.running:
                offers += self._offer(market) is not None
                self._step(market, share)
            return market.result(), offers

    def _view(self) -> dict[str, Any]:
        market, result, offer = self._market, self._result, self._describe_offer()
        replay = replay_of(market.log, self._scenario.site_names[:2], every_round=True)
        replay["sessions"] = market.progress.sessions  # the log holds only those so far
        # The aggregator has already sent its next question, which only a player needs to see.
        shown = [
            index
            for index, step in enumerate(replay["steps"])
            if offer or Topic.parse(step["topic"]).recipient == AGGREGATOR
        ]
        return {
            "status": "Finished" if result else f"Next: {where(market.progress)}",
            "replay": replay,
            "message": max(shown, default=0),
            "searches": self._searches(),
            "offer": offer,
            "story": result and result.story(),
            "feeder": result and feeder_view(result),
            "stakes": result and self._describe_result(result),
            "can_compare": bool(self._hindsight and self._hindsight.next_percent() is not None),
        }

    def _why_no_choice(self, result: Result) -> str:
        """Say why the player had nothing to decide; empty if there was something."""
        own = [trade for trade in result.summary["trades"] if trade["buyer"] == self._player]
        if self._shares:
            terms = next(b.terms for b in self._scenario.buyers if b.terms.name == self._player)
            return _MANDATORY if terms.light == "red" else ""
        if not any(trade["requested_kwh"] for trade in own):
            return "You needed no flexibility, so there was no offer to decide on."
        reasons = dict.fromkeys(trade["offer_reason"] or trade["reason"] for trade in own)
        return f"Your request got no offer: {'; '.join(reasons)}."

    def _tell_orders(self) -> str:
        if not self._hindsight or None in self._shares:
            return ""
        shares = [f"{100 * share:g} %" for share in self._shares if share is not None]
        if len(set(shares)) > 1:
            return f"You ordered {', then '.join(shares)}."
        return f"You ordered {shares[0]} of {'every' if len(shares) > 1 else 'the'} offer."

    def _describe_result(self, result: Result) -> dict[str, Any] | None:
        """Return the table and the charts that set the player's result beside the others."""
        if (stakes := self._stakes) is None:
            return None
        if self._hindsight:
            rows, verdict = self._hindsight.rows(), self._hindsight.verdict()
        else:
            rows = {YOURS: stakes.consequence(result)}
            verdict = {"leader": YOURS, "mark": "", "text": self._why_no_choice(result)}
        leader = verdict["leader"]
        texts = [self._tell_orders(), verdict["text"], stakes.valuation(), *stakes.caveats(result)]
        return {
            "text": " ".join(filter(None, texts)),
            "rows": [
                {"name": name, "mark": verdict["mark"] * (name == leader), "cells": row.cells}
                for name, row in rows.items()
            ],
            "charts": stakes.charts(result, {name: rows[name] for name in (YOURS, leader)}),
        }

    def _describe_offer(self) -> dict[str, Any] | None:
        offer = self._offer(self._market)
        if offer is None or self._stakes is None:
            return None
        asked = (
            f"{kwh(amount_kwh)} {way} load"
            for way, sign in (("less", 1), ("more", -1))
            if (amount_kwh := (sign * offer.requested_kwh).clip(0).sum())
        )
        text = (
            f"You asked for {' and '.join(asked)}. The aggregator offers "
            f"{kwh(offer.volume_kwh)} for {eur(offer.price_eur)}, which is "
            f"{eur(offer.price_eur / offer.volume_kwh)} a kWh."
        )
        baseline, is_mandatory = self._last(Baseline, offer), offer.terms.light == "red"
        assert baseline is not None  # it opens every conversation
        if is_mandatory:
            text += f" {_MANDATORY}"
        if (progress := self._market.progress).sessions > 1:
            text = f"Session {progress.session} of {progress.sessions}. {text}"
        return {
            "text": text,
            "kwh": offer.volume_kwh,
            "eur": offer.price_eur,
            "is_mandatory": is_mandatory,
            "stakes": self._stakes.before(offer, baseline, self._last(Prognosis, offer)),
        }

    def _last(self, kind: type[_M], offer: Offer) -> _M | None:
        """Return the last message of a kind that was sent to the buyer of `offer`."""
        name, recipient = kind.model_fields["type"].default, Address("buyer", offer.terms.name)
        topic = str(Topic(self._market.run_name, AGGREGATOR, recipient, name))
        for entry in reversed(self._market.log):
            if entry.topic == topic and isinstance(sent := codec.decode(name, entry.payload), kind):
                return sent
        return None

    def _searches(self) -> list[dict[str, Any]]:
        """Return λ in each round that tried a price, for each of the latest searches.

        A search that ended without moving λ from zero, as most re-plans do, has nothing to draw.
        """
        record, progress = self._market.aggregator.record, self._market.progress
        searches = []
        latest = record.rounds[-1].search if record.rounds else None
        attempts = Counter[tuple[int, int | None, str]]()
        for (session, index, stage, search), rounds in groupby(
            record.rounds, lambda each: (each.session, each.trade, each.stage, each.search)
        ):
            title = f"Session {session}, {stage}" if progress.sessions > 1 else stage
            if index is not None and index < len(record.market.ledger.trades):
                title += f" for the {buyer(vars(record.market.ledger.trades[index]))}"
            elif index is not None and (offer := self._market.offer):
                title += f" for the {buyer({'buyer': offer.terms.name, 'role': offer.terms.role})}"
            attempts[session, index, stage] += 1
            if (attempt := attempts[session, index, stage]) > 1:
                title += f", search {attempt}"
            numbered = enumerate(rounds, start=1)
            points = [(n, each.lambda_eur_kwh) for n, each in numbered if each.kind != "polish"]
            is_open = (session, stage, search) == (progress.session, progress.stage, latest)
            if any(is_open or value for _, value in points):
                searches.append({"title": title[0].upper() + title[1:], "points": points})
        return searches[-_MOST_SEARCHES:]
