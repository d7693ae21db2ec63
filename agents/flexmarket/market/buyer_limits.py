"""The limits that buyers state on their customers' net load, and how the market enforces them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from flexmarket.base import Array
from flexmarket.market.band import Band
from flexmarket.market.ledger import Ledger
from flexmarket.market.package import Obligation
from flexmarket.market.reasons import SMALLEST_OFFER_KWH
from flexmarket.market.rolling import SessionWindow
from flexmarket.market.series import length, total_kwh, weighted_kwh
from flexmarket.market.terms import Contract
from flexmarket.optimisation.program import Mask
from flexmarket.protocol.buyer_messages import BaselineReply, CongestionPoint
from flexmarket.protocol.envelope import Horizon

#: A limit counts as binding if the planned net load comes this near to it.
_BINDING_KWH = 10 * SMALLEST_OFFER_KWH
#: A congestion point's limit is also binding within this share, as corrections move it that much.
_BINDING_SHARE = 0.005


class BuyerLimits:
    """The bands and congestion points that the buyers have stated in one session.

    An order covers its rebound. After homes have put off load for an order, their next baselines
    contain that load, and a DSO would buy it away a second time. So in the periods that an order
    *covers*, the references of the DSO's customers stay as they were, and its limits stay binding
    at no further price.

    Args:
        ledger: The market's books.
        buyers: Each buyer's role and customers.
        timing: The session's timing.
        previous: The timing of the session before it; None for the first.
    """

    def __init__(
        self,
        ledger: Ledger,
        buyers: Mapping[str, Contract],
        timing: SessionWindow,
        previous: SessionWindow | None,
    ) -> None:
        self._ledger, self._buyers, self._window = ledger, buyers, timing.window
        self._periods = length(timing.window)
        until = _coverable_until(ledger, timing, previous) if previous else 0
        #: By DSO, how many of the window's first periods the orders of earlier sessions cover.
        self.covered = {
            name: periods
            for name, stop in ledger.kept_until.items()
            if (periods := min(stop, until) - timing.window.start) > 0
        }
        self._stated: dict[str, Band] = {}
        #: By buyer, its stated band plus its margins. Only a load outside this is an overload.
        self._capacities: dict[str, Band] = {}
        #: For each DSO with a grid that has answered, the latest form of its congestion points.
        self.points: dict[str, dict[Hashable, CongestionPoint]] = {}
        #: The points as they were before the DSOs began to check the plans now being made.
        self._unchecked: dict[str, list[CongestionPoint]] = {}

    def state(self, buyer: str, reply: BaselineReply) -> None:
        """Record the limits with which a buyer has answered its baseline."""
        band = self._stated[buyer] = Band.stated_in(reply, self._periods)
        self._capacities[buyer] = Band(
            band.min_kwh - reply.min_margin_kwh, band.max_kwh + reply.max_margin_kwh
        )
        if self._buyers[buyer].has_grid:
            self.correct(buyer, reply.points)

    def correct(self, buyer: str, points: Iterable[CongestionPoint]) -> None:
        """Add a DSO's congestion points. Each replaces an earlier one for the same element."""
        self.points.setdefault(buyer, {}).update({point.key: point for point in points})

    def begin_checks(self) -> None:
        """Note the congestion points, before new plans are made and the DSOs correct the points."""
        self._unchecked = {name: [*points.values()] for name, points in self.points.items()}

    def _keeps(self, points: Iterable[CongestionPoint], net_kwh: Mapping[str, Array]) -> Mask:
        """Return the periods in which the sites' net loads keep the limits of all `points`."""
        excess_kwh = [np.zeros(self._periods), *(self._excess_kwh(p, net_kwh) for p in points)]
        return np.asarray(np.max(excess_kwh, axis=0) <= SMALLEST_OFFER_KWH)

    def _excess_kwh(self, point: CongestionPoint, net_kwh: Mapping[str, Array]) -> Array:
        """Return how far the sites' net loads lie beyond a point's limit; never negative."""
        load_kwh = weighted_kwh(net_kwh, point.weights, self._periods)
        return np.abs(Band.of_point(point).excess_kwh(load_kwh))

    def covered_by_site(self) -> dict[str, int]:
        """Return, by site, how many of the window's first periods keep their references."""
        by_length = sorted(self.covered.items(), key=lambda item: item[1])
        return {site: count for name, count in by_length for site in self._buyers[name].sites}

    def record_kept(self, net_kwh: Mapping[str, Array], baselines_kwh: Mapping[str, Array]) -> None:
        """Record which of the DSOs' limits the plans `net_kwh` keep.

        If the plans deliver an order, or depart from the session's baselines to hold back a
        rebound, they have a rebound of their own. The limits are then covered to the window's end.
        """
        window, loads_kwh = self._window, self._ledger.references(self._window) | dict(net_kwh)
        for name, points in self.points.items():
            kept = self._ledger.grid_kept.setdefault(name, np.zeros(self._ledger.periods))
            kept[window] = self._keeps(points.values(), loads_kwh)
        is_moved = any(not np.array_equal(kwh, baselines_kwh[s]) for s, kwh in net_kwh.items())
        if is_moved or self._ledger.has_orders(window):
            for name, band in self._stated.items():
                has_limits = name in self.points or np.isfinite([band.min_kwh, band.max_kwh]).any()
                if has_limits and self._buyers[name].role == "dso":
                    self._ledger.kept_until[name] = window.stop

    def protections(
        self, served: str | None, held_kwh: Mapping[str, Array], request: Sequence[Obligation] = ()
    ) -> Iterator[Obligation]:
        """Yield the constraints that stop new plans from worsening a buyer's limits.

        Relief must be ordered, so each limit is widened to contain the plans already held. In a
        re-plan it also contains the last committed plans, so that a later limit does not undo an
        order, unless the buyer has shown a red light. In the periods that an order covers, a
        re-plan takes the references in place of the plans held, which may contain the rebound.

        A congestion point is not widened in a period in which the plans held kept all points before
        the checks began. A limit that the DSO then corrects concerns a violation that the new plans
        would cause, and holds as it is stated.

        Args:
            served: The buyer whose request is being planned, or None for a re-plan of the orders.
            held_kwh: Each site's net load under the plans already held.
            request: The obligations of that request. They replace the limits of the same
                congestion points in the requested periods, which keeps the search small.
        """
        nothing = np.zeros(self._periods)
        red = {each.buyer for each in self._ledger.trades if each.light == "red"}
        planned_kwh = self._ledger.planned(self._window) if served is None else {}
        bands = self._bands(served)
        allowed_kwh = {name: self._allowed_kwh(name, served, held_kwh) for name in bands}
        for name, band in bands.items():
            sites = self._buyers[name].sites
            band = band.widened_to(total_kwh(allowed_kwh[name], sites, self._periods))
            if planned_kwh and name not in red:
                band = band.widened_to(total_kwh(planned_kwh, sites, self._periods))
            yield Obligation(sites, nothing, band, firm=True)
        for name, points in self.points.items():
            is_kept = self._keeps(self._unchecked.get(name, points.values()), allowed_kwh[name])
            if name in self._ledger.grid_kept:
                is_kept |= self._bought(name) & (self._ledger.grid_kept[name][self._window] > 0)
            for point in points.values():
                load_kwh = weighted_kwh(allowed_kwh[name], point.weights, self._periods)
                band, sign = Band.of_point(point), 1 if point.side == "max" else -1
                is_rounding = np.abs(band.excess_kwh(load_kwh)) <= SMALLEST_OFFER_KWH
                band = band.widened_to(np.where(is_kept & ~is_rounding, np.nan, load_kwh))
                for each in request:
                    if each.weights is point.weights:
                        band = band.opened(sign * each.flex_kwh > 0)
                yield Obligation(frozenset(point.weights), nothing, band, True, point.weights)

    def _bought(self, buyer: str) -> Mask:
        """Return the periods for which a DSO ordered in earlier sessions, or that orders cover."""
        is_bought = np.arange(self._periods) < self.covered.get(buyer, 0)
        for trade in self._ledger.trades_in(self._window):
            if trade.buyer == buyer and trade.window.start < self._window.start:
                is_bought |= trade.during(self._window, trade.pursued_kwh) != 0
        return np.asarray(is_bought)

    def _allowed_kwh(
        self, buyer: str, served: str | None, held_kwh: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return each site's net load that the buyer's limits are widened to contain."""
        is_covered = np.arange(self._periods) < (0 if served else self.covered.get(buyer, 0))
        return {
            site: np.where(is_covered, reference_kwh, held_kwh.get(site, reference_kwh))
            for site, reference_kwh in self._ledger.references(self._window).items()
        }

    def binding(self, served: str, net_kwh: Mapping[str, Array]) -> dict[str, Band]:
        """Return, by buyer, the limits that are binding for the plans offered to `served`."""
        found = {}
        for name, band in self._bands(served).items():
            load_kwh = total_kwh(net_kwh, self._buyers[name].sites, self._periods)
            found[name] = band.binding(load_kwh, _BINDING_KWH)
            for point in self.points.get(name, {}).values() if name != served else ():
                load_kwh = weighted_kwh(net_kwh, point.weights, self._periods)
                near_kwh = max(_BINDING_KWH, _BINDING_SHARE * np.abs(point.limit_kwh).min())
                found[name] &= Band.of_point(point).binding(load_kwh, near_kwh)
        return found

    def overloads(self, metered: slice, horizon: Horizon) -> Iterator[str]:
        """Yield a warning for each DSO whose capacity was exceeded in the `metered` periods."""
        for name, band in self._capacities.items():
            net_kwh = self._ledger.metered_kwh(self._buyers[name].sites, metered)
            excess_kwh = band.realigned(self._window, metered).excess_kwh(net_kwh)
            count = int((np.abs(excess_kwh) > SMALLEST_OFFER_KWH).sum())
            if count and self._buyers[name].role == "dso":
                worst, per_hour = int(np.abs(excess_kwh).argmax()), 60 / horizon.period_minutes
                yield (
                    f"The zone of {name} is overloaded in {count} period{'s' * (count > 1)}. At "
                    f"{horizon.time_of(metered.start + worst):%Y-%m-%d %H:%M} its customers' net "
                    f"load is {net_kwh[worst] * per_hour:.2f} kW, against a limit of "
                    f"{(net_kwh - excess_kwh)[worst] * per_hour:.2f} kW."
                )

    def _bands(self, served: str | None) -> dict[str, Band]:
        """Return, by buyer, the band that holds while the request of `served` is planned.

        A DSO's stated band always holds, and a BRP's only for its own request. An amber or red
        request also forbids moving the load against it, whether or not it led to an order.
        """
        bands = dict(self._stated)
        for name in bands.keys() - {served}:
            if self._buyers[name].role != "dso":
                bands[name] = Band.open(self._periods)
        for trade in self._ledger.trades_in(self._window):
            if trade.buyer in bands and trade.light != "green" and not trade.points:
                band = Band.no_worse(trade.reference_kwh, trade.requested_kwh)
                bands[trade.buyer] &= band.realigned(trade.window, self._window)
        return bands


def _coverable_until(ledger: Ledger, timing: SessionWindow, previous: SessionWindow) -> int:
    """Return the period from which no earlier order covers a DSO's limits.

    That is the end of what the previous session could trade, as the DSO has had no chance to
    request relief beyond it. Baselines near the end of a plan are also unreliable. So once a longer
    plan is made, those periods are opened again, unless a recent order may still rebound in them.
    """
    window, until = timing.window, previous.window.start + previous.tradable
    recent = slice(window.start - timing.memory, window.start)
    if window.stop > previous.window.stop and not ledger.has_orders(recent):
        return int(min(until, previous.window.stop - timing.memory))
    return int(until)
