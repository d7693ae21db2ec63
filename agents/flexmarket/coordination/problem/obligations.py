"""Translation of the market's obligations into the coupling limits of a coordination problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Literal

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.problem.limits import CoordinationProblem, Limit
from flexmarket.market.band import Band
from flexmarket.market.package import Obligation
from flexmarket.market.series import total_kwh, weighted_kwh
from flexmarket.market.settlement import unions

_SIGNS: tuple[Literal[1, -1], ...] = (1, -1)


class Obligations:
    """Builds the coordination `problem` for a list of obligations, and interprets its solution.

    Args:
        obligations: What the market requires of the plans.
        references_kwh: For each site, the net load that its flexibility is measured from.
        held_kwh: The net load of the plans already held, for each site that takes part. Other
            sites count as following their references. These plans may be further from a target
            than the reference is, so the problem allows a shortfall as large as theirs.
        penalty_eur_kwh2: The penalty on a squared shortfall; None to minimise shortfall first.
    """

    def __init__(
        self,
        obligations: Sequence[Obligation],
        references_kwh: Mapping[str, Array],
        held_kwh: Mapping[str, Array],
        penalty_eur_kwh2: float | None,
    ) -> None:
        periods = len(next(iter(held_kwh.values())))
        obligations = [_without_absent(each, references_kwh, held_kwh) for each in obligations]
        references_kwh = {site: references_kwh[site] for site in held_kwh}
        self._obligations = obligations
        self._reference_of = cache(partial(total_kwh, references_kwh, periods=periods))
        self._soft = [
            (index, int(period))
            for index, obligation in enumerate(obligations)
            if not obligation.firm
            for period in np.flatnonzero(obligation.flex_kwh)
        ]
        deliveries = [limit for period in range(periods) for limit in self._deliveries(period)]
        deliveries += self._weighted_deliveries(references_kwh)
        wanted_kwh = np.array([abs(obligations[i].flex_kwh[period]) for i, period in self._soft])
        held_of = cache(partial(total_kwh, held_kwh, periods=periods))
        for limit in deliveries:
            if relief := list(limit.relief):
                weights = limit.coefficients
                now_kwh = (
                    weighted_kwh(held_kwh, weights, periods) if weights else held_of(limit.sites)
                )
                excess_kwh = limit.sign * (now_kwh[limit.period] - limit.net_kwh)
                wanted_kwh[relief] += max(excess_kwh - wanted_kwh[relief].sum(), 0) / len(relief)
        self.problem = CoordinationProblem(
            (*deliveries, *self._bands()), tuple(wanted_kwh), penalty_eur_kwh2
        )

    def met_kwh(self, shortfall_kwh: Array) -> list[Array]:
        """Return the flexibility that each obligation gets, given the problem's shortfalls."""
        met = [obligation.flex_kwh.copy() for obligation in self._obligations]
        for (index, period), short_kwh in zip(self._soft, shortfall_kwh, strict=True):
            left_kwh = abs(met[index][period]) - short_kwh
            met[index][period] = np.sign(met[index][period]) * left_kwh if left_kwh > 1e-6 else 0
        return met

    def shadow_prices_eur_kwh(self, prices_eur_kwh: Array) -> list[Array]:
        """Convert the limits' prices to each obligation's marginal cost; zero if it is firm."""
        found = [np.zeros_like(obligation.flex_kwh) for obligation in self._obligations]
        for limit, price_eur_kwh in zip(self.problem.limits, prices_eur_kwh, strict=True):
            for index, period in map(self._soft.__getitem__, limit.relief):
                found[index][period] += price_eur_kwh
        return found

    def _weighted_deliveries(self, references_kwh: Mapping[str, Array]) -> Iterator[Limit]:
        """Yield a limit for each period in which a congestion point is owed flexibility."""
        for index, each in enumerate(self._obligations):
            if each.weights is not None:
                own_kwh = weighted_kwh(references_kwh, each.weights, len(each.flex_kwh))
                for period in np.flatnonzero(each.flex_kwh).tolist():
                    relief = () if each.firm else (self._soft.index((index, period)),)
                    sign = _SIGNS[bool(each.flex_kwh[period] < 0)]
                    target_kwh = float(own_kwh[period] - each.flex_kwh[period])
                    yield Limit(each.sites, period, sign, target_kwh, relief, each.weights)

    def _deliveries(self, period: int) -> Iterator[Limit]:
        """Yield one period's delivery limits: net load at most, or at least, W^flex = W^base − FR.

        Groups that share sites must together deliver the sum of their obligations, so that no kWh
        serves two buyers.
        """
        for sign in _SIGNS:
            owing = {
                index: each
                for index, each in enumerate(self._obligations)
                if sign * each.flex_kwh[period] > 0 and each.weights is None
            }
            for sites in unions([each.sites for each in owing.values() if each.sites]):
                inside = [i for i, each in owing.items() if each.sites and each.sites <= sites]
                flex_kwh = sum(owing[index].flex_kwh[period] for index in inside)
                relief = [self._soft.index((i, period)) for i in inside if not owing[i].firm]
                target_kwh = float(self._reference_of(sites)[period] - flex_kwh)
                yield Limit(sites, period, sign, target_kwh, tuple(relief))

    def _bands(self) -> Iterator[Limit]:
        """Yield the firm limits of all bands, merging the bands on the same group of sites."""
        bands: dict[frozenset[str], Band] = {}
        for each in self._obligations:
            if each.weights:
                yield from _band_limits(each.sites, each.band, each.weights)
            elif each.sites:
                bands[each.sites] = bands.get(each.sites, each.band) & each.band
        for sites, band in bands.items():
            yield from _band_limits(sites, band, {})


def _without_absent(
    obligation: Obligation, references_kwh: Mapping[str, Array], held_kwh: Mapping[str, Array]
) -> Obligation:
    """Restrict an obligation to the sites in `held_kwh`, with the others at their references."""
    weights, band = obligation.weights, obligation.band
    absent = {s: weights[s] if weights else 1.0 for s in sorted(obligation.sites - held_kwh.keys())}
    if not absent:
        return obligation
    absent_kwh = weighted_kwh(references_kwh, absent, len(obligation.flex_kwh))
    return replace(
        obligation,
        sites=obligation.sites.difference(absent),
        band=Band(band.min_kwh - absent_kwh, band.max_kwh - absent_kwh),
        weights=weights and {site: w for site, w in weights.items() if site not in absent},
    )


def _band_limits(
    sites: frozenset[str], band: Band, weights: Mapping[str, float]
) -> Iterator[Limit]:
    for sign, edge_kwh in zip(_SIGNS, (band.max_kwh, band.min_kwh), strict=True):
        for period in np.flatnonzero(np.isfinite(edge_kwh)).tolist():
            yield Limit(sites, period, sign, float(edge_kwh[period]), (), weights)
