"""What is at stake for the buyer that a person plays: its load, its limits and its costs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.grid.flow import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU, Grid
from flexmarket.market.band import Band
from flexmarket.market.decision import Offer
from flexmarket.market.needs import Capacity, Position
from flexmarket.protocol.buyer_messages import Baseline, Prognosis
from flexmarket.report.analysis import unmarketed
from flexmarket.report.words import count, eur, kwh, to_add_up
from flexmarket.results.grid import grid_extremes, summarise_flow
from flexmarket.results.tables import ResultTables, no_market_name
from flexmarket.scenario.scenario import Scenario

YOURS = "Your result"
_PAID = "Paid for flexibility"
#: A smaller excess is written as 0 kWh, and so is not shaded.
_UNSEEN_KWH = 5e-4


class Consequence(NamedTuple):
    """How a market ended for the buyer."""

    rank: tuple[float, ...]
    """The lower, the better."""
    cells: dict[str, str]
    """Its row of the table, by heading."""
    series: dict[str, Array]
    """What is drawn, by the chart's title."""


class LoadStakes:
    """A buyer's load against its zone's capacity, its position, or else what it asked for."""

    def __init__(self, scenario: Scenario, index: int) -> None:
        self._scenario, self._buyer = scenario, scenario.buyers[index]
        self._need = next(
            (need for need in self._buyer.needs if isinstance(need, Capacity | Position)), None
        )
        self._eur_kwh = self._buyer.terms.max_price_eur_kwh
        self._title, self._limit, self._harm = "Your customers' load (kW)", "Target", "shortfall"
        if isinstance(self._need, Capacity):
            self._title, self._limit, self._harm = "Your zone's load (kW)", "Capacity", "overload"
        elif position := scenario.settings.buyers[index].position:
            self._limit, self._harm = "Position", "imbalance"
            self._eur_kwh = position.imbalance_eur_kwh

    def before(self, offer: Offer, baseline: Baseline, plans: Prognosis | None) -> dict[str, Any]:
        """Return the text and the charts on which to decide, from the buyer's last messages."""
        window = _window(self._scenario, baseline)
        band = self._band(window, offer.baseline_kwh, offer.requested_kwh + baseline.requested_kwh)
        declined_kwh = offer.baseline_kwh - baseline.ordered_kwh
        ordered_kwh = declined_kwh - offer.flex_kwh
        without, with_offer = _missed_kwh(band, declined_kwh), _missed_kwh(band, ordered_kwh)
        cost = "" if self._eur_kwh is None else f", which costs you {eur(without * self._eur_kwh)}"
        text = (
            f"Without this offer your {self._harm} is {kwh(without)}{cost}. The whole offer leaves "
            f"{kwh(with_offer)}. {self.valuation()} An offer does not say what the homes will "
            "do at other times."
        )
        if len(self._scenario.buyers) > 1:
            text += " What other buyers' orders do to your load shows only at the meters."
        loads = {"Without the offer": declined_kwh, "With the whole offer": ordered_kwh}
        return {"text": text, "charts": [self._chart(window, band, loads)]}

    def consequence(self, result: ResultTables) -> Consequence:
        """Measure the metered load of a finished market against the buyer's limits."""
        net_kwh = self._load_kwh(result, "net_kwh")
        excess_kwh = _missed_kwh(self._final_band(result), net_kwh)
        paid_eur = self._paid_eur(result)
        cells = {self._harm.capitalize(): kwh(excess_kwh), _PAID: _eur(paid_eur)}
        rank: tuple[float, ...] = (round(excess_kwh, 3), paid_eur)
        if self._eur_kwh is not None:
            harm_eur = round(excess_kwh * self._eur_kwh, 4)
            cells[f"Cost of the {self._harm}"] = _eur(harm_eur)
            cells["Total"] = _eur(paid_eur + harm_eur)
            rank = (round(paid_eur + harm_eur, 4),)
        return Consequence(rank, cells, {self._title: net_kwh})

    def valuation(self) -> str:
        """Say what makes one result better than another."""
        if self._eur_kwh is None:
            return f"A lower {self._harm} counts first, and then a lower payment."
        if isinstance(self._need, Position):
            return (
                f"A kWh of imbalance costs {eur(self._eur_kwh)}. An order is a minimum, and homes "
                "that move further cause imbalance too."
            )
        return f"A kWh of {self._harm} is valued at your price limit, {eur(self._eur_kwh)}."

    def _paid_eur(self, result: ResultTables) -> float:
        trades, name = result.summary["trades"], self._buyer.terms.name
        return round(float(sum(each["settled_eur"] for each in trades if each["buyer"] == name)), 4)

    def _load_kwh(self, result: ResultTables, column: str) -> Array:
        own = result.schedules[result.schedules["site"].isin(self._buyer.sites)]
        return self._by_period(own.groupby("timestamp")[column].sum())

    def _by_period(self, values: "pd.Series[float]") -> Array:
        return np.asarray(values.reindex(self._scenario.timestamps, fill_value=0.0), dtype=float)

    def _band(self, window: slice, baseline_kwh: Array, requested_kwh: Array) -> Band:
        if isinstance(self._need, Capacity):
            return self._need.band(window)
        if isinstance(self._need, Position):
            bought_kwh = self._need.bought_kwh[window]  # NaN where there is no position
            return Band(np.fmax(bought_kwh, -np.inf), np.fmin(bought_kwh, np.inf))
        return Band.no_worse(baseline_kwh - requested_kwh, requested_kwh)

    def _final_band(self, result: ResultTables) -> Band:
        rows = result.flexibility
        own = rows[rows["buyer"] == self._buyer.terms.name].groupby("timestamp")
        baseline_kwh, requested_kwh = own["baseline_kwh"].last(), own["requested_kwh"].sum()
        return self._band(slice(None), *map(self._by_period, (baseline_kwh, requested_kwh)))

    def caveats(self, result: ResultTables) -> list[str]:
        """Say what else than the player's orders is in the table."""
        own = (each for each in result.summary["trades"] if each["buyer"] == self._buyer.terms.name)
        has_penalty = any(round(trade["penalty_eur"], 4) for trade in own)
        has_error = not self._scenario.settings.rolling.is_exact
        caveats = {
            "The meters also show what other buyers' orders did.": len(self._scenario.buyers) > 1,
            "Forecast error moves the metered load too.": has_error,
            "The payment is net of the aggregator's penalty.": has_penalty,
        }
        return [text for text, applies in caveats.items() if applies]

    def charts(self, result: ResultTables, rows: Mapping[str, Consequence]) -> list[dict[str, Any]]:
        """Return the charts that set `rows` beside the no-market load and limits of `result`."""
        column = no_market_name(result.schedules, "baseline_net_kwh")
        loads = {unmarketed(result).label: self._load_kwh(result, column)}
        loads |= {name: row.series[self._title] for name, row in rows.items()}
        return [self._chart(slice(None), self._final_band(result), loads)]

    def _chart(self, window: slice, band: Band, loads: Mapping[str, Array]) -> dict[str, Any]:
        """Convert to kW. A zone's capacity is for all its load, so the others' is added."""
        other_kwh = self._need.other_load_kwh[window] if isinstance(self._need, Capacity) else 0.0
        hours = self._scenario.period_hours
        return _chart(
            self._title,
            self._scenario.timestamps[window],
            self._limit,
            [(edge + other_kwh) / hours for edge in (band.min_kwh, band.max_kwh)],
            {name: (load + other_kwh) / hours for name, load in loads.items()},
            _UNSEEN_KWH / hours,
        )


