"""One pass of the market: baseline, request, offer, order, dispatch, metering."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.problem.obligations import Obligation
from flexmarket.errors import FlexmarketError
from flexmarket.market import reasons, traffic_light
from flexmarket.market.ledger import total_kwh
from flexmarket.market.trade import Band, Trade, weighted_kwh
from flexmarket.roles.aggregator.buyer_channel import BuyerChannel
from flexmarket.roles.aggregator.config import AggregatorConfig, Status
from flexmarket.roles.aggregator.record import MarketRecord
from flexmarket.roles.aggregator.scheduler import Scheduler, Selection
from flexmarket.roles.aggregator.site_channel import SiteChannel
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.role import Save
from flexmarket.site.signal import BASELINE_EUR

#: How often the other sites are asked to make up for those that fail at dispatch.
_MAKE_UP_ATTEMPTS = 5
#: How often plans are sought for one purpose, while a DSO corrects its limits.
_SEARCHES = 6
#: How far a day of a site's own plan may be from its optimum, where it sets no baseline.
_REPLAN_EUR = 0.01


class Session:
    """One market session, which serves the requests in the order of the traffic light.

    Each is planned together with the orders before it, which stay binding, and is priced at the
    cost that it adds to them.
    """

    def __init__(
        self, initiator: Initiator, config: AggregatorConfig, record: MarketRecord, status: Status
    ) -> None:
        self._config = config
        self._record = record
        self._ledger = record.ledger
        self._status = status
        self._session_window = config.session_windows[record.sessions]
        self._window = self._session_window.window
        self.site_channel = SiteChannel(initiator, record.conversation)
        self.buyer_channel = BuyerChannel(initiator, config, record, self._session_window)
        self._scheduler = Scheduler(
            self.site_channel, config.algorithm, record, status, self._window
        )
        self._selection = Selection({})
        #: For each order, as much of each of its parts as the selection meets.
        self._kept_kwh: dict[Trade, Sequence[Array]] = {}

    def run(self) -> Script[None]:
        """Run the session from baseline to metering.

        After a crash it starts again with its orders standing or, if dispatched, only meters.
        """
        record = self._record
        if not record.is_dispatched:
            yield from self._call_baselines()
            if self._selection.plans:
                yield from self._trade()
            self._note_plans()
            if self._status.is_interrupted:
                record.cut_short, record.ends_at = "interrupt", self._window.stop
            record.is_dispatched, record.bound_eur = True, self._selection.bound_eur
            record.lost.update(self.site_channel.lost_for)
            yield Save()
            yield from self._confirm()
        yield from self._meter()
        record.warnings += self._overloads()
        record.lost.update(self.site_channel.lost_for)
        record.is_dispatched, record.sessions = False, record.sessions + 1

    def _call_baselines(self) -> Script[None]:
        self._status.enter("baseline")
        window, renews = self._window, self._session_window.renews_baseline
        horizon = self._config.horizon.part(window.start, window.stop - window.start)
        days = max(round(horizon.periods * horizon.period_minutes / (24 * 60)), 1)
        tolerance_eur = days * (BASELINE_EUR if renews else _REPLAN_EUR)
        channel = self.site_channel
        yield from channel.call(self._config.sites, horizon, tolerance_eur)
        pool = channel.pool
        if not pool.baselines and not self._ledger.accounts:
            raise FlexmarketError(f"no site answered the aggregator's call{channel.objection}")
        floor_eur = pool.baseline_bound_eur if np.isfinite(pool.baseline_bound_eur) else None
        self._selection = Selection(pool.baselines, bound_eur=floor_eur)
        self._ledger.publish(self._selection.net_kwh, window, renews)

    def _trade(self) -> Script[None]:
        self._status.enter("request")
        requests = yield from self.buyer_channel.collect_requests()
        if self._ledger.standing(self._window):
            self._status.enter("re-plan")
            yield from self._replan_orders(carry=True)
        for trade in traffic_light.in_turn(requests):
            yield from self._negotiate(trade)
        yield from self._dispatch()

    def _negotiate(self, trade: Trade) -> Script[None]:
        """ALFO for the offer and, if only a part of it is ordered, ALFM for that part."""
        if refusal := traffic_light.refused_by(trade, self._ledger.trades):
            red, period = refusal
            when = f"{self._config.horizon.time_of(period):%Y-%m-%d %H:%M}"
            reason = f"it opposes the request of {red.buyer} at {when}, under a red light"
            self._ledger.trades.append(trade)
            yield from self.buyer_channel.refuse(trade, reason)
            return
        if trade.light == "red" and traffic_light.overrule(trade, self._ledger.trades):
            self._status.enter("re-plan")
            yield from self._replan_orders()
        before = self._selection
        selection = yield from self._make_offer(trade)
        self._status.enter("decision")
        yield from self.buyer_channel.take_order(trade)
        self._ledger.trades.append(trade)
        if trade.decision == "declined":
            return
        selection.note_moves(trade, before)
        self._note_plans(selection)
        yield Save()
        if trade.decision == "partial":
            self._status.enter("order")
            selection = yield from self._plan_for(
                trade, trade.ordered_kwh, selection, is_order=True
            )
            selection.note_moves(trade, before)
        self._selection = selection
        self._kept_kwh[trade] = selection.met_kwh[: len(trade.points) or 1]

    def _make_offer(self, trade: Trade) -> Script[Selection]:
        """Plan and price an offer. If a period has nothing to offer, plan again without it."""
        self._status.enter("offer")
        selection, held_back_by = self._selection, None
        flex_kwh = reasons.net_of_withdrawals_kwh(trade, self._ledger.trades)
        if trade.sites.isdisjoint(selection.plans):
            trade.offer_reason = "none of the buyer's customers takes part"
            return selection
        while flex_kwh.any():
            selection = yield from self._plan_for(trade, flex_kwh, selection)
            held_back_by = selection.held_back_by or held_back_by
            spread = partial(self._ledger.spread, window=self._window)
            met_kwh = [*map(spread, selection.met_kwh[: len(trade.points) or 1])]
            offered_kwh = reasons.without_dust_kwh(trade.whole_kwh(met_kwh), flex_kwh)
            if np.array_equal(offered_kwh != 0, flex_kwh != 0):
                trade.offered_kwh, prices = offered_kwh, selection.shadow_prices_eur_kwh
                for point, kwh, eur_kwh in zip(trade.points, met_kwh, prices, strict=False):
                    point.offered_kwh, point.shadow_price_eur_kwh = kwh, spread(eur_kwh)
                cost_eur = max(selection.cost_eur - self._selection.cost_eur, 0.0)
                trade.offer_price_eur = cost_eur * (1 + self._config.rules.margin)
                break
            flex_kwh = np.where(offered_kwh == 0, 0.0, flex_kwh)
        at_limit = self._limits_touched(selection, trade.buyer)
        trade.offer_reason = reasons.why_short(trade, self._ledger.trades, at_limit, held_back_by)
        return selection

    def _limits_touched(self, selection: Selection, served: str) -> dict[str, Band]:
        """The edges of each buyer's band that the plans reach, as series over the whole run."""
        touched = {}
        for name, band in self.buyer_channel.bands(served).items():
            sites = self._config.buyers[name].sites
            net_kwh = total_kwh(selection.net_kwh, sites, len(band.min_kwh))
            edges = band.touched_by(net_kwh, 10 * reasons.DUST_KWH)
            for point in self.buyer_channel.points(name) if name != served else ():
                own_kwh = weighted_kwh(selection.net_kwh, point.weights, len(net_kwh))
                edges &= Band.of_point(point).touched_by(own_kwh, 10 * reasons.DUST_KWH)
            touched[name] = Band(
                self._ledger.spread(edges.min_kwh, self._window, -np.inf),
                self._ledger.spread(edges.max_kwh, self._window, np.inf),
            )
        return touched

    def _plan_for(
        self, trade: Trade, flex_kwh: Array, incumbent: Selection, is_order: bool = False
    ) -> Script[Selection]:
        """Plan for a part of the request or of the offer, beside the orders before it."""

        def obligations() -> list[Obligation]:
            if not is_order and (points := self.buyer_channel.points(trade.buyer)):
                trade.ask_at(points, self._ledger.baselines_kwh())
            parts_kwh = (trade.offered_parts if is_order else trade.requested_parts)(flex_kwh)
            request = self._owed(trade, [kwh[self._window] for kwh in parts_kwh], firm=False)
            orders = (
                o for each, kept in self._kept_kwh.items() for o in self._owed(each, kept, True)
            )
            guards = [self._guard(each, each.ordered_kwh) for each in self._kept_kwh]
            guards.append(self._guard(trade, flex_kwh))
            return [*request, *orders, *guards, *self._protections(trade.buyer, request)]

        penalty = None if trade.light == "red" else self._config.rules.shortfall_penalty_eur_kwh2
        index = len([each for each in self._ledger.trades if each is not trade])
        return self._select(obligations, incumbent, penalty, trade=index)

    def _replan_orders(self, carry: bool = False) -> Script[None]:
        """Meet the standing orders as far as the sites now can."""
        trades = self._ledger.standing(self._window)
        parts_kwh = [[kwh[self._window] for kwh in t.offered_parts(t.pursued_kwh)] for t in trades]
        orders = [
            o for t, kwh in zip(trades, parts_kwh, strict=True) for o in self._owed(t, kwh, False)
        ]
        guards = [self._guard(each, each.ordered_kwh) for each in trades]
        self._selection = yield from self._select(
            lambda: [*orders, *guards, *self._protections(None)], self._selection, None, carry=carry
        )
        met_kwh = iter(self._selection.met_kwh)
        self._kept_kwh = {each: [*islice(met_kwh, len(each.points) or 1)] for each in trades}

    def _select(
        self,
        obligations: Callable[[], Sequence[Obligation]],
        selection: Selection,
        penalty_eur_kwh2: float | None,
        trade: int | None = None,
        carry: bool = False,
    ) -> Script[Selection]:
        """The cheapest plans for the obligations, sought again while a DSO corrects its limits."""
        for _ in range(_SEARCHES):
            selection = yield from self._scheduler.select(
                obligations(), selection, penalty_eur_kwh2, trade, carry
            )
            is_corrected = yield from self.buyer_channel.assess(selection.net_kwh)
            if not is_corrected or self._status.is_interrupted:
                break
            carry = False
        return selection

    @staticmethod
    def _owed(trade: Trade, parts_kwh: Sequence[Array], firm: bool) -> list[Obligation]:
        """One obligation for each congestion point or, with none, one for the trade."""
        free = Band.open(len(parts_kwh[0]))
        return [
            Obligation(frozenset(point.weights), kwh, free, firm, point.weights)
            for point, kwh in zip(trade.points, parts_kwh, strict=False)
        ] or [Obligation(trade.sites, parts_kwh[0], free, firm)]

    def _guard(self, trade: Trade, flex_kwh: Array) -> Obligation:
        guard = trade.guard(flex_kwh)[self._window]
        return Obligation(trade.sites, np.zeros_like(guard.min_kwh), guard, firm=True)

    def _protections(
        self, served: str | None, request: Sequence[Obligation] = ()
    ) -> Sequence[Obligation]:
        """The buyers' bands and points. They forbid harm, and demand nothing that is not ordered.

        So each is widened to hold the plans that stand. While orders are re-planned, those are
        also the plans of the last session: a later request does not undo an order.
        """
        nothing = np.zeros(self._window.stop - self._window.start)
        protections = []
        for name, band in self.buyer_channel.bands(served).items():
            sites = self._config.buyers[name].sites
            held_kwh = total_kwh(self._selection.net_kwh, sites, len(nothing))
            band = band.widened_to(held_kwh)
            if served is None and self._record.planned_kwh and not self._has_red_light(name):
                planned_kwh = total_kwh(self._record.planned_kwh, sites, self._ledger.periods)
                band = band.widened_to(planned_kwh[self._window])
            protections.append(Obligation(sites, nothing, band, firm=True))
        for point in self.buyer_channel.points():
            held_kwh = weighted_kwh(self._selection.net_kwh, point.weights, len(nothing))
            band, sign = Band.of_point(point).widened_to(held_kwh), 1 if point.side == "max" else -1
            for each in request:  # where it is requested, a second row would only slow the search
                if each.weights is point.weights:
                    band = band.opened(sign * each.flex_kwh > 0)
            protections.append(
                Obligation(frozenset(point.weights), nothing, band, True, point.weights)
            )
        return protections

    def _has_red_light(self, buyer: str) -> bool:
        return any(trade.buyer == buyer and trade.light == "red" for trade in self._ledger.trades)

    def _overloads(self) -> Iterator[str]:
        """A warning for each DSO whose limits were passed in the periods just metered."""
        first, horizon = self._window.start, self._config.horizon
        passed = (self._record.ends_at or first + self._session_window.passed) - first
        for name, contract in self._config.buyers.items():
            band = self.buyer_channel.limits(name)[:passed]
            net_kwh = self._ledger.metered_kwh(contract.sites)[first : first + passed]
            allowed_kwh = net_kwh.clip(band.min_kwh, band.max_kwh)
            excess_kwh = np.abs(net_kwh - allowed_kwh)
            if contract.role == "dso" and (periods := int((excess_kwh > reasons.DUST_KWH).sum())):
                worst, per_hour = int(excess_kwh.argmax()), 60 / horizon.period_minutes
                yield (
                    f"The zone of {name} is overloaded in {periods} period{'s' * (periods > 1)}. "
                    f"At {horizon.time_of(first + worst):%Y-%m-%d %H:%M} its customers' net load "
                    f"is {net_kwh[worst] * per_hour:.2f} kW, against a limit of "
                    f"{allowed_kwh[worst] * per_hour:.2f} kW."
                )

    def _dispatch(self) -> Script[None]:
        """Dispatch, and have the others make up for any site that does not acknowledge."""
        for attempts_left in reversed(range(_MAKE_UP_ATTEMPTS + 1)):
            self._status.enter("dispatch")
            wanted = self._selection.plans
            followed = yield from self.site_channel.dispatch(wanted)
            if all(followed[site] is wanted[site] for site in wanted):
                return
            self._selection = Selection(followed, bound_eur=None)
            if attempts_left:
                self._status.enter("make-up")
                yield from self._replan_orders()

    def _note_plans(self, selection: Selection | None = None) -> None:
        self._record.planned_kwh = {
            site: self._ledger.spread(net_kwh, self._window, np.nan)
            for site, net_kwh in (selection or self._selection).net_kwh.items()
        }
        self._record.commitments = self.site_channel.commitments()
        self._record.note_audits(self.site_channel)

    def _confirm(self) -> Script[None]:
        ledger = self._ledger
        flex_kwh = {
            site: np.nan_to_num(ledger.accounts[site].baseline_kwh - net_kwh)
            for site, net_kwh in self._record.planned_kwh.items()
        }
        bills = zip(ledger.trades, ledger.bills(flex_kwh), strict=True)
        yield from self.buyer_channel.confirm(
            {trade.buyer: bill.delivered_kwh for trade, bill in bills}
        )

    def _meter(self) -> Script[None]:
        self._status.enter("metering")
        accounts = self._ledger.accounts
        first = self._window.start
        passed = slice(first, self._record.ends_at or first + self._session_window.passed)
        sites = self._record.planned_kwh
        baseline_kwh = {site: accounts[site].baseline_kwh[passed] for site in sites}
        perfect_forecasts = self._config.perfect_forecasts
        readings = yield from self.site_channel.meter(baseline_kwh, perfect_forecasts)
        for site in accounts:
            self._record.note_reading(site, readings.get(site), self._window, perfect_forecasts)
        self._record.note_audits(self.site_channel)
