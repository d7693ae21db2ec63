"""Move a site through time: forecast the coming periods, and carry out plans on the true data."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import Columns
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule
from flexmarket.site.sharing import shared

_MEMORY_HOURS = 3.0
"""The time lag at which the autocorrelation of forecast errors falls to 1/e."""
_FULL_ERROR_HOURS = 24.0


@dataclass(frozen=True)
class Trajectory:
    """A site part-way through a run."""

    rest: Site
    """The true data of the remaining periods, with each device in its present state."""
    period: int = 0
    """The index of the first period that has not yet been carried out."""

    def expected(self, periods: int, errors: Columns | None) -> Site:
        """Return the site over the next `periods` periods, as its HEMS forecasts it.

        An error grows with the square root of the lead time, up to 24 hours. A forecast error never
        takes the load above the import limit.

        Args:
            periods: The number of periods to forecast.
            errors: The day-ahead errors over the whole run, from `draw_errors`; None for none.
        """
        truth = self.rest.until(periods)
        if errors is None:
            return shared(truth)
        ahead_hours = truth.period_hours * np.arange(1, periods + 1)
        reach = np.sqrt(np.minimum(ahead_hours / _FULL_ERROR_HOURS, 1.0))
        now = {name: reach * each[self.period :][:periods] for name, each in errors.items()}
        load_kwh = truth.load_kwh * np.exp(now["load"])
        forecast = replace(
            truth,
            load_kwh=np.minimum(load_kwh, np.maximum(truth.load_kwh, truth.import_kwh)),
            devices=tuple(device.forecast(now) for device in truth.devices),
        )
        return shared(forecast)

    def is_level_with(self, other: Self, tolerance: float = 0.0) -> bool:
        """Return whether each device, and the month's peak, is the same in both trajectories.

        Numbers in a state, such as a battery's kWh or a room's °C, may differ by `tolerance`.
        """
        own, others = ((each.rest.peak, each.rest.devices) for each in (self, other))
        return self is other or _is_same(own, others, tolerance)

    def passing(self, periods: int) -> Site:
        """Return the true site over the next `periods` periods, without end-of-plan targets."""
        return self.rest.over(slice(periods), lambda device: device.until(periods).open_ended())

    def after(self, schedule: Schedule) -> Self:
        """Return the trajectory after `schedule`, which must be feasible on the true data."""
        rest = self.rest.later(schedule.net_kwh, lambda d: d.after(schedule.runs[d.name]))
        return type(self)(rest, self.period + len(schedule.net_kwh))


def _is_same(one: Any, other: Any, tolerance: float) -> bool:
    """Compare two states field by field, allowing `tolerance` in each single number."""
    if one is other:
        return True
    if is_dataclass(one):
        pairs = ((getattr(one, each.name), getattr(other, each.name)) for each in fields(one))
        return all(_is_same(*pair, tolerance) for pair in pairs)
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    if isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
        return all(_is_same(*pair, tolerance) for pair in zip(one, other, strict=True))
    return bool(one == other or (isinstance(one, float) and abs(one - other) <= tolerance))


def draw_errors(
    rng: np.random.Generator,
    sites: int,
    periods: int,
    period_hours: float,
    load: float,
    pv: float,
    temperature_k: float = 0.0,
    ev_hours: float = 0.0,
) -> list[Columns]:
    """Draw each site's day-ahead forecast errors, as autocorrelated normal series.

    All sites share the temperature error, and half of the variance of the PV error.

    Args:
        rng: The source of randomness.
        sites: The number of sites.
        periods: The number of periods in the run.
        period_hours: The length of a period.
        load: The standard deviation of ln(forecast / true load).
        pv: The standard deviation of ln(forecast / true PV).
        temperature_k: The standard deviation of the outdoor temperature's error.
        ev_hours: The standard deviation of the errors in a car's arrival and departure.
    """

    def wander(rows: int) -> Array:
        shocks = rng.standard_normal((rows, periods))
        kept = np.exp(-period_hours / _MEMORY_HOURS)
        for t in range(1, periods):
            shocks[:, t] = kept * shocks[:, t - 1] + np.sqrt(1 - kept**2) * shocks[:, t]
        return shocks

    energies, others = wander(2 * sites + 1), wander(2 * sites + 1)
    return [
        {
            "load": load * energies[row],
            "pv": pv * (energies[row + 1] + energies[0]) / np.sqrt(2),
            "outdoor": temperature_k * others[0],
            "arrival": ev_hours * others[row],
            "departure": ev_hours * others[row + 1],
        }
        for row in range(1, 2 * sites, 2)
    ]
