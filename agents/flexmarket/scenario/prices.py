"""What the homes pay and earn for energy."""

import datetime as dt
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from flexmarket.base import DAY_HOURS, DAY_MINUTES, Array, Clock, Hourly, Settings, minutes
from flexmarket.errors import InputError
from flexmarket.readers.horizon import Calendar
from flexmarket.readers.prices import PriceSettings, read_prices
from flexmarket.readers.settings import LoadContext, ZoneName, zone_of
from flexmarket.scenario.clock import by_period, each_minute
from flexmarket.scenario.validation import located
from flexmarket.site.peak import MOST_EUR_KW_MONTH, PeakCharge, month_numbers

# OMIE's day-ahead prices for Spain on 2018-06-28, and the 2.0DHA toll of that summer.
PAPER_SPOT_EUR_MWH = (
    *(61.42, 60.17, 59.73, 58.49, 58.18, 58.68, 59.19, 60.00, 62.32, 63.17, 63.36, 63.50),
    *(63.90, 63.50, 63.29, 63.17, 63.17, 63.09, 62.80, 62.30, 62.01, 62.93, 62.99, 61.14),
)
PAPER_TOLL_EUR_KWH = tuple(0.062012 if 13 <= hour < 23 else 0.002215 for hour in range(24))

_MOST_EUR_KWH = 1e4
PRICE_PARTS = ("buy_eur_kwh", "sell_eur_kwh", "toll_eur_kwh")


class Tariff(NamedTuple):
    """A tariff over the run: the prices of each period, and any charge on the month's peak."""

    buy_eur_kwh: Array
    sell_eur_kwh: Array
    peak: PeakCharge | None = None


