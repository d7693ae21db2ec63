"""One market session: baseline, request, offer, order, dispatch and metering."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Generic, Protocol, TypeVar

from flexmarket.base import Array
from flexmarket.market import reasons, traffic_light
from flexmarket.market.buyer_limits import BuyerLimits
from flexmarket.market.clearing import Clearing
from flexmarket.market.package import Obligation, Package
from flexmarket.market.trade import Trade
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.operator.buyer_channel import BuyerChannel
from flexmarket.roles.operator.state import MarketConfig, MarketRecord, Status
from flexmarket.roles.role import Save

#: How many times the orders are planned again when sites do not accept their dispatch.
_MAKE_UP_ATTEMPTS = 5
#: How many times plans are made for one offer or order, while a DSO keeps correcting its limits.
_GRID_CHECKS = 20

P = TypeVar("P", bound=Package)


class Seller(Protocol[P]):
    """What the market asks of a seller in one session. All series span the session's window."""

    def declare_baselines(self) -> Script[P]:
        """Return the plans that the seller's sites follow if nothing is ordered."""

    def plan(
        self, obligations: Sequence[Obligation], start: P, trade: Trade | None, carry: bool
    ) -> Script[P]:
        """Return the cheapest plans that the seller can find for the obligations.

        Args:
            obligations: What the plans must deliver, and the limits that they must keep.
            start: Plans to start from. The result is never worse than these.
            trade: The trade that is being offered or delivered, or None for a re-plan.
            carry: Whether to try the plans that the previous session dispatched first.
        """

    def price_eur(self, package: P, held: P) -> float:
        """Return the price that the seller asks for changing from the `held` plans to `package`."""

    def record_order(self, trade: Trade, package: P, held: P) -> None:
        """Learn that `package` replaces the `held` plans in order to deliver the trade's order."""

    def dispatch(self, package: P) -> Script[P]:
        """Tell the sites to follow the plans. Return `package`, or what they follow instead."""

    def commit(self, package: P) -> None:
        """Bring the seller's own record up to date, before the market saves its state."""

    def read_meters(self, periods: slice) -> Script[Mapping[str, Array]]:
        """Return the net load of each site that gives a reading for the `periods` just passed."""