_LOADING, _LOWEST, _HIGHEST = "Highest loading (%)", "Lowest voltage (pu)", "Highest voltage (pu)"
_CHART_OF = {"overload": _LOADING, "undervoltage": _LOWEST, "overvoltage": _HIGHEST}


class GridStakes(LoadStakes):
    """The loading and the voltages of a DSO's grid against their limits."""

    def __init__(self, scenario: Scenario, index: int, grid: Grid) -> None:
        super().__init__(scenario, index)
        self._grid = grid

    def before(self, offer: Offer, baseline: Baseline, plans: Prognosis | None) -> dict[str, Any]:
        """Run the flow on the baseline and on the last prognosis: the plans behind the offer."""
        assert baseline.by_site is not None
        assert plans is not None
        stamps = self._scenario.timestamps[_window(self._scenario, baseline)]
        without, series = self._flow(self._grid.by_site(baseline.by_site), stamps)
        with_offer, offered = self._flow(self._grid.by_site(plans.by_site), stamps)
        text = (
            f"At the baseline your grid has {_violated(without)}. With the plans behind the whole "
            f"offer it has {_violated(with_offer)}. A part is planned anew. {self.valuation()}"
        )
        lines = {"Baseline": series, "With the whole offer": offered}
        return {"text": text, "charts": self._charts(stamps, [without, with_offer], lines)}

    def consequence(self, result: ResultTables) -> Consequence:
        state, series = _stored_flow(result, "metered")
        violations, paid_eur = _violations(state), self._paid_eur(result)
        cells = {"Violated periods": f"{state['violated_periods']:,}"}
        cells["Violations"] = f"{violations:,}"
        if state["max_loading_percent"] is not None:
            cells["Highest loading"] = f"{state['max_loading_percent']:.1f} %"
        if state["min_voltage_pu"] is not None:
            cells["Voltage"] = f"{state['min_voltage_pu']:.4f} to {state['max_voltage_pu']:.4f} pu"
        cells[_PAID] = _eur(paid_eur)
        rank = (len(state["unsolved_at"]), violations, paid_eur)
        return Consequence(rank, cells, series)

    def valuation(self) -> str:
        return (
            "A violation is a line, transformer or bus beyond its limit for one period. "
            "Fewer violations count first, and then a lower payment."
        )

    def charts(self, result: ResultTables, rows: Mapping[str, Consequence]) -> list[dict[str, Any]]:
        state, before = _stored_flow(result, no_market_name(result.summary["grid"], "baseline"))
        series = {unmarketed(result).label: before} | {
            name: row.series for name, row in rows.items()
        }
        states = [state, result.summary["grid"]["metered"]]
        return self._charts(self._scenario.timestamps, states, series)

    def _flow(
        self, net_kwh: Array, stamps: pd.DatetimeIndex
    ) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the power flow's summary, and its extremes by period."""
        grid = self._grid.during(self._scenario.timestamps.get_indexer(stamps))
        flow = grid.flow_by_period(net_kwh / self._scenario.period_hours)
        voltage_pu = flow.voltage_pu[self._grid.is_watched]
        return summarise_flow(self._grid, flow, stamps), {
            _LOADING: np.fmax.reduce(np.abs(flow.loading_percent), initial=np.nan),
            _LOWEST: np.fmin.reduce(voltage_pu, initial=np.nan),
            _HIGHEST: np.fmax.reduce(voltage_pu, initial=np.nan),
        }

    def _charts(
        self,
        stamps: pd.DatetimeIndex,
        states: Sequence[Mapping[str, Any]],
        series: Mapping[str, Mapping[str, Array]],
    ) -> list[dict[str, Any]]:
        """Chart each kind of limit that is violated in one of `states`, or else the loading."""
        grid = self._grid
        bands = {
            _LOADING: (np.nan, grid.max_loading_percent),
            _LOWEST: (grid.min_voltage_pu, np.nan),
            _HIGHEST: (np.nan, grid.max_voltage_pu),
        }
        titles = (_CHART_OF[each["violation"]] for state in states for each in state["violations"])
        return [
            _chart(
                title,
                stamps,
                "Limit",
                [np.full(len(stamps), edge) for edge in bands[title]],
                {name: each[title] for name, each in series.items()},
                LOADING_TOLERANCE_PERCENT if title == _LOADING else VOLTAGE_TOLERANCE_PU,
            )
            for title in list(dict.fromkeys(titles)) or [_LOADING]
        ]


