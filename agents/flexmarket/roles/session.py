"""One pass of the market: baseline, request, offer, order, dispatch, metering."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.obligations import Obligation, total_kwh
from flexmarket.coordination.settings import AlgorithmSettings
from flexmarket.market.delivery import realised_kwh
from flexmarket.market.terms import MarketRules
from flexmarket.market.trade import Trade, volume_kwh, within
from flexmarket.protocol import buyer_messages as wire
from flexmarket.protocol.envelope import Horizon, Message, series
from flexmarket.protocol.observer_messages import Minutes, TradeEntry
from flexmarket.protocol.topics import Address
from flexmarket.roles.caller import Caller, Script
from flexmarket.roles.fleet import Fleet
from flexmarket.roles.scheduler import Scheduler, Selection
from flexmarket.roles.status import Status

#: How often the other sites are asked to make up for those that fail at dispatch.
_MAKE_UP_ATTEMPTS = 5
#: A delivery that falls short by no more than this raises no warning.
_NOTICEABLE_KWH = 1e-3


@dataclass(frozen=True)
class Charter:
    """All that the aggregator knows before a run: names and rules, and no site's data."""

    horizon: Horizon
    sites: tuple[str, ...]
    buyer_roles: Mapping[str, str]
    rules: MarketRules
    algorithm: AlgorithmSettings


