"""The paper's six result figures, each with its data and its claims."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from flexmarket.errors import FlexmarketError
from flexmarket.report.result import Result
from flexmarket.study import claims, plots
from flexmarket.study.bench import AMPLE_KW_PER_SITE, SCARCE_KW_PER_SITE, VARIANTS, Bench
from flexmarket.study.claims import Claim
from flexmarket.study.scores import all_rounds
from flexmarket.study.trial import Trial

_TIMED = {
    "ALFO": ("central", SCARCE_KW_PER_SITE),
    "ALFM": ("central", AMPLE_KW_PER_SITE),
    "two-step": ("two-step", AMPLE_KW_PER_SITE),
    "admm": ("admm", AMPLE_KW_PER_SITE),
}


class Exhibit(NamedTuple):
    """A figure, the data that it draws, and what they say of the paper's claims."""

    figure: Figure
    data: pd.DataFrame
    claims: list[Claim]


def alfo(bench: Bench) -> Exhibit:
    """The centralised offer when the request is more than the sites have."""
    result = _result(bench.trial("central", SCARCE_KW_PER_SITE))
    data = _totals(result)
    return Exhibit(plots.plot_schedule("ALFO", result), data, claims.on_offer(result, data))


def alfm(bench: Bench) -> Exhibit:
    """The centralised cheapest plans for a request that can be met."""
    result = _result(bench.trial("central"))
    return Exhibit(plots.plot_schedule("ALFM", result), _totals(result), claims.on_order(result))


def convergence(bench: Bench) -> Exhibit:
    """Algorithm 1, iteration by iteration."""
    trial = bench.trial("two-step")
    baseline_eur = _result(trial).summary["baseline_cost_eur"]
    data = trial.steps.assign(total_cost_eur=baseline_eur + trial.steps["iterate_cost_eur"])
    return Exhibit(plots.plot_convergence(data), data, claims.on_convergence(trial))


def scaling(bench: Bench) -> Exhibit:
    """Time against the number of sites."""
    rows = []
    for sites in bench.limits.sizes:
        for method, (label, kw_per_site) in _TIMED.items():
            trial = bench.trial(label, kw_per_site, sites)
            converged = _result(trial).summary["converged"]
            rows.append((method, sites, trial.search_s, converged))
    data = pd.DataFrame(rows, columns=["method", "sites", "search_s", "converged"])
    return Exhibit(plots.plot_scaling(data), data, claims.on_scaling(data))


def errors(bench: Bench) -> Exhibit:
    """The primal error of each variant."""
    trials = [bench.trial(label) for label in VARIANTS]
    figure = plots.plot_errors(trials, claims.soft_threshold_kwh(_any_result(trials)))
    data = all_rounds(trials).query("kind == 'step'")
    return Exhibit(figure, data, claims.on_errors({trial.label: trial for trial in trials}))


def cost(bench: Bench) -> Exhibit:
    """The cost over time, centralised and distributed."""
    trials = [bench.trial(label) for label in (*VARIANTS, "admm", "central")]
    baseline_eur = _any_result(trials).summary["baseline_cost_eur"]
    table = bench.scores(trials)
    data = all_rounds(trials)
    data["total_cost_eur"] = baseline_eur + data["iterate_cost_eur"]
    figure = plots.plot_cost_over_time(trials, baseline_eur, table["best_bound_eur"].max())
    return Exhibit(figure, data, claims.on_cost(table, baseline_eur))


EXPERIMENTS: dict[str, Callable[[Bench], Exhibit]] = {
    experiment.__name__: experiment
    for experiment in (alfo, alfm, convergence, scaling, errors, cost)
}


def _result(trial: Trial) -> Result:
    if trial.result is None:
        raise FlexmarketError(f"{trial.label} failed: {trial.error}")
    return trial.result


def _any_result(trials: list[Trial]) -> Result:
    return _result(next((trial for trial in trials if trial.result), trials[0]))


def _totals(result: Result) -> pd.DataFrame:
    columns = ["baseline_net_kwh", "net_kwh", "charge_kwh", "discharge_kwh", "soc_kwh"]
    totals = result.schedules.groupby("timestamp")[columns].sum()
    requested = result.flexibility.groupby("timestamp")["requested_kwh"].sum()
    return totals.assign(requested_kwh=requested.reindex(totals.index, fill_value=0)).reset_index()
