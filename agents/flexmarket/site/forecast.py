"""What a home expects of its load and PV. The error shrinks as a period comes nearer."""

from dataclasses import dataclass, replace

import numpy as np

from flexmarket.base import Array
from flexmarket.site.home import Site

#: Errors that are this far apart have a correlation of 1/e.
_MEMORY_HOURS = 3.0
_FULL_ERROR_HOURS = 24.0


@dataclass(frozen=True)
class ForecastError:
    """The logarithm of forecast over truth in each period, as it is a day or more ahead."""

    load: Array
    pv: Array

    def forecast(self, truth: Site, first: int) -> Site:
        """`truth` starts at period `first`, which is when the forecast is made.

        The error grows with the square root of the time to each period's end. No forecast puts
        the load past the import limit, where only a real load can be.
        """
        window = slice(first, first + truth.periods)
        ahead_hours = truth.period_hours * np.arange(1, truth.periods + 1)
        reach = np.sqrt(np.minimum(ahead_hours / _FULL_ERROR_HOURS, 1.0))
        load_kwh = truth.load_kwh * np.exp(reach * self.load[window])
        return replace(
            truth,
            load_kwh=np.minimum(load_kwh, np.maximum(truth.load_kwh, truth.import_kwh)),
            pv_kwh=truth.pv_kwh * np.exp(reach * self.pv[window]),
        )


def draw_errors(
    rng: np.random.Generator, sites: int, periods: int, period_hours: float, load: float, pv: float
) -> list[ForecastError]:
    """One for each site. Half of the variance of the PV error is the weather, which all share."""
    shocks = rng.standard_normal((2 * sites + 1, periods))
    kept = np.exp(-period_hours / _MEMORY_HOURS)
    for t in range(1, periods):
        shocks[:, t] = kept * shocks[:, t - 1] + np.sqrt(1 - kept**2) * shocks[:, t]
    weather, own = shocks[0], shocks[1:].reshape(sites, 2, periods)
    return [ForecastError(load * each[0], pv * (each[1] + weather) / np.sqrt(2)) for each in own]
