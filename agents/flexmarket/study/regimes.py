"""One grid under four regimes: uncontrolled, prices alone, a fixed cap, and the market.

A charge on each home's monthly peak can be added as a fifth.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flexmarket.base import Array
from flexmarket.devices.device import Device
from flexmarket.errors import InputError
from flexmarket.grid.flow import Grid
from flexmarket.optimisation.program import Mask
from flexmarket.report.result import Result
from flexmarket.results.grid import grid_extremes, site_loads_kwh
from flexmarket.scenario.loader import load
from flexmarket.scenario.scenario import Scenario
from flexmarket.site.cap import PowerCap
from flexmarket.site.home import Site
from flexmarket.site.peak import MOST_EUR_KW_MONTH, PeakCharge, month_numbers
from flexmarket.study.regime_plot import plot_regimes
from flexmarket.study.saving import describe, layout_of, save_study
from flexmarket.study.trials import Trial, TrialRunner, TrialSet, Watcher

LAYOUT = layout_of("regimes", ["regimes.csv", "periods.csv", "regimes.png"])
UNCONTROLLED, PRICES, CAP, MARKET = "uncontrolled", "prices alone", "fixed cap", "market"
PEAK = "peak charge"

_MOST_PASSES = 8
#: The load that is added to each home to see whether more load makes a violation worse.
_STEP_KW = 0.01
#: A smaller change of an excess, in tolerances, is the power flow's rounding. It is 1e-7 pu.
_NOISE = 5e-4
_EXTREMES = ("max_loading_percent", "min_voltage_pu", "max_voltage_pu")
_COUNTS = ("violated_periods", "capped_periods")
_SEVERITIES = ("overload_kwh", "voltage_violation_pu_h")
_AMOUNTS = (
    *_SEVERITIES,
    *_EXTREMES,
    *("peak_load_kw", "peak_feed_in_kw", "curtailed_kwh", "household_cost_eur", "dso_cost_eur"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Regimes(TrialSet):
    """The outcome of `regimes`: a run of `scenario` for each regime, in `trials`.

    `cap` holds the fixed cap's power, and the periods in which it limited load and feed-in.
    `peak` holds the terms of the peak charge, or is None if that regime was not run.
    """

    cap: PowerCap
    peak: PeakCharge | None = None

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per regime: violations, peaks, curtailment, costs and shortfalls."""
        tables = self.scenario.settings.device_tables()
        shortfalls = [column for kind in tables for column in kind.shortfalls]
        peak = ["peak_charge_eur"] if self.peak else []
        types = {
            "regime": "object",
            **dict.fromkeys(_COUNTS, "Int64"),
            **dict.fromkeys([*_AMOUNTS, *peak, *shortfalls], "float64"),
            **dict.fromkeys(("warnings", "error"), "object"),
        }
        return pd.DataFrame(map(self._row, self.trials), columns=list(types)).astype(types)

    @cached_property
    def periods(self) -> pd.DataFrame:
        """One row per regime and period: the homes' net load, and the grid's extremes."""
        frames = [
            _by_period(result).assign(regime=label, capped=self._capped(label))
            for label, result in self.results.items()
        ]
        columns = ["regime", "timestamp", "net_kw", *_EXTREMES, "capped"]
        return pd.concat(frames or [pd.DataFrame()], ignore_index=True).reindex(columns=columns)

    def plot(self) -> Figure:
        """Return a figure of net load, loading and voltage through the run, and of the totals."""
        return plot_regimes(self.scenario, self.table, self.periods)

    def save(self, directory: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write the tables and the figure, and return the folder's path.

        `directory` and `overwrite` are as for `Result.save`. Raises InputError if the folder is
        occupied or not writable.
        """
        files: dict[str, pd.DataFrame | Figure] = {
            "regimes.csv": self.table,
            "periods.csv": self.periods,
            "regimes.png": self.plot(),
        }
        about = describe("regimes", self.scenario, self.broker) | {"cap_kw": self.cap.power_kw}
        if peak := self.peak:
            about |= {"peak_eur_kw_month": peak.eur_kw_month, "peak_so_far_kw": peak.least_kw}
        return save_study(about, files, LAYOUT, directory, overwrite)

    def _capped(self, regime: str) -> Mask:
        return (self.cap.on_load | self.cap.on_feed_in) & (regime == CAP)

    def _row(self, trial: Trial) -> dict[str, object]:
        row: dict[str, object] = {"regime": trial.label, "warnings": "", "error": trial.error}
        if trial.result is None:
            return row
        summary, schedules = trial.result.summary, trial.result.schedules
        net_kw = self.periods.loc[self.periods["regime"] == trial.label, "net_kw"]
        dsos = {buyer.terms.name for buyer in self.scenario.buyers if buyer.terms.role == "dso"}
        return row | {
            **{key: summary["grid"]["metered"][key] for key in ("violated_periods", *_EXTREMES)},
            **{key: summary["grid"]["metered"][key] for key in _SEVERITIES},
            "capped_periods": self._capped(trial.label).sum(),
            "peak_load_kw": max(0.0, net_kw.max()),
            "peak_feed_in_kw": max(0.0, -net_kw.min()),
            "curtailed_kwh": (schedules["pv_available_kwh"] - schedules["pv_kwh"]).sum(),
            "household_cost_eur": (
                summary["total_cost_eur"] - summary["settlement"]["households_eur"]
            ),
            "dso_cost_eur": sum(t["settled_eur"] for t in summary["trades"] if t["buyer"] in dsos),
            "peak_charge_eur": self._peak_charge_eur(trial.label, schedules),
            **{column: each["total"] for column, each in summary["shortfalls"].items()},
            "warnings": " ".join(summary["warnings"]),
        }

    def _peak_charge_eur(self, regime: str, schedules: pd.DataFrame) -> float:
        """Return what all homes pay for raising their peaks, under the regime or their tariffs."""
        net_kwh = dict(list(schedules.groupby("site")["net_kwh"]))
        return sum(
            float(peak.cost_eur(net_kwh[site.name].to_numpy() / site.period_hours).sum())
            for site in self.scenario.sites
            if (peak := self.peak if regime == PEAK else site.peak) and site.name in net_kwh
        )

    def _repr_html_(self) -> str:
        return self.table.drop(columns=["warnings"]).to_html(index=False)

    def __repr__(self) -> str:
        return f"<Regimes on {self.scenario.name!r}, with a cap of {self.cap.power_kw:g} kW>"


def regimes(
    scenario: Scenario | str | Path,
    cap_kw: float = 4.2,
    broker: str = "auto",
    watch: Watcher | None = None,
    *,
    peak_eur_kw_month: float | None = None,
    peak_so_far_kw: float = 0.0,
) -> Regimes:
    """Run a grid uncontrolled, under prices alone, under a fixed cap, and with its market.

    Nothing is written.

    Args:
        scenario: A loaded scenario, or anything that `load` takes. It needs a grid and a DSO.
        cap_kw: What a home's controllable devices may draw, or the home may feed in, while the
            grid is congested.
        broker: As for `run`.
        watch: As for `compare`.
        peak_eur_kw_month: If given, a fifth regime has no market, and charges every home this for
            each kW of its highest import in a calendar month.
        peak_so_far_kw: In that regime, each home's peak at the start, and the least billed power.

    Returns:
        A Regimes. A regime that fails gets an `error` in its table, and the rest go on.

    Raises:
        InputError: The scenario is wrong, has no grid or no DSO, or has outside sites; or the cap
            or a term of the peak charge is out of range.
        FlexmarketError: The first run cannot start, as when the broker is unreachable.
    """
    if not 0 <= cap_kw < math.inf:
        raise InputError(f"cap_kw: should be a power of 0 kW or more, not {cap_kw:g}")
    _check_peak(peak_eur_kw_month, peak_so_far_kw)
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    grid = _grid_of(scenario)
    with TrialRunner(scenario, broker, watch) as run:
        uncontrolled = run(UNCONTROLLED, _without_buyers(scenario, _uncontrolled))
        prices = run(PRICES, _without_buyers(scenario, lambda site: site))
        capped, cap = _under_cap(scenario, grid, prices, float(cap_kw), run)
        trials, peak = [uncontrolled, prices, capped, run(MARKET, scenario)], None
        if peak_eur_kw_month is not None:
            months = month_numbers(scenario.timestamps)
            peak = PeakCharge(float(peak_eur_kw_month), months, float(peak_so_far_kw))
            trials.append(run(PEAK, _without_buyers(scenario, partial(replace, peak=peak))))
    return Regimes(scenario, broker, tuple(trials), cap, peak)


def _check_peak(eur_kw_month: float | None, so_far_kw: float) -> None:
    """Raise InputError unless these are the terms of a peak charge, or of none."""
    if eur_kw_month is not None and not 0 < eur_kw_month <= MOST_EUR_KW_MONTH:
        raise InputError(
            f"peak_eur_kw_month: should be above 0 and at most {MOST_EUR_KW_MONTH:,.0f}, "
            f"not {eur_kw_month:g}"
        )
    if not 0 <= so_far_kw < math.inf:
        raise InputError(f"peak_so_far_kw: should be a power of 0 kW or more, not {so_far_kw:g}")
    if so_far_kw and eur_kw_month is None:
        raise InputError("peak_so_far_kw: needs peak_eur_kw_month, which adds the peak charge")


def _grid_of(scenario: Scenario) -> Grid:
    """The scenario's grid. Raises InputError if the regimes cannot be run on it."""
    place = f"scenario {scenario.name!r}"
    if scenario.grid is None:
        raise InputError(
            f"{place}: has no grid to compare the regimes on; add a [grid] table, "
            "or try feeder-evening or feeder-noon"
        )
    if all(buyer.grid is None for buyer in scenario.buyers):
        raise InputError(
            f"{place}: has no DSO that buys by power flow; add a [[buyers]] table with "
            'role = "dso" and no requests, capacity or zone'
        )
    if scenario.settings.outside.sites:
        raise InputError(
            f"{place}: outside.sites: a home that runs outside cannot be put under a regime"
        )
    return scenario.grid


def _without_buyers(scenario: Scenario, change: Callable[[Site], Site]) -> Scenario:
    """The scenario without its buyers, and with each site changed."""
    settings = scenario.settings.model_copy(update={"buyers": ()})
    return replace(scenario, sites=tuple(map(change, scenario.sites)), buyers=(), settings=settings)


def _uncontrolled(site: Site) -> Site:
    """The site with every device that has a rule of its own following that rule."""

    def changed(device: Device) -> Device:
        return replace(device, uncontrolled=True) if device.has_own_rule() else device

    return site.over(slice(None), changed)


def _under_cap(
    scenario: Scenario,
    grid: Grid,
    prices: Trial,
    cap_kw: float,
    run: TrialRunner,
) -> tuple[Trial, PowerCap]:
    """Cap the periods that are congested under prices alone, and run the homes under that cap.

    The cap moves load into other periods. If it congests them, they are capped in another pass.
    """
    never = np.zeros(len(scenario.timestamps), dtype=bool)
    trial, cap, passes = prices, PowerCap(cap_kw, never, never), 0
    while trial.result is not None:
        net_kwh = site_loads_kwh(grid, trial.result.schedules, "net_kwh").fillna(0).to_numpy(float)
        by_load, by_feed_in = congested(grid, net_kwh / scenario.period_hours)
        if not (uncapped := by_load & ~cap.on_load | by_feed_in & ~cap.on_feed_in).any():
            break
        if passes == _MOST_PASSES:
            trial.result.summary["warnings"].append(
                f"After {passes} passes, the rebound still congests {uncapped.sum()} of the "
                "periods that are not capped."
            )
            break
        cap = PowerCap(cap_kw, cap.on_load | by_load, cap.on_feed_in | by_feed_in)
        passes += 1
        trial = run(f"{CAP}, pass {passes}", _without_buyers(scenario, partial(replace, cap=cap)))
    return replace(trial, label=CAP), cap


def congested(grid: Grid, net_kw: Array) -> tuple[Mask, Mask]:
    """The periods with a violation that more load makes worse, and those that more feed-in does.

    `net_kw` is sites × periods. Where the flow does not converge, the sign of their sum decides.
    """
    excess, with_more = (
        np.vstack(grid.excess(grid.flow_by_period(net_kw + step_kw))) for step_kw in (0, _STEP_KW)
    )
    change = np.subtract(with_more, excess, out=np.zeros_like(excess), where=excess > 1)
    is_unsolved, total_kw = np.isnan(excess + with_more).all(axis=0), net_kw.sum(axis=0)
    return (
        (change > _NOISE).any(axis=0) | is_unsolved & (total_kw > 0),
        (change < -_NOISE).any(axis=0) | is_unsolved & (total_kw < 0),
    )


def _by_period(result: Result) -> pd.DataFrame:
    """Tabulate the homes' net load and the grid's metered extremes, by period."""
    net_kwh = result.schedules.groupby("timestamp")["net_kwh"].sum()
    extremes = grid_extremes(result, "metered").set_axis(list(_EXTREMES), axis="columns")
    return extremes.assign(net_kw=net_kwh / result.summary["period_hours"]).reset_index()
