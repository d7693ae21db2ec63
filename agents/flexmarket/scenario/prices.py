"""What the homes pay and earn for energy."""

from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexmarket.base import Array, Settings
from flexmarket.scenario.horizon import Horizon
from flexmarket.scenario.reading import read_prices

# OMIE's day-ahead prices for Spain on 2018-06-28, and the 2.0DHA toll of that summer.
PAPER_SPOT_EUR_MWH = (
    *(61.42, 60.17, 59.73, 58.49, 58.18, 58.68, 59.19, 60.00, 62.32, 63.17, 63.36, 63.50),
    *(63.90, 63.50, 63.29, 63.17, 63.17, 63.09, 62.80, 62.30, 62.01, 62.93, 62.99, 61.14),
)
PAPER_TOLL_EUR_KWH = tuple(0.062012 if 13 <= hour < 23 else 0.002215 for hour in range(24))


class Prices(Settings):
    """The `[prices]` table. It takes one of `file`, `name` and `spot_eur_mwh`."""

    file: str | None = Field(None, min_length=1)
    """A CSV file of `timestamp,buy_eur_kwh,sell_eur_kwh`."""
    name: Literal["paper"] | None = None
    """Built-in prices: Spain's day-ahead market on 2018-06-28, with the 2.0DHA toll."""
    spot_eur_mwh: tuple[float, ...] | None = Field(None, min_length=24, max_length=24)
    """The price at which homes sell, for each of the 24 hours of the wall clock."""
    toll_eur_kwh: tuple[float, ...] | None = Field(None, min_length=24, max_length=24)
    """What homes pay on top of `spot_eur_mwh` when they buy, for each of the 24 hours."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.name, self.spot_eur_mwh)) != 1:
            raise ValueError("set exactly one of file, name and spot_eur_mwh")
        if self.toll_eur_kwh and not self.spot_eur_mwh:
            raise ValueError("toll_eur_kwh needs spot_eur_mwh; other sources include their toll")
        return self

    def on(self, horizon: Horizon, folder: Path) -> tuple[Array, Array]:
        """The buy and the sell price of each period, in EUR/kWh."""
        if self.file:
            return read_prices(folder / self.file, horizon)
        toll = PAPER_TOLL_EUR_KWH if self.name else self.toll_eur_kwh or (0.0,) * 24
        hour = horizon.clock_hours().astype(int)
        sell = np.take(self.spot_eur_mwh or PAPER_SPOT_EUR_MWH, hour) / 1000
        return sell + np.take(toll, hour), sell
