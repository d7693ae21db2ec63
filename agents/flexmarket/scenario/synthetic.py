"""A seeded portfolio of synthetic homes: each with a heat pump and rooftop PV.

Homes are drawn by the quarter of an hour and summed into periods, so a home is the same at every
period length. Each random quantity has a stream of its own, filled home by home, so a home is also
the same in a portfolio of any size. The seed fixes a home's traits; seed and date fix its day.
The first day is clear and as warm as its season. Each later one has weather that all homes share.
Days are drawn whole and then cut to the run, so a home is the same whenever the run starts.
"""

import datetime as dt
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.program import Mask
from flexmarket.readers.horizon import Calendar, midnight
from flexmarket.readers.profiles import Profiles

STEP_HOURS = 0.25
_HOTTEST_H = 15.5
_PEAK_LOAD_KW = 14.0
"""What a home's wiring allows, well within the default import limit."""


@dataclass(frozen=True)
class Draws:
    """Named random quantities, one row for each home."""

    homes: int
    seed: tuple[int, ...]

    def uniform(self, name: str, low: float, high: float) -> Array:
        return self._stream(name).uniform(low, high, (self.homes, 1))

    def normal(self, name: str, mean: float, spread: float, columns: int = 1) -> Array:
        """Normal, cut off at three standard deviations."""
        draws = self._stream(name).standard_normal((self.homes, columns))
        return np.asarray(mean + spread * draws.clip(-3, 3))

    def factor(self, name: str, spread: float) -> Array:
        """Log-normal with a median of 1."""
        return np.exp(self.normal(name, 0, spread))

    def drift(self, name: str, spread: float, steps: int, memory: float) -> Array:
        """A log-normal factor that wanders through the day, as a first-order autoregression."""
        walk = self.normal(name, 0, spread, steps)
        for step in range(1, steps):
            walk[:, step] = memory * walk[:, step - 1] + np.sqrt(1 - memory**2) * walk[:, step]
        return np.exp(walk)

    def _stream(self, name: str) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(name.encode()), *self.seed])


@dataclass(frozen=True)
class _Day:
    """The middle of each quarter of an hour, by the clock and by the sun, and the season."""

    clock_h: Array
    solar_h: Array
    latitude_rad: float
    day_of_year: int
    sunshine: float = 1.0
    """The share of a clear day's light."""
    warmer_c: float = 0.0
    """How much warmer it is than is usual for the season."""

    def season(self, peak_day: int) -> float:
        """A cosine over the year that is 1 on `peak_day`."""
        return float(np.cos(2 * np.pi * (self.day_of_year - peak_day) / 365.25))


def synthetic_profiles(
    homes: int,
    horizon: Calendar,
    seed: int,
    latitude_deg: float,
    with_climate: bool = True,
    own_appliances: Mask | None = None,
) -> Profiles:
    """The load and PV of `homes` homes named home_000, home_001 and so on.

    What a scenario models as a device is left out of the load, so that it is not counted twice:
    all heating and cooling unless `with_climate`, and washing and dishes where `own_appliances`
    is true.
    """
    traits, washes = Draws(homes, (seed, 0)), np.ones((homes, 1))
    if own_appliances is not None:
        washes[own_appliances] = 0.0
    size, days_kw = traits.factor("size", 0.3), []
    for day, today in _days(homes, horizon, seed, latitude_deg):
        climate_kw = _climate_kw(day, traits, today) if with_climate else 0.0
        load_kw = size * (_household_kw(day, traits, today) + climate_kw)
        load_kw = np.minimum(load_kw + _appliances_kw(day, today, washes), _PEAK_LOAD_KW)
        days_kw.append(np.stack([load_kw, size * _pv_kw(day, traits, today)]))
    load_kwh, pv_kwh = by_period((np.concatenate(days_kw, axis=2) * STEP_HOURS).round(4), horizon)
    return Profiles(tuple(f"home_{i:03}" for i in range(homes)), load_kwh, pv_kwh)


def outdoor_c(horizon: Calendar, seed: int, latitude_deg: float) -> Array:
    """The mean outdoor temperature in each period, in the weather that the loads have."""
    days = _days(1, horizon, seed, latitude_deg)
    quarters_c = np.concatenate([_outdoor_c(day, _HOTTEST_H) for day, _ in days]).round(2)
    return by_period(quarters_c, horizon) * STEP_HOURS / horizon.period_hours


def by_period(quarters: Array, horizon: Calendar) -> Array:
    """Sum the last axis, the quarters of an hour of whole days, into the periods of the run."""
    steps = round(horizon.period_hours / STEP_HOURS)
    periods = quarters.reshape(*quarters.shape[:-1], -1, steps).sum(axis=-1)
    return np.asarray(periods[..., horizon.within_days()])


def _days(
    homes: int, horizon: Calendar, seed: int, latitude_deg: float
) -> Iterator[tuple[_Day, Draws]]:
    for index, one_day in enumerate(horizon.each_day()):
        day, today = _day(one_day, latitude_deg), Draws(homes, (seed, one_day.date.toordinal()))
        yield _with_weather(day, today) if index else day, today


