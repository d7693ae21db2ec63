"""Each buyer's own load, beside the limit or the position that it answers for."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flexmarket.market.band import Band
from flexmarket.market.needs import Capacity, Position
from flexmarket.market.terms import Buyer
from flexmarket.results.tables import total_kwh

if TYPE_CHECKING:
    from flexmarket.scenario.scenario import Scenario

#: A smaller overload or imbalance in a period is rounding.
VISIBLE_KWH = 1e-3
_STAKES = ("other_load_kwh", "import_limit_kwh", "export_limit_kwh", "position_kwh")


def record_buyers(
    scenario: "Scenario", schedules: pd.DataFrame
) -> tuple[list[dict[str, Any]], pd.DataFrame] | None:
    """Return the summary's `buyers` and the table of that name.

    Returns None if the total load says it all: there is at most one buyer, all homes are its
    customers, and it has neither a capacity nor a position.
    """
    buyers = scenario.buyers
    if len(buyers) <= 1 and not any(
        len(buyer.sites) < len(scenario.site_names)
        or any(isinstance(need, Capacity | Position) for need in buyer.needs)
        for buyer in buyers
    ):
        return None
    positions = {table.name: table.position for table in scenario.settings.buyers}
    entries = []
    for buyer in buyers:
        position = positions.get(buyer.terms.name)
        entries.append(
            {
                "buyer": buyer.terms.name,
                "role": buyer.terms.role,
                "sites": len(buyer.sites),
                "tolerance_kwh": position and position.tolerance_kw * scenario.period_hours,
                "imbalance_eur_kwh": position and position.imbalance_eur_kwh,
            }
        )
    tables = [_rows(buyer, schedules, scenario.timestamps) for buyer in buyers]
    return entries, pd.concat(tables, ignore_index=True)


def has_limit(rows: pd.DataFrame) -> bool:
    return bool(rows[["import_limit_kwh", "export_limit_kwh"]].notna().to_numpy().any())


def has_position(rows: pd.DataFrame) -> bool:
    return bool(rows["position_kwh"].notna().any())


def excess_kwh(rows: pd.DataFrame, column: str) -> "pd.Series[float]":
    """Return how far the load in `column` lies above (+) or below (−) the limits or position."""
    other_kwh, position_kwh = rows["other_load_kwh"], rows["position_kwh"]
    limits = -rows["export_limit_kwh"] - other_kwh, rows["import_limit_kwh"] - other_kwh
    low, high = (position_kwh, position_kwh) if has_position(rows) else limits
    band = Band(np.fmax(low.to_numpy(float), -np.inf), np.fmin(high.to_numpy(float), np.inf))
    return pd.Series(band.excess_kwh(rows[column].to_numpy(float)), rows.index).fillna(0.0)


def overloaded_periods(buyers: pd.DataFrame, column: str) -> list[pd.Timestamp]:
    """List the periods in which the load in `column` of buyers.csv exceeds a zone's capacity."""
    zones = [rows for _, rows in buyers.groupby("buyer") if has_limit(rows)] if len(buyers) else []
    return [
        stamp
        for rows in zones
        for stamp in rows.loc[excess_kwh(rows, column).abs() >= VISIBLE_KWH, "timestamp"]
    ]


def _rows(buyer: Buyer, schedules: pd.DataFrame, timestamps: pd.DatetimeIndex) -> pd.DataFrame:
    baseline_kwh, metered_kwh, no_market_kwh = (
        total_kwh(schedules, column, buyer.sites, timestamps)
        for column in ("baseline_net_kwh", "net_kwh", "no_market_net_kwh")
    )
    rows = pd.DataFrame(
        {
            "buyer": buyer.terms.name,
            "timestamp": timestamps,
            "baseline_kwh": baseline_kwh,
            "metered_kwh": metered_kwh,
            **dict.fromkeys(_STAKES, np.nan),
            "no_market_kwh": no_market_kwh,
        }
    )
    for need in buyer.needs:
        if isinstance(need, Capacity):
            rows["other_load_kwh"] = need.other_load_kwh[: len(rows)]
            rows["import_limit_kwh"], rows["export_limit_kwh"] = need.import_kwh, need.export_kwh
        elif isinstance(need, Position):
            rows["position_kwh"] = need.bought_kwh[: len(rows)]
    return rows.replace(np.inf, np.nan)
