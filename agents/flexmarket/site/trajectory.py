"""Move a site through time: forecast the coming periods, and carry out plans on the true data."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import Columns, Device
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.home import Site
from flexmarket.site.planner import plan
from flexmarket.site.schedule import Schedule, replayed
from flexmarket.site.signal import Signal

_MEMORY_HOURS = 3.0
"""The time lag at which the autocorrelation of forecast errors falls to 1/e."""
_FULL_ERROR_HOURS = 24.0


@dataclass(frozen=True)
class Trajectory:
    """A site part-way through a run: the schedule `done` so far, and true data for the `rest`."""

    rest: Site
    done: Schedule | None = None

    @property
    def period(self) -> int:
        """The index of the first period that has not yet been carried out."""
        return 0 if self.done is None else len(self.done.net_kwh)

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
            return truth
        ahead_hours = truth.period_hours * np.arange(1, periods + 1)
        reach = np.sqrt(np.minimum(ahead_hours / _FULL_ERROR_HOURS, 1.0))
        now = {name: reach * each[self.period :][:periods] for name, each in errors.items()}
        load_kwh = truth.load_kwh * np.exp(now["load"])
        return replace(
            truth,
            load_kwh=np.minimum(load_kwh, np.maximum(truth.load_kwh, truth.import_kwh)),
            devices=tuple(device.forecast(now) for device in truth.devices),
        )

    def is_level_with(self, other: Self) -> bool:
        """Return whether every device is in the same state in both trajectories."""
        return all(map(_is_same, self.rest.devices, other.rest.devices))

    def follow(self, planned: Schedule) -> Self | None:
        """Carry out a plan made on a forecast. Return None if the true data make it break a limit.

        Each device follows the plan as far as it can, and the forecast error shows at the meter.
        """
        site = self._passing(planned)
        controlled = (device for device in site.devices if not device.uncontrolled)
        schedule = replayed(site, {d.name: d.follow(planned.runs[d.name]) for d in controlled})
        return None if schedule is None else self.after(schedule)

    def improvise(self, planned: Schedule, solver: SolverSettings) -> Self:
        """Solve for the feasible schedule nearest to the planned net load, and carry it out."""
        site, net_kwh = self._passing(planned), planned.net_kwh
        near = replace(Signal.none(site.periods), min_net_kwh=net_kwh, max_net_kwh=net_kwh)
        return self.after(plan(site, near, solver).schedule)

    def after(self, schedule: Schedule) -> Self:
        """Return the trajectory after `schedule`, which must be feasible on the true data."""
        later = slice(len(schedule.net_kwh), None)
        rest = self.rest.over(later, lambda device: device.after(schedule.runs[device.name]))
        return type(self)(rest, schedule if self.done is None else self.done + schedule)

    def _passing(self, planned: Schedule) -> Site:
        """Return the true site over the periods of `planned`, without end-of-plan targets."""
        return self.rest.until(len(planned.net_kwh)).open_ended()


def _is_same(one: Device, other: Device) -> bool:
    pairs = ((getattr(one, each.name), getattr(other, each.name)) for each in fields(one))
    return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)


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
