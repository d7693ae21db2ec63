"""The record of a finished market."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.results.log import Logged


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ResultTables:
    """What a market did. Each field is one file of the result folder."""

    summary: dict[str, Any]
    """Costs, the proven bound, the trades and how the run was set up."""
    schedules: pd.DataFrame
    """One row per site and period: the baseline, the no-market load and the real schedule."""
    flexibility: pd.DataFrame
    """One row per trade and requested period. Up is positive, down is negative."""
    households: pd.DataFrame
    """One row per site: what it contributed, what that cost it, and what it is paid."""
    rounds: pd.DataFrame
    """One row per signal after the baseline: λ, residuals, ρ, cost and bound."""
    log: Sequence[Logged]
    """Every message, unparsed."""
    grid: pd.DataFrame
    """One row per period and bus or branch: its voltage or loading. Empty without a grid."""
    congestion: pd.DataFrame
    """One row per trade, congestion point and period, with the point's price."""
    buyers: pd.DataFrame
    """One row per buyer and period: its customers' load, and its limits or position. Empty if
    there is only one buyer, with all homes and neither."""
    moves: pd.DataFrame
    """One row per order and site whose plan it changed: by how much, and at what cost."""

    def __init__(
        self,
        summary: dict[str, Any],
        schedules: pd.DataFrame,
        flexibility: pd.DataFrame,
        households: pd.DataFrame,
        rounds: pd.DataFrame,
        messages: Sequence[Mapping[str, Any]] | None = None,
        *,
        log: Sequence[Logged] = (),
        grid: pd.DataFrame | None = None,
        congestion: pd.DataFrame | None = None,
        buyers: pd.DataFrame | None = None,
        moves: pd.DataFrame | None = None,
    ) -> None:
        """Take the messages either parsed, as `messages`, or else unparsed, as `log`."""
        log = log if messages is None else [Logged.of(message) for message in messages]
        vars(self).update(summary=summary, schedules=schedules, flexibility=flexibility)
        vars(self).update(households=households, rounds=rounds, log=log)
        optional = {"grid": grid, "congestion": congestion, "buyers": buyers, "moves": moves}
        for name, table in optional.items():
            vars(self)[name] = pd.DataFrame() if table is None else table

    @cached_property
    def messages(self) -> list[dict[str, Any]]:
        """Every message, as its `time` in seconds since the start, `topic` and `payload`."""
        return [entry.as_dict() for entry in self.log]

    @cached_property
    def days(self) -> pd.DataFrame:
        """One row per local day: costs, trades, peaks and overloads, from the other tables."""
        from flexmarket.results.days import day_totals  # here, as that module imports this one

        return day_totals(self)

    def __repr__(self) -> str:
        summary = self.summary
        counts = {
            "site": summary["sites"],
            "trade": len(summary["trades"]),
            "round": summary["rounds"],
        }
        told = ", ".join(f"{n} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
        return f"<Result of {summary['scenario']!r}: {told}>"


def no_market_name(names: Collection[str] | pd.DataFrame, baseline_name: str) -> str:
    """Return the name of the no-market column or key that corresponds to `baseline_name`.

    If `names` lacks it, as in an older result, the baseline stands in and its name is returned.
    """
    name = baseline_name.replace("baseline", "no_market")
    return name if name in names else baseline_name


def total_kwh(
    schedules: pd.DataFrame, column: str, sites: Collection[str], timestamps: pd.DatetimeIndex
) -> Array:
    """Sum a column of `schedules` over `sites`, for each of `timestamps`. No value counts as 0."""
    own_kwh = schedules[column].where(schedules["site"].isin(sites))
    totals = own_kwh.groupby(schedules["timestamp"]).sum()
    return np.asarray(totals.reindex(timestamps, fill_value=0.0), float)


def tiled(names: Sequence[str], times: int) -> "pd.Index[str]":
    """Repeat the sequence `names` as a column of text, without a copy of each string."""
    return pd.Index(names).take(np.tile(np.arange(len(names)), times))
