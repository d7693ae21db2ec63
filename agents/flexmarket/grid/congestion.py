"""Linearise a power flow into congestion points: limits on weighted sums of the sites' net loads.

A point's weights never change, so that the aggregator's prices for the point stay valid. Only its
limits are corrected, by power flows near the current plans. Losses depend on which sites carry the
load, so no limit is exact for all plans. Repeated corrections therefore only tighten the limits.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexmarket.base import Array
from flexmarket.grid.flow import FlowError, Grid
from flexmarket.optimisation.program import Indices, Mask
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
_SECANT_STEPS, _SWEEPS = 8, 20
_MET_KW = 5e-3
#: An excess up to this many tolerances counts as zero in the search for a limit.
_EXACT = 0.25
#: Sensitivities that were taken at an excess above this many tolerances are taken again.
_FAR = 100.0
#: Each repeated correction undershoots a limit by this much more, as a share of the violation.
_BACK_OFF = 0.5
#: The factor by which loads are reduced, step by step, until their power flow converges.
_SHRINK = 0.85


@dataclass
class _Point:
    """Near its limit, an element's excess is slope × (weights · net load − limit)."""

    weights: Array
    slope: float
    usual_limit_kw: float


class CongestionFinder:
    """Finds and corrects a DSO's congestion points during a run.

    Net loads are arrays of sites x periods. A row is one limit of one branch or bus, in the order
    of `Grid.excess`. A row's excess is (value + margin − limit) / tolerance.

    Args:
        grid: The grid and its limits.
        period_hours: The length of a period.
        margin_percent: How far below its limit each loading is kept, in percentage points.
        margin_pu: How far inside its band each voltage is kept.
    """

    def __init__(
        self, grid: Grid, period_hours: float, margin_percent: float = 0.0, margin_pu: float = 0.0
    ) -> None:
        self._grid, self._hours = grid, period_hours
        #: The grid of the whole run. `_grid` has the periods of the last baseline.
        self._run_grid = grid
        self._margins = np.repeat(np.divide((margin_percent, margin_pu), _TOLERANCES), 2)
        self._points: dict[int, _Point] = {}
        self._futile: set[int] = set()
        self._limits_kw: dict[int, Array] = {}
        #: How many prognoses in a row have led to a correction.
        self._corrections = 0

    def examine(
        self, baseline_kwh: Array, window: slice = slice(None)
    ) -> tuple[tuple[CongestionPoint, ...], Array]:
        """Return the baseline's congestion points, and the least flexibility that relieves them.

        The baseline, and the plans that are assessed after it, cover the run's periods `window`.
        A period whose power flow does not converge is congested.
        """
        self._grid = self._run_grid.during(window)
        net_kw, self._corrections = baseline_kwh / self._hours, 0
        is_congested = self._update(net_kw)
        return self._messages(), self._cure_kw(net_kw) * is_congested * self._hours

    def assess(self, planned_kwh: Array) -> tuple[CongestionPoint, ...]:
        """Check plans by AC power flow, and return corrected congestion points if needed.

        A correction is needed if plans that keep the sent limits still congest the grid. Plans
        that already violate a sent limit trigger no correction. The first correction replaces all
        limits. Further corrections in a row only tighten the limits that proved too loose, each
        time by more, so that the plans cannot alternate between violations.
        """
        net_kw, sent_kw = planned_kwh / self._hours, self._limits_kw
        corrections, self._corrections = self._corrections, 0
        if not self._congested(net_kw)[1].any():
            return ()
        is_congested = self._update(net_kw)
        for row, limit_kw in self._limits_kw.items():
            point = self._points[row]
            load_kw = point.weights @ net_kw
            over_kw = load_kw - limit_kw
            seemed_met = load_kw <= sent_kw.get(row, np.inf) + _MET_KW
            is_loose = is_congested & seemed_met & (point.slope * over_kw > 2 * _EXACT)
            if is_loose.any():
                self._corrections = corrections + 1
            if corrections and row in sent_kw:
                lower_kw = limit_kw - _BACK_OFF * (corrections - 1) * over_kw
                limit_kw[:] = np.minimum(sent_kw[row], np.where(is_loose, lower_kw, np.inf))
        if self._corrections:
            return self._messages()
        self._limits_kw = sent_kw
        return ()

    def _congested(self, net_kw: Array) -> tuple[Array, Mask]:
        """Return the loads as `_solvable` does, and the periods that violate a limit or diverge."""
        solvable_kw, excess = self._solvable(net_kw)
        return solvable_kw, (excess.max(axis=0) > 1) | (solvable_kw != net_kw).any(axis=0)

    def _update(self, net_kw: Array) -> Mask:
        """Recompute the limits, and add the worst violation as a point until none would remain.

        Returns:
            The congested periods. In every other period, `net_kw` keeps all limits.
        """
        net_kw, is_congested = self._congested(net_kw)
        self._limits_kw = {row: self._limit_kw(row, net_kw) for row in self._points}
        while len(self._points) < _MOST_POINTS:
            cured_kw, excess = self._solvable(self._projected(net_kw))
            excess[[*self._points, *self._futile]] = -np.inf
            row, period = map(int, np.unravel_index(excess.argmax(), excess.shape))
            if excess[row, period] <= 1:
                break
            if point := self._linearised(row, period, cured_kw[:, period], excess[row, period]):
                self._points[row] = point
                self._limits_kw[row] = self._limit_kw(row, net_kw)
            else:
                self._futile.add(row)
        for row, limit_kw in self._limits_kw.items():
            load_kw = self._points[row].weights @ net_kw
            np.maximum(limit_kw, load_kw, out=limit_kw, where=~is_congested)
        return is_congested

    def _linearised(self, row: int, period: int, net_kw: Array, excess: float) -> _Point | None:
        """Linearise a row near its limit. Return None if the sites cannot relieve the row.

        Plans will lie at the limit, where the sensitivities differ from those under a heavy
        overload. So Newton steps first move the loads towards the limit.

        Args:
            row: The violated row.
            period: The period in which it is violated.
            net_kw: Each site's net load in that period.
            excess: The row's excess under those loads.
        """
        point = None
        for _ in range(_SECANT_STEPS):
            try:
                per_kw = self._grid.during([period]).sensitivities(net_kw)
            except FlowError:  # the loads are within a kW of voltage collapse
                next_kw = _SHRINK * net_kw
            else:
                slopes = np.concatenate(per_kw.by_limit(*_TOLERANCES))[row]
                if np.abs(slopes).sum() * _FUTILE_KW < 1:
                    break
                slope = float(np.abs(slopes).max())
                weights = np.where(abs(slopes) < _LEAST_WEIGHT * slope, 0, slopes / slope).round(4)
                point = _Point(weights, slope, float(weights @ net_kw - excess / slope))
                step_kw = excess / slope / (weights @ weights)
                if excess <= _FAR or step_kw > _REACH_KW:
                    break
                next_kw = net_kw - step_kw * weights
            solvable_kw, excesses = self._solvable(next_kw[:, None], np.array([period]))
            net_kw, excess = solvable_kw[:, 0], excesses[row, 0]
        return point

    def _limit_kw(self, row: int, net_kw: Array) -> Array:
        """Return a point's limit: the weighted net load at which the excess is zero, by period.

        The secant method finds the limit, moving each site's net load in proportion to its weight.
        A limit that lies beyond `_REACH_KW` is extrapolated.
        """
        point, periods = self._points[row], net_kw.shape[1]
        weights, limit_kw = point.weights, np.full(periods, point.usual_limit_kw)
        left, last_kw, last_excess = np.arange(periods), *np.full((2, periods), np.nan)
        for _ in range(_SECANT_STEPS):
            step_kw = (limit_kw[left] - weights @ net_kw[:, left]) / (weights @ weights)
            shift_kw = np.outer(weights, step_kw.clip(-_REACH_KW, _REACH_KW))
            trial_kw, excesses = self._solvable(net_kw[:, left] + shift_kw, left)
            load_kw, excess = weights @ trial_kw, excesses[row]
            has_moved = ~(np.abs(load_kw - last_kw) < 1e-9)
            secant = (excess - last_excess) / np.where(has_moved, load_kw - last_kw, np.nan)
            slope = point.slope * np.nan_to_num(secant / point.slope, nan=1.0).clip(0.25, 4.0)
            limit_kw[left] = load_kw - excess / slope
            is_open = has_moved & (np.abs(excess) > _EXACT)
            left, last_kw, last_excess = left[is_open], load_kw[is_open], excess[is_open]
            if not left.size:
                break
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

    def _solvable(
        self, net_kw: Array, periods: Indices | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Scale the net loads down until the flow converges, and return them with their excess.

        The columns of `net_kw` are the `periods` of the baseline.
        """
        net_kw, grid = net_kw.copy(), self._grid.during(periods)
        while True:
            try:
                return net_kw, self._excess(grid, net_kw)
            except FlowError as error:
                if np.abs(net_kw[:, error.case]).max() < _MET_KW:
                    raise
                net_kw[:, error.case] *= _SHRINK

    def _excess(self, grid: Grid, net_kw: Array) -> Array:
        """Run the power flow, and return the excess in tolerances, by row and period."""
        excess = grid.excess(grid.flow(net_kw), *_TOLERANCES)
        return np.concatenate([e + margin for e, margin in zip(excess, self._margins, strict=True)])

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