def _with_weather(day: _Day, today: Draws) -> _Day:
    """Draw the cloud cover and temperature that all homes share. Most days are fair."""
    sky = replace(today, homes=1)
    overcast = sky.uniform("overcast", 0, 1).item() ** 2
    return replace(day, sunshine=1 - 0.7 * overcast, warmer_c=sky.normal("warmth", 0, 2).item())


def _day(horizon: Calendar, latitude_deg: float) -> _Day:
    """The sun is highest at 12:00 standard time, so at 13:00 in summer time."""
    quarters = horizon.model_copy(update={"period_minutes": 15})
    clock_h = quarters.clock_hours() + STEP_HOURS / 2
    standard = min(
        horizon.zone.utcoffset(dt.datetime(horizon.date.year, month, 1)) or dt.timedelta()
        for month in (1, 7)
    )
    first = midnight(horizon.date, horizon.zone) + standard
    solar_h = (
        first.hour + first.minute / 60 + np.arange(0.5, len(clock_h), dtype=float) * STEP_HOURS
    )
    return _Day(clock_h, solar_h, np.radians(latitude_deg), horizon.date.timetuple().tm_yday)


def _bump(clock_h: Array, centre_h: Array, width_h: float) -> Array:
    """A bell of height 1 around a time of day."""
    distance_h = (clock_h - centre_h + 12) % 24 - 12
    return np.exp(-0.5 * (distance_h / width_h) ** 2)


def _household_kw(day: _Day, traits: Draws, today: Draws) -> Array:
    """Standby, a morning peak, whoever is at home by day, and the evening."""
    waking_h = traits.normal("waking", 7.5, 0.8)
    dinner_h = traits.normal("dinner", 20.0, 1.0)
    power_kw = (
        0.45 * traits.factor("standby", 0.3)
        + 0.45 * traits.factor("morning", 0.4) * _bump(day.clock_h, waking_h, 1.3)
        + traits.uniform("daytime", 0, 0.6) * _bump(day.clock_h, waking_h + 5, 3.0)
        + 0.75 * traits.factor("evening", 0.35) * _bump(day.clock_h, dinner_h, 2.2)
    )
    return power_kw * today.drift("habits", 0.22, len(day.clock_h), memory=0.75)


def _outdoor_c(day: _Day, hottest_h: Array | float) -> Array:
    latitude_deg = np.degrees(day.latitude_rad)
    mean_c = min(27.0, 39.0 - 0.6 * abs(latitude_deg))
    season_c = mean_c + np.clip(0.3 * latitude_deg, -10, 10) * day.season(200)
    return np.asarray(season_c + 5 * np.cos((day.solar_h - hottest_h) * np.pi / 12) + day.warmer_c)


def _climate_kw(day: _Day, traits: Draws, today: Draws) -> Array:
    """A heat pump that cools above one outdoor temperature and heats below another."""
    felt_c = _outdoor_c(day, traits.normal("thermal lag", _HOTTEST_H, 0.9))
    cooling_kw = 0.11 * np.maximum(felt_c - traits.normal("cool above", 21.5, 1.5), 0)
    heating_kw = 0.16 * np.maximum(traits.normal("heat below", 17, 1.5) - felt_c, 0)
    cycling = today.drift("cycling", 0.12, len(day.clock_h), memory=0.5)
    return np.asarray((cooling_kw + heating_kw) * traits.factor("insulation", 0.25) * cycling)


def _appliances_kw(day: _Day, today: Draws, washes: Array) -> Array:
    """An oven, a washing machine and a dishwasher, each run today in some of the homes."""
    power_kw = np.zeros((today.homes, len(day.clock_h)))
    for name, chance, rated_kw, hours, earliest_h, latest_h in (
        ("oven", 0.5, 1.8, 0.75, 17, 21),
        ("washing", 0.45 * washes, 1.6, 1.5, 7, 19),
        ("dishes", 0.5 * washes, 1.0, 1.25, 8, 22.5),
    ):
        since_h = day.clock_h - today.uniform(f"{name} start", earliest_h, latest_h)
        running = (today.uniform(name, 0, 1) < chance) & (since_h >= 0) & (since_h < hours)
        power_kw += rated_kw * running
    return power_kw


def _pv_kw(day: _Day, traits: Draws, today: Draws) -> Array:
    """Direct and diffuse light on a tilted roof, under a mostly clear sky."""
    declination = np.radians(23.44) * day.season(172)
    hour_angle = (day.solar_h - 12) * np.pi / 12

    def incidence(latitude: Array | float, turn: Array | float) -> Array:
        along = np.cos(latitude) * np.cos(declination) * np.cos(hour_angle - turn)
        return np.asarray(np.maximum(np.sin(latitude) * np.sin(declination) + along, 0))

    # A tilted roof sees the sun as level ground does at another latitude and longitude.
    tilt = np.sign(day.latitude_rad) * np.radians(traits.uniform("tilt", 10, 30))
    on_roof = incidence(day.latitude_rad - tilt, np.radians(traits.normal("facing", 0, 10)))
    height = incidence(day.latitude_rad, 0)
    clear = np.exp(-0.2 / np.maximum(height, 1e-3))
    haze = np.minimum(0.92 * today.drift("clouds", 0.1, len(day.clock_h), memory=0.8), 1)
    rated_kw = 7.1 * traits.uniform("array", 0.75, 1.25)
    return np.asarray(rated_kw * (clear * on_roof + 0.1 * height) * haze * day.sunshine)
