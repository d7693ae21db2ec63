"""Share a connection's spare capacity among the stays that are plugged in at the same time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import TOLERANCE_KWH
from flexmarket.devices.ev.model import add_elastic_stays, by_stay, slots
from flexmarket.devices.ev.stay import Stay
from flexmarket.optimisation.program import Precision, Program
from flexmarket.optimisation.solver import SolverSettings, solve

_LOSS_WEIGHT = 1e4
"""The weight of a kWh that a car leaves without, against a kWh that is charged late."""
_PRECISION = Precision(gap=1.0)
"""With `min_power_kw`, the search ends within 0.0001 kWh of the least loss."""


def shared_out(stays: Sequence[Stay]) -> list[Stay]:
    """Lower each stay's `spare_kwh`, so that all stays can charge their `earliest_kwh` together.

    The cars then leave with the most energy in total that the connection allows.

    Args:
        stays: The stays in order of arrival, each with all of the connection's spare capacity.
    """
    return [stay for group in _overlapping(stays) for stay in _shared(group)]


def _overlapping(stays: Sequence[Stay]) -> Iterator[Sequence[Stay]]:
    """Yield the smallest groups of stays such that no two groups have a period in common."""
    first, last_period = 0, -1
    for index, stay in enumerate(stays):
        if index and stay.periods[0] > last_period:
            yield stays[first:index]
            first = index
        last_period = max(last_period, int(stay.periods[-1]))
    if stays:
        yield stays[first:]


def _shared(group: Sequence[Stay]) -> Sequence[Stay]:
    """Serve the cars in order of departure, and solve for a better split if that loses energy."""
    if len(group) == 1:
        return group
    spare_kwh = np.zeros(max(stay.periods[-1] for stay in group) + 1 - group[0].periods[0])
    places = [stay.periods - group[0].periods[0] for stay in group]
    spare_kwh[np.concatenate(places)] = slots(group, "spare_kwh")
    in_turn, left_kwh = list(group), spare_kwh.copy()
    for index in sorted(range(len(group)), key=lambda i: (places[i][-1], group[i].later_hours)):
        in_turn[index] = replace(group[index], spare_kwh=left_kwh[places[index]].clip(min=0))
        left_kwh[places[index]] -= in_turn[index].earliest_kwh
    if _lost_kwh(in_turn) <= _lost_kwh(group) + TOLERANCE_KWH:
        return in_turn
    solved = _solved(group, spare_kwh) or in_turn
    return solved if _lost_kwh(solved) < _lost_kwh(in_turn) - TOLERANCE_KWH else in_turn


def _lost_kwh(stays: Sequence[Stay]) -> float:
    """Return the energy that the cars leave without, if each charges as early as possible."""
    return sum(max(s.due_kwh - float(s.earliest_kwh.sum()) - s.later_kwh, 0.0) for s in stays)


def _solved(stays: Sequence[Stay], spare_kwh: Array) -> list[Stay] | None:
    """Minimise the energy lost, then the delay. `spare_kwh` begins with the first stay's arrival.

    Returns None if the search finds no solution.
    """
    program = Program()
    (charge, _, due), lost = add_elastic_stays(program, stays)
    places = (slots(stays, "periods") - stays[0].periods[0]).astype(np.intp)
    program.at_most("spare", charge.gathered(places, len(spare_kwh)), spare_kwh)
    program.minimise(lost * _LOSS_WEIGHT)
    program.minimise(due * (1 / len(spare_kwh)))
    solution = solve(program, SolverSettings(name="highs"), _PRECISION, small=True)
    if solution.values is None:
        return None
    parts_kwh = by_stay(stays, solution.value(charge).clip(min=0))
    return [replace(stay, spare_kwh=kwh) for stay, kwh in zip(stays, parts_kwh, strict=True)]
