"""One row of figures for each run, judged against the best bound that any run has proven."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flexmarket.report.result import Result
from flexmarket.scenario.scenario import Scenario
from flexmarket.study.trial import Trial

_SAME_KWH = 1e-6
_COUNTS = ("rounds", "steps", "solves", "messages")
_AMOUNTS = (
    "search_s",
    "elapsed_s",
    "requested_kwh",
    "delivered_kwh",
    "shortfall_kwh",
    "cost_eur",
    "own_bound_eur",
    "best_bound_eur",
    "above_bound",
    "iterate_cost_eur",
    "iterate_residual_kwh",
)
_TYPES = {
    "algorithm": "object",
    "converged": "boolean",
    **dict.fromkeys(_COUNTS, "Int64"),
    **dict.fromkeys(_AMOUNTS, "float64"),
    "warnings": "object",
    "error": "object",
}


def score(trials: Sequence[Trial], scenario: Scenario) -> pd.DataFrame:
    """The table of runs on one scenario. A failed run has its `error` and no figures."""
    results = [trial.result for trial in trials if trial.result is not None]
    is_plain = len(scenario.buyers) == 1 and not scenario.buyers[0].terms.rebound_guard
    rows = [_row(trial, results, is_plain) for trial in trials]
    return pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES)


def all_rounds(trials: Sequence[Trial]) -> pd.DataFrame:
    """The rounds of every run that finished, with its label in `algorithm`."""
    rounds = {trial.label: trial.result.rounds for trial in trials if trial.result is not None}
    if not rounds:
        return pd.DataFrame(columns=["algorithm"])
    return pd.concat(rounds, names=["algorithm"]).reset_index(0).reset_index(drop=True)


def _row(trial: Trial, results: Sequence[Result], is_plain: bool) -> dict[str, object]:
    row: dict[str, object] = {"algorithm": trial.label, "warnings": "", "error": trial.error}
    if trial.result is None:
        return row
    summary, steps = trial.result.summary, trial.steps
    requested_kwh = sum(trade["requested_kwh"] for trade in summary["trades"])
    delivered_kwh = sum(trade["delivered_kwh"] for trade in summary["trades"])
    cost_eur = summary["flexibility_cost_eur"]
    bounds_eur = [
        other.summary["lower_bound_eur"]
        for other in results
        if other.summary["lower_bound_eur"] is not None and _bounds(other, trial.result, is_plain)
    ]
    bound_eur = max(bounds_eur, default=math.nan)
    return row | {
        **{key: summary[key] for key in ("converged", "rounds", "solves", "messages", "elapsed_s")},
        "steps": len(steps),
        "search_s": trial.search_s,
        "requested_kwh": requested_kwh,
        "delivered_kwh": delivered_kwh,
        "shortfall_kwh": max(requested_kwh - delivered_kwh, 0.0),
        "cost_eur": cost_eur,
        "own_bound_eur": summary["lower_bound_eur"],
        "best_bound_eur": bound_eur,
        "above_bound": cost_eur / bound_eur - 1 if bound_eur > 0 else math.nan,
        "iterate_cost_eur": steps["iterate_cost_eur"].iloc[-1] if len(steps) else None,
        "iterate_residual_kwh": steps["primal_residual_kwh"].iloc[-1] if len(steps) else None,
        "warnings": " ".join(summary["warnings"]),
    }


def _bounds(prover: Result, other: Result, is_plain: bool) -> bool:
    """Whether `prover`'s bound holds for `other`: it is proven only for what was delivered.

    With one buyer and no rebound guard, delivering more cannot be cheaper, so it holds then too.
    """
    keys = ["buyer", "timestamp", "requested_kwh"]
    if not prover.flexibility[keys].equals(other.flexibility[keys]):
        return False
    more_kwh = other.flexibility["delivered_kwh"].abs() - prover.flexibility["delivered_kwh"].abs()
    return bool(np.all(more_kwh >= -_SAME_KWH if is_plain else more_kwh.abs() <= _SAME_KWH))