class Session(Generic[P]):
    """Leads one session between the buyers and a seller, by the rules of `flexmarket.market`."""

    _baselines: P
    #: The plans for the orders placed so far; at first, the baselines.
    _held: P

    def __init__(
        self,
        initiator: Initiator,
        config: MarketConfig,
        record: MarketRecord,
        status: Status,
        seller: Seller[P],
    ) -> None:
        self._horizon, self._record, self._ledger = config.horizon, record, record.ledger
        self._status, self._seller = status, seller
        self._timing = config.session_windows[record.sessions]
        self._window = self._timing.window
        previous = config.session_windows[record.sessions - 1] if record.sessions else None
        self._limits = BuyerLimits(record.ledger, config.buyers, self._timing, previous)
        self._clearing = Clearing(record.ledger, self._limits, self._window)
        #: The plans that a DSO still objected to when the checks ran out.
        self._unapproved: list[P] = []
        self.buyer_channel = BuyerChannel(initiator, config, record, self._limits)

    def run(self) -> Script[None]:
        """Run the session from the baselines to the metering.

        After a crash, a session that was dispatched only meters. Any other starts again, and the
        orders that it had taken stay binding.
        """
        record = self._record
        if not record.is_dispatched:
            self._status.enter("baseline")
            self._held = self._baselines = yield from self._seller.declare_baselines()
            refresh, covered = self._timing.renews_baseline, self._limits.covered_by_site()
            self._ledger.set_references(self._held.net_kwh, self._window, refresh, covered)
            if self._held.net_kwh:
                yield from self._trade()
            record.is_dispatched = True
            record.ends_at = self._window.stop if self._status.is_interrupted else None
            yield from self._commit(self._held)
            yield from self.buyer_channel.confirm()
        yield from self._meter()
        record.is_dispatched, record.sessions = False, record.sessions + 1

    def _trade(self) -> Script[None]:
        """Re-plan the standing orders, serve the new requests by priority, and dispatch."""
        self._status.enter("request")
        requests = yield from self.buyer_channel.collect_requests()
        if self._limits.covered or self._ledger.standing(self._window):
            yield from self._replan("re-plan", carry=True)
        for trade in traffic_light.by_priority(requests):
            yield from self._negotiate(trade)
        for attempts_left in reversed(range(_MAKE_UP_ATTEMPTS + 1)):
            self._status.enter("dispatch")
            wanted, self._held = self._held, (yield from self._seller.dispatch(self._held))
            if self._held is wanted or not attempts_left:
                break
            yield from self._replan("make-up")
        if any(wanted is package for package in self._unapproved):
            self._record.has_unapproved_plans = True
            self._record.warnings.append(
                f"Plans were dispatched without the DSO's approval: after {_GRID_CHECKS} checks, "
                "its power flow still found a violation that its linear limits had missed."
            )

    def _negotiate(self, trade: Trade) -> Script[None]:
        """Refuse a request or make an offer for it, take the order, and plan its delivery."""
        earlier = self._ledger.trades_in(self._window)
        if conflict := traffic_light.red_conflict(trade, earlier):
            red, period = conflict
            when = f"{self._horizon.time_of(period):%Y-%m-%d %H:%M}"
            reason = f"it opposes the request of {red.buyer} at {when}, under a red light"
            self._ledger.trades.append(trade)
            yield from self.buyer_channel.refuse(trade, reason)
            return
        if trade.light == "red" and traffic_light.overrule(trade, earlier):
            yield from self._replan("re-plan")
        package = yield from self._make_offer(trade, earlier)
        self._status.enter("decision")
        yield from self.buyer_channel.take_order(trade)
        self._ledger.trades.append(trade)
        if trade.decision == "declined":
            return
        self._seller.record_order(trade, package, self._held)
        yield from self._commit(package)
        if trade.decision == "partial":
            self._status.enter("order")
            obligations = partial(self._clearing.for_order, trade)
            package = yield from self._plan(obligations, package, trade)
            self._seller.record_order(trade, package, self._held)
        self._held = package
        self._clearing.secure(package, trade)

    def _make_offer(self, trade: Trade, earlier: Sequence[Trade]) -> Script[P]:
        """Enter the seller's offer and price in the trade, and return the plans behind them."""
        self._status.enter("offer")
        package, held_back_by = self._held, None
        if trade.sites.isdisjoint(package.net_kwh):
            trade.offer_reason = "none of the buyer's customers takes part"
            return package
        flex_kwh = reasons.net_of_withdrawals_kwh(trade, earlier)
        while flex_kwh.any():
            obligations = partial(self._clearing.for_offer, trade, flex_kwh)
            package = yield from self._plan(obligations, package, trade)
            held_back_by = package.held_back_by or held_back_by
            flex_kwh = self._clearing.enter_offer(trade, flex_kwh, package)
        if trade.offered_kwh.any():
            trade.offer_price_eur = self._seller.price_eur(package, self._held)
        binding = self._limits.binding(trade.buyer, package.net_kwh)
        trade.offer_reason = reasons.why_short(trade, earlier, binding, held_back_by)
        return package

    def _replan(self, stage: str, carry: bool = False) -> Script[None]:
        """Replace the plans held by plans that meet the standing orders as far as possible."""
        self._status.enter(stage)
        self._held = yield from self._plan(self._clearing.for_replan, self._held, None, carry)
        self._clearing.secure(self._held)
        self._limits.record_kept(self._held.net_kwh, self._baselines.net_kwh)

    def _plan(
        self,
        obligations: Callable[[Mapping[str, Array]], Sequence[Obligation]],
        package: P,
        trade: Trade | None,
        carry: bool = False,
    ) -> Script[P]:
        """Have the seller plan, and plan again for as long as a DSO corrects its limits.

        `obligations` derives the obligations from the net loads held and the latest limits. The
        other arguments are those of `Seller.plan`.
        """
        self._limits.begin_checks()
        for _ in range(_GRID_CHECKS):
            owed = obligations(self._held.net_kwh)
            package = yield from self._seller.plan(owed, package, trade, carry)
            is_corrected = yield from self.buyer_channel.assess(package.net_kwh)
            if not is_corrected or self._status.is_interrupted:
                return package
            carry = False
        self._unapproved.append(package)
        return package

    def _commit(self, package: P) -> Script[None]:
        """Save the orders and the plans that deliver them, so that both survive a crash."""
        self._ledger.planned_kwh, self._ledger.planned_window = package.net_kwh, self._window
        self._limits.record_kept(package.net_kwh, self._baselines.net_kwh)
        self._seller.commit(package)
        yield Save()

    def _meter(self) -> Script[None]:
        """Enter the readings of the periods up to the next session, and warn of overloads."""
        self._status.enter("metering")
        first = self._window.start
        passed = slice(first, self._record.ends_at or first + self._timing.passed)
        for site, net_kwh in (yield from self._seller.read_meters(passed)).items():
            self._ledger.readings_kwh[site][passed] = net_kwh
        self._record.warnings += self._limits.overloads(passed, self._horizon)