class TimeOfUse(Settings):
    """A `[[prices.windows]]` table. Where two overlap, the later one holds."""

    start: Clock
    """The wall-clock time from which its prices hold."""
    end: Clock
    """The time until which they do. If that is earlier, the window runs through midnight."""
    days: Literal["all", "weekdays", "weekends"] = "all"
    """The days on which it holds."""
    months: tuple[Annotated[int, Field(ge=1, le=12, strict=True)], ...] | None = None
    """The months in which it holds, such as `[11, 12, 1, 2]`. Unset: all."""
    buy_eur_kwh: float | None = None
    """The price of energy that homes buy then."""
    sell_eur_kwh: float | None = None
    """What they get for energy that they sell then."""
    toll_eur_kwh: float | None = None
    """The toll then."""

    @field_validator("months")
    @classmethod
    def _has_a_month(cls, months: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if months == ():
            raise ValueError("is empty; list months from 1 to 12, or leave it out for all")
        return months

    def share(self, horizon: Calendar, zone: dt.tzinfo | None) -> NDArray[np.float64]:
        """How much of each period lies inside it, by the clock of `zone` or else the scenario's."""
        minute = each_minute(horizon, zone)
        start, end = minutes(self.start), minutes(self.end)
        inside = (minute - start) % DAY_MINUTES < ((end - start) % DAY_MINUTES or DAY_MINUTES)
        is_weekend = (horizon.date.weekday() + minute // DAY_MINUTES) % 7 >= 5
        counts = True if self.days == "all" else is_weekend == (self.days == "weekends")
        if self.months is not None:
            dates = np.datetime64(horizon.date) + minute // DAY_MINUTES
            inside &= np.isin(dates.astype("datetime64[M]").astype(int) % 12 + 1, self.months)
        return np.asarray((inside & counts).mean(axis=1))


class Prices(PriceSettings):
    """The `[prices]` table. It takes one of `file`, `name`, `spot_eur_mwh` and `buy_eur_kwh`."""

    timezone: ZoneName | None = None
    """The zone or offset of windows, of 24 hourly values, and of a file's times that state none.
    Unset: the horizon's."""
    tariff_timezone: ZoneName | None = None
    """That of windows and of 24 hourly values, where the file has another. Unset: `timezone`."""
    name: Literal["paper"] | None = None
    """Built-in prices: Spain's day-ahead market on 2018-06-28, with the 2.0DHA toll."""
    spot_eur_mwh: Hourly | None = None
    """One price for buying and selling: a number, 24 hourly values, or one a period."""
    buy_eur_kwh: Hourly | None = None
    """The price of energy that homes buy, in the same forms."""
    sell_eur_kwh: Hourly | None = None
    """What they get for energy that they sell. It overrides any other source's."""
    toll_eur_kwh: Hourly | None = None
    """What they pay on top for each kWh that they buy."""
    tax: float = Field(0.0, ge=0, le=1)
    """The share that is added to the price and the toll of what they buy: 0.21 for 21 %."""
    peak_eur_kw_month: float = Field(0.0, ge=0, le=MOST_EUR_KW_MONTH)
    """What each calendar month costs for each kW of its highest import in a period, with tax."""
    peak_so_far_kw: float = Field(0.0, ge=0)
    """That peak at the run's start, and the least that a month is billed for."""
    windows: tuple[TimeOfUse, ...] = ()

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = (self.file or None, self.name, self.spot_eur_mwh, self.buy_eur_kwh)
        if sum(source is not None for source in sources) != 1:
            raise ValueError("set exactly one of file, name, spot_eur_mwh and buy_eur_kwh")
        return self

    @property
    def follows_the_clock(self) -> bool:
        """Whether a price is stated by the time of day."""
        lists = (getattr(self, name) for name in ("spot_eur_mwh", *PRICE_PARTS))
        return bool(self.name or self.windows) or (DAY_HOURS,) in map(np.shape, lists)

    def on(self, context: LoadContext, key: str) -> Tariff:
        """Return the tariff over the run. `key` is the table's name in errors."""
        horizon, path = context.horizon, context.path
        found = read_prices(context.source(self, key)) if self.file else {}
        zone = self._zone(context, key)
        built_in = {"spot_eur_mwh": PAPER_SPOT_EUR_MWH, "toll_eur_kwh": PAPER_TOLL_EUR_KWH}
        stated = self.model_dump(include={"spot_eur_mwh", *PRICE_PARTS}, exclude_none=True)
        values = (built_in if self.name else {}) | stated
        with located(f"{path}: {key}.", InputError):
            for name, value in values.items():
                scale = 1000 if name.endswith("mwh") else 1
                found[name.partition("_")[0]] = by_period(value, horizon, name, zone) / scale
        if not found.keys() & {"sell", "spot"}:
            raise InputError(
                f"{path}: {key}.sell_eur_kwh: is required here; 0 if feed-in earns nothing"
            )
        buy, sell = (found[name if name in found else "spot"] for name in ("buy", "sell"))
        parts = np.array([buy, sell, found.get("toll", np.zeros_like(buy))])
        for window in self.windows:
            for part, name in zip(parts, PRICE_PARTS, strict=True):
                if (price := getattr(window, name)) is not None:
                    share = window.share(horizon, zone)
                    part[:] = share * price + (1 - share) * part
        if np.abs(parts).max() > _MOST_EUR_KWH:
            raise InputError(f"{path}: {key}: a price is above {_MOST_EUR_KWH:,.0f} EUR/kWh")
        peak = None
        if self.peak_eur_kw_month:
            months = month_numbers(horizon.timestamps())
            peak = PeakCharge(self.peak_eur_kw_month, months, self.peak_so_far_kw)
        return Tariff((parts[0] + parts[2]) * (1 + self.tax), parts[1], peak)

    def _zone(self, context: LoadContext, key: str) -> dt.tzinfo | None:
        """Return the zone of windows and hourly values. Warn if it may be meant for the file."""
        if self.tariff_timezone or not self.timezone:
            return zone_of(self.tariff_timezone) if self.tariff_timezone else None
        zone, horizon = zone_of(self.timezone), context.horizon
        is_shifted = (horizon.wall_minutes(zone) != horizon.wall_minutes()).any()
        if self.file and self.follows_the_clock and is_shifted:
            context.findings.warnings.append(
                f"{key}: windows and hourly values are read in {self.timezone}, as the file is. "
                f'If they are local times, set {key}.tariff_timezone = "{horizon.timezone}".'
            )
        return zone
