"""Linearise a power flow into congestion points: limits on weighted sums of the sites' net loads.

A point's weights never change, so that the aggregator's prices for the point stay valid. Only its
limits are corrected, by power flows near the current plans.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexmarket.base import Array
from flexmarket.grid.flow import FlowError, Grid
from flexmarket.protocol.buyer_messages import CongestionPoint, PointKind
from flexmarket.protocol.envelope import series

#: The DSO ignores an overload (percentage points) or a voltage violation (pu) up to this size.
_TOLERANCES = 0.08, 1.5e-4
#: A site whose weight is below this share of the largest weight is left out of a point.
_LEAST_WEIGHT = 0.02
#: The sites cannot relieve an element if this power at every site moves it less than a tolerance.
_FUTILE_KW = 10.0
#: The largest change of a site's net load from its plan in one correction of a limit.
_REACH_KW = 20.0
_MOST_POINTS = 200
_CORRECTIONS, _SWEEPS = 2, 20
_MET_KW = 5e-3


@dataclass
class _Point:
    """Near its limit, an element's excess is slope × (weights · net load − limit)."""

    weights: Array
    slope: float
    usual_limit_kw: float


class CongestionFinder:
    """Finds and corrects a DSO's congestion points during a run.

    Net loads are arrays of sites x periods. A row is one limit of one branch or bus, in the order
    of `Grid.excess`. A row's excess is (value − limit) / tolerance.
    """

    def __init__(self, grid: Grid, period_hours: float) -> None:
        self._grid, self._hours = grid, period_hours
        self._points: dict[int, _Point] = {}
        self._futile: set[int] = set()
        self._limits_kw: dict[int, Array] = {}

    def examine(self, baseline_kwh: Array) -> tuple[tuple[CongestionPoint, ...], Array]:
        """Return the baseline's congestion points, and the least flexibility that relieves them.

        Raises FlowError if the baseline's flow does not converge.
        """
        net_kw = baseline_kwh / self._hours
        is_congested = self._excess(net_kw).max(axis=0) > 1
        self._update(net_kw)
        return self._messages(), self._cure_kw(net_kw) * is_congested * self._hours

    def assess(self, planned_kwh: Array) -> tuple[CongestionPoint, ...]:
        """Check plans by AC power flow, and return corrected congestion points if needed.

        A correction is needed if plans that keep the sent limits still congest the grid. Plans
        that already violate a sent limit trigger no correction.
        """
        net_kw = planned_kwh / self._hours
        solvable_kw, excess = self._solvable(net_kw)
        is_congested, sent_kw = excess.max(axis=0) > 1, self._limits_kw
        if not is_congested.any():
            return ()
        self._update(solvable_kw)
        for row, limit_kw in self._limits_kw.items():
            point = self._points[row]
            load_kw = point.weights @ net_kw
            seemed_met = load_kw <= sent_kw.get(row, np.inf) + _MET_KW
            if (is_congested & seemed_met & (point.slope * (load_kw - limit_kw) > 0.5)).any():
                return self._messages()
        self._limits_kw = sent_kw
        return ()

    def _update(self, net_kw: Array) -> None:
        """Recompute the limits, and add the worst violation as a point until none would remain."""
        self._limits_kw = {row: self._limit_kw(row, net_kw) for row in self._points}
        while len(self._points) < _MOST_POINTS:
            cured_kw, excess = self._solvable(self._projected(net_kw))
            excess[[*self._points, *self._futile]] = -np.inf
            row, period = map(int, np.unravel_index(excess.argmax(), excess.shape))
            if excess[row, period] <= 1:
                return
            per_kw = self._grid.sensitivities(cured_kw[:, period])
            slopes = np.concatenate(per_kw.by_limit(*_TOLERANCES))[row]
            if np.abs(slopes).sum() * _FUTILE_KW < 1:
                self._futile.add(row)
                continue
            slope = float(np.abs(slopes).max())
            weights = np.where(abs(slopes) < _LEAST_WEIGHT * slope, 0.0, slopes / slope).round(4)
            limit_kw = weights @ cured_kw[:, period] - excess[row, period] / slope
            self._points[row] = _Point(weights, slope, float(limit_kw))
            self._limits_kw[row] = self._limit_kw(row, net_kw)

    def _limit_kw(self, row: int, net_kw: Array) -> Array:
        """Return a point's limit: the weighted net load at which the excess is zero, by period.

        Newton steps find the limit, moving each site's net load in proportion to its weight.
        """
        point = self._points[row]
        weights, limit_kw = point.weights, np.full(net_kw.shape[1], point.usual_limit_kw)
        for _ in range(_CORRECTIONS):
            step_kw = ((limit_kw - weights @ net_kw) / (weights @ weights)).clip(
                -_REACH_KW, _REACH_KW
            )
            trial_kw, excess = self._solvable(net_kw + np.outer(weights, step_kw))
            limit_kw = weights @ trial_kw - excess[row] / point.slope
        return limit_kw

    def _projected(self, net_kw: Array) -> Array:
        """Return nearby net loads that keep all points' limits, by alternating projections."""
        cured_kw = net_kw.copy()
        for _ in range(_SWEEPS):
            for row, limit_kw in self._limits_kw.items():
                weights = self._points[row].weights
                over_kw = np.maximum(weights @ cured_kw - limit_kw, 0.0)
                cured_kw -= np.outer(weights, over_kw / (weights @ weights))
        return np.asarray(net_kw + (cured_kw - net_kw).clip(-5 * _REACH_KW, 5 * _REACH_KW))

    def _cure_kw(self, net_kw: Array) -> Array:
        """Return the least change of power that relieves all points; positive for less load.

        Each point is relieved at its site of largest weight. Points with the smallest sum of
        weights come first, so a kW that relieves nested points is counted once.
        """
        change_kw = np.zeros_like(net_kw)
        for row in sorted(self._limits_kw, key=lambda row: abs(self._points[row].weights).sum()):
            weights = self._points[row].weights
            over_kw = np.maximum(weights @ (net_kw - change_kw) - self._limits_kw[row], 0.0)
            best = int(np.abs(weights).argmax())
            change_kw[best] += over_kw * weights[best]
        return np.asarray(np.copysign(np.abs(change_kw).sum(axis=0), change_kw.sum(axis=0)))

    def _solvable(self, net_kw: Array) -> tuple[Array, Array]:
        """Scale the net loads down until the flow converges, and return them with their excess."""
        net_kw = net_kw.copy()
        while True:
            try:
                return net_kw, self._excess(net_kw)
            except FlowError as error:
                if np.abs(net_kw[:, error.case]).max() < _MET_KW:
                    raise
                net_kw[:, error.case] *= 0.7

    def _excess(self, net_kw: Array) -> Array:
        """Run the power flow, and return the excess in tolerances, by row and period."""
        return np.concatenate(self._grid.excess(self._grid.flow(net_kw), *_TOLERANCES))

    def _messages(self) -> tuple[CongestionPoint, ...]:
        grid, points = self._grid, []
        names = [*grid.branches * 2, *grid.buses * 2]
        kinds: list[PointKind] = [*grid.branch_kinds * 2]
        kinds += ["voltage"] * (2 * len(grid.buses))
        for row, limit_kw in self._limits_kw.items():
            weights = self._points[row].weights
            side: Literal["max", "min"] = "max" if weights.sum() > 0 else "min"
            sign = 1.0 if side == "max" else -1.0
            by_site = zip(grid.sites, (sign * weights).tolist(), strict=True)
            points.append(
                CongestionPoint(
                    name=names[row][:1000],
                    kind=kinds[row],
                    side=side,
                    weights={site: weight for site, weight in by_site if weight},
                    limit_kwh=series(sign * limit_kw * self._hours),
                )
            )
        return tuple(points)
