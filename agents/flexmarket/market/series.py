"""Arithmetic on series that hold one value for each period.

A *window* is a slice of the run's periods. A series over a window starts at its first period.
"""

from collections.abc import Mapping

import numpy as np

from flexmarket.base import Array

#: Two amounts of energy that differ by less than this count as equal.
TOLERANCE_KWH = 1e-6


def length(window: slice) -> int:
    """Return the number of periods in a window."""
    return int(window.stop - window.start)


def realigned(values: Array, source: slice, target: slice, fill: float = 0.0) -> Array:
    """Convert a series over the window `source` to a series over the window `target`.

    Periods of `target` that lie outside `source` get the value `fill`.
    """
    result, shift = np.full(length(target), fill), source.start - target.start
    first, stop = max(shift, 0), min(shift + len(values), len(result))
    if first < stop:
        result[first:stop] = values[first - shift : stop - shift]
    return result


def volume_kwh(flex_kwh: Array) -> float:
    """Return the sum of up- and down-regulation over all periods, as a positive total."""
    return float(np.abs(flex_kwh).sum())


def total_kwh(loads: Mapping[str, Array], sites: frozenset[str], periods: int) -> Array:
    """Add up the loads of `sites`, in the order of `loads` so that rounding is reproducible."""
    return sum((kwh for site, kwh in loads.items() if site in sites), np.zeros(periods))


def weighted_kwh(loads: Mapping[str, Array], weights: Mapping[str, float], periods: int) -> Array:
    """Return Σ weight × load in each period, over the sites that have both a weight and a load."""
    terms = (weight * loads[site] for site, weight in weights.items() if site in loads)
    return sum(terms, np.zeros(periods))


def ratio(part: Array, whole: Array) -> Array:
    """Divide `part` by `whole` in each period, giving zero where `whole` is zero."""
    return np.divide(part, whole, out=np.zeros_like(whole), where=whole != 0)
