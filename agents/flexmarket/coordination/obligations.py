"""From orders and requests to the limits of a task."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.task import Limit, Task
from flexmarket.market.delivery import unions

_SIGNS: tuple[Literal[1, -1], ...] = (1, -1)


@dataclass(frozen=True)
class Obligation:
    """Flexibility owed by a group of sites. Unless it is firm, it may fall short."""

    sites: frozenset[str]
    flex_kwh: Array
    rebound_guard: bool
    firm: bool


def total_kwh(loads: Mapping[str, Array], sites: frozenset[str], periods: int) -> Array:
    """The sum over `sites`, in the order of `loads` so that it is the same in every run."""
    return sum((kwh for site, kwh in loads.items() if site in sites), np.zeros(periods))


class Demands:
    """Obligations as one task, and the way back from its shortfalls."""

    def __init__(
        self,
        obligations: Sequence[Obligation],
        baseline_kwh: Mapping[str, Array],
        penalty_eur_kwh2: float,
    ) -> None:
        self._obligations = obligations
        self._baseline_kwh = baseline_kwh
        self._totals: dict[frozenset[str], Array] = {}
        soft = [
            (index, int(period))
            for index, obligation in enumerate(obligations)
            if not obligation.firm
            for period in np.flatnonzero(obligation.flex_kwh)
        ]
        self._shortfalls = {place: number for number, place in enumerate(soft)}
        self.task = Task(
            limits=(*self._deliveries(), *self._rebound_guards()),
            wanted_kwh=tuple(abs(float(obligations[i].flex_kwh[period])) for i, period in soft),
            penalty_eur_kwh2=penalty_eur_kwh2,
        )

    def met_kwh(self, shortfall_kwh: Array) -> list[Array]:
        """What is left of each obligation after the shortfalls."""
        met = [obligation.flex_kwh.copy() for obligation in self._obligations]
        for (index, period), number in self._shortfalls.items():
            wanted = met[index][period]
            met[index][period] = np.sign(wanted) * max(abs(wanted) - shortfall_kwh[number], 0.0)
        return met

    def _deliveries(self) -> Iterator[Limit]:
        """W^flex = W^base − FR. Groups that share sites must together deliver the sum of what
        they owe, so that no kWh serves two buyers.
        """
        periods = {int(t) for each in self._obligations for t in np.flatnonzero(each.flex_kwh)}
        for period in sorted(periods):
            for sign in _SIGNS:
                owing = {
                    index: each
                    for index, each in enumerate(self._obligations)
                    if sign * each.flex_kwh[period] > 0
                }
                for sites in unions([each.sites for each in owing.values()]):
                    inside = [index for index, each in owing.items() if each.sites <= sites]
                    flex_kwh = sum(owing[index].flex_kwh[period] for index in inside)
                    relief = (self._shortfalls.get((index, period)) for index in inside)
                    yield Limit(
                        sites,
                        period,
                        sign,
                        float(self._baseline_of(sites)[period] - flex_kwh),
                        tuple(number for number in relief if number is not None),
                    )

    def _rebound_guards(self) -> Iterator[Limit]:
        """Outside the requested periods, stay within the range of the target profile."""
        for each in self._obligations:
            if each.rebound_guard and each.flex_kwh.any():
                target_kwh = self._baseline_of(each.sites) - each.flex_kwh
                for period in np.flatnonzero(each.flex_kwh == 0):
                    yield Limit(each.sites, int(period), 1, float(target_kwh.max()))
                    yield Limit(each.sites, int(period), -1, float(target_kwh.min()))

    def _baseline_of(self, sites: frozenset[str]) -> Array:
        if sites not in self._totals:
            periods = len(self._obligations[0].flex_kwh)
            self._totals[sites] = total_kwh(self._baseline_kwh, sites, periods)
        return self._totals[sites]