def stakes_of(scenario: Scenario, index: int) -> LoadStakes:
    """Return the stakes of the scenario's buyer at `index`."""
    grid = scenario.buyers[index].grid
    return LoadStakes(scenario, index) if grid is None else GridStakes(scenario, index, grid)


def _stored_flow(result: ResultTables, state: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the summary of one of a result's power flows, and its extremes by period."""
    extremes = grid_extremes(result, state).to_numpy().T
    return result.summary["grid"][state], dict(zip(_CHART_OF.values(), extremes, strict=True))


def _missed_kwh(band: Band, net_kwh: Array) -> float:
    """Return the total energy by which a net load lies outside a band."""
    return float(np.abs(band.excess_kwh(net_kwh)).sum())


def _eur(value_eur: float) -> str:
    """Format a table's money, which is ranked to these four decimals."""
    return f"EUR {to_add_up(value_eur)}"


def _violations(state: Mapping[str, Any]) -> int:
    return sum(each["periods"] for each in state["violations"])


def _violated(state: Mapping[str, Any]) -> str:
    """Tell the summary of a power flow, such as "3 violations in 2 periods"."""
    if not state["violated_periods"]:
        return "no violation"
    periods = count(state["violated_periods"], "period")
    text = f"{count(_violations(state), 'violation')} in {periods}"
    if unsolved := len(state["unsolved_at"]):
        text += f", in {unsolved} of which the power flow does not converge"
    return text


def _window(scenario: Scenario, baseline: Baseline) -> slice:
    start = int(scenario.timestamps.searchsorted(baseline.horizon.start))
    return slice(start, start + baseline.horizon.periods)


def _chart(
    title: str,
    stamps: pd.DatetimeIndex,
    limit: str,
    band: Sequence[Array],
    lines: Mapping[str, Array],
    tolerance: float,
) -> dict[str, Any]:
    """Return what live_charts.js draws: the baseline and other `lines` against a `band`."""

    def listed(values: Array) -> list[float | None]:
        return [value if np.isfinite(value) else None for value in values.round(5).tolist()]

    is_dated = stamps[0].date() != stamps[-1].date()
    return {
        "title": title,
        "times": list(stamps.strftime("%d %b %H:%M" if is_dated else "%H:%M")),
        "limit": limit,
        "tolerance": tolerance,
        "low": listed(band[0]),
        "high": listed(band[1]),
        "lines": [{"name": name, "values": listed(values)} for name, values in lines.items()],
    }