class Session:
    """Requests are taken one after another. Each is planned together with the orders before it,
    which stay binding, and is priced at the cost that it adds to them.
    """

    def __init__(self, caller: Caller, charter: Charter, status: Status, conversation: int) -> None:
        self._caller = caller
        self._charter = charter
        self._status = status
        self._conversation = conversation
        self._horizon = charter.horizon
        self.fleet = Fleet(caller, conversation)
        self._scheduler = Scheduler(
            self.fleet, charter.algorithm, charter.rules.shortfall_penalty_eur_kwh2, status
        )
        self._selection = Selection({})
        self._warnings: list[str] = []
        self.trades: list[Trade] = []
        #: The offers that have been made, by buyer.
        self.offers: dict[Address, wire.Offer] = {}

    def run(self) -> Script[Minutes]:
        self._status.enter("baseline")
        yield from self.fleet.call(self._charter.sites, self._horizon)
        book = self.fleet.book
        self._selection = Selection(book.baselines, bound_eur=None if book.unproven else 0.0)
        for trade in (yield from self._collect_requests()):
            yield from self._negotiate(trade)
            self.trades.append(trade)
        yield from self._dispatch()
        self._confirm()
        self._status.enter("metering")
        readings = yield from self.fleet.meter(self._horizon.periods)
        return self._minutes({site: np.array(each.net_kwh) for site, each in readings.items()})

    def _collect_requests(self) -> Script[list[Trade]]:
        self._status.enter("request")
        loads = {site: plan.net_kwh for site, plan in self.fleet.book.baselines.items()}
        sites = frozenset(loads)
        baseline_kwh = total_kwh(loads, sites, self._horizon.periods)
        baseline = wire.Baseline(
            conversation=self._conversation, horizon=self._horizon, net_kwh=series(baseline_kwh)
        )
        buyers = [Address("buyer", name) for name in self._charter.buyer_roles]
        replies = yield from self._ask_buyers(dict.fromkeys(buyers, baseline))
        return [
            Trade(
                buyer=buyer.name,
                role=self._charter.buyer_roles[buyer.name],
                sites=sites,
                rebound_guard=request.rebound_guard,
                baseline_kwh=baseline_kwh,
                requested_kwh=np.array(request.flex_kwh),
                offered_kwh=np.zeros_like(baseline_kwh),
                ordered_kwh=np.zeros_like(baseline_kwh),
            )
            for buyer, request in replies.items()
            if isinstance(request, wire.Request)
        ]

    def _ask_buyers(self, questions: dict[Address, Message]) -> Script[dict[Address, Message]]:
        timeout_s = self._caller.timing.buyer_timeout_s
        replies = yield from self._caller.gather(questions, timeout_s)
        for buyer in sorted(questions.keys() - replies.keys()):
            self._caller.outbox.withdraw(buyer, lambda _: True)
            self._warnings.append(
                f"{buyer.name} did not answer its {questions[buyer].type} within {timeout_s:g} s."
            )
        return replies

    def _negotiate(self, trade: Trade) -> Script[None]:
        """ALFO for the offer and, if only a part of it is ordered, ALFM for that part."""
        before = self._selection
        self._status.enter("offer")
        selection = yield from self._plan_for(trade, trade.requested_kwh, before)
        trade.offered_kwh = selection.met_kwh[-1]
        cost_eur = max(selection.cost_eur - before.cost_eur, 0.0)
        trade.offer_price_eur = cost_eur * (1 + self._charter.rules.margin)
        yield from self._take_order(trade)
        if trade.decision == "declined":
            return
        if trade.decision == "partial":
            self._status.enter("order")
            selection = yield from self._plan_for(trade, trade.ordered_kwh, selection)
        trade.cost_eur = selection.cost_eur - before.cost_eur
        self._selection = selection

    def _plan_for(self, trade: Trade, flex_kwh: Array, incumbent: Selection) -> Script[Selection]:
        wish = Obligation(trade.sites, flex_kwh, trade.rebound_guard, firm=False)
        return self._scheduler.select([*self._orders(firm=True), wish], incumbent, trade.buyer)

    def _orders(self, firm: bool) -> list[Obligation]:
        return [
            Obligation(trade.sites, trade.ordered_kwh, trade.rebound_guard, firm)
            for trade in self.trades
        ]

    def _take_order(self, trade: Trade) -> Script[None]:
        self._status.enter("decision")
        buyer = Address("buyer", trade.buyer)
        expiry = self._caller.now + self._caller.timing.buyer_timeout_s
        self.offers[buyer] = wire.Offer(
            conversation=self._conversation,
            flex_kwh=series(trade.offered_kwh),
            price_eur=trade.offer_price_eur,
            expires_at=datetime.fromtimestamp(expiry, UTC),
        )
        order = (yield from self._ask_buyers({buyer: self.offers[buyer]})).get(buyer)
        if isinstance(order, wire.Order):
            trade.ordered_kwh = within(np.array(order.flex_kwh), trade.offered_kwh)
            trade.reason = order.reason
        else:
            trade.reason = "the offer expired"

    def _dispatch(self) -> Script[None]:
        """Dispatch, and have the others make up for any site that does not acknowledge."""
        for attempts_left in reversed(range(_MAKE_UP_ATTEMPTS + 1)):
            self._status.enter("dispatch")
            wanted = self._selection.plans
            followed = yield from self.fleet.dispatch(wanted)
            if all(followed[site] is wanted[site] for site in wanted):
                return
            self._selection = Selection(followed, bound_eur=None)
            if attempts_left:
                self._status.enter("make-up")
                self._selection = yield from self._scheduler.select(
                    self._orders(firm=False), self._selection, None
                )

    def _confirm(self) -> None:
        planned = {site: plan.net_kwh for site, plan in self._selection.plans.items()}
        self._caller.ask(
            {
                Address("buyer", trade.buyer): wire.Confirmation(
                    conversation=self._conversation, flex_kwh=series(flex_kwh)
                )
                for trade, flex_kwh in zip(self.trades, self._delivered_kwh(planned), strict=True)
            }
        )

    def _delivered_kwh(self, net_kwh: Mapping[str, Array]) -> list[Array]:
        """Each trade's delivery, up to its order. A site that is not given follows its baseline."""
        flex_kwh = {
            site: baseline.net_kwh - net_kwh.get(site, baseline.net_kwh)
            for site, baseline in self.fleet.book.baselines.items()
        }
        realised = realised_kwh(self.trades, flex_kwh)
        return [within(kwh, t.ordered_kwh) for t, kwh in zip(self.trades, realised, strict=True)]

    def _minutes(self, metered_kwh: Mapping[str, Array]) -> Minutes:
        entries = []
        for trade, delivered_kwh in zip(self.trades, self._delivered_kwh(metered_kwh), strict=True):
            entries.append(_entry(trade, delivered_kwh))
            short_kwh = volume_kwh(trade.ordered_kwh - delivered_kwh)
            if short_kwh > _NOTICEABLE_KWH:
                self._warnings.append(f"{trade.buyer}'s order fell short by {short_kwh:.3f} kWh.")
        if lost := sorted(self.fleet.ever_lost):
            self._warnings.append(f"Sites set aside for not answering: {', '.join(lost)}.")
        return Minutes(
            conversation=self._conversation,
            horizon=self._horizon,
            periods=self._horizon.periods,
            trades=tuple(entries),
            rounds=tuple(self._scheduler.rounds),
            bound_eur=self._selection.bound_eur,
            converged=self._scheduler.converged,
            warnings=tuple(self._warnings),
        )


def _entry(trade: Trade, delivered_kwh: Array) -> TradeEntry:
    return TradeEntry(
        buyer=trade.buyer,
        role=trade.role,
        decision=trade.decision,
        reason=trade.reason,
        baseline_kwh=series(trade.baseline_kwh),
        requested_kwh=series(trade.requested_kwh),
        offered_kwh=series(trade.offered_kwh),
        ordered_kwh=series(trade.ordered_kwh),
        delivered_kwh=series(delivered_kwh),
        offer_price_eur=trade.offer_price_eur,
        price_eur=trade.price_eur,
        cost_eur=trade.cost_eur,
    )
