"""What the paper claims, beside what a run measured. The paper's figures are for its 100 sites."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from flexmarket.report.result import Result
from flexmarket.report.words import count, eur, kwh
from flexmarket.study.trial import Trial

#: Algorithm 1 turns to its soft update once the primal error is below this share of the request.
_SOFT_SHARE = 0.05
#: A variant, a primal error as a share of the request, and the iteration at which the paper has it.
_ERROR_CLAIMS = (
    ("regular ρ=1e-5", 0.4, 20),
    ("regular ρ=1e-5", 0.01, 200),
    ("fast", _SOFT_SHARE, 5),
    ("fast-pj", _SOFT_SHARE, 5),
    ("fast-pj", 0.02, 9),
)


class Claim(NamedTuple):
    """One statement of the paper."""

    claim: str
    paper: str
    measured: str


def soft_threshold_kwh(result: Result) -> float:
    return _SOFT_SHARE * _request_norm_kwh(result)


def on_offer(result: Result, totals: pd.DataFrame) -> list[Claim]:
    (trade,) = result.summary["trades"]
    offered_kwh, requested_kwh = trade["offered_kwh"], trade["requested_kwh"]
    before = totals[totals["requested_kwh"].cumsum() == 0]
    extra_kwh = (before["net_kwh"] - before["baseline_net_kwh"]).sum()
    offer = f"{kwh(offered_kwh)} of {kwh(requested_kwh)} ({offered_kwh / requested_kwh:.0%})"
    return [
        Claim(
            "ALFO offers less than is asked", "308.86 kWh of 400 kWh (77%)", offer + _cut(result)
        ),
        Claim("Batteries charge ahead of it", "yes", f"{extra_kwh:+.1f} kWh net before 20:00"),
    ]


def on_order(result: Result) -> list[Claim]:
    (trade,), summary = result.summary["trades"], result.summary
    met = f"{kwh(trade['delivered_kwh'])} of {kwh(trade['requested_kwh'])}"
    bound = (
        "" if summary["lower_bound_eur"] is None else f", bound {eur(summary['lower_bound_eur'])}"
    )
    measured = f"{met} for {eur(summary['flexibility_cost_eur'])}{bound}{_cut(result)}"
    return [Claim("ALFM meets the request at least cost", "50 kWh of 50 kWh", measured)]


def on_convergence(trial: Trial) -> list[Claim]:
    took = f"{trial.search_s:.1f} s{_cut(trial.result) if trial.result else ''}"
    return [
        Claim("two-step: error within 5%", "iteration 5", _reaches(trial, _SOFT_SHARE)),
        Claim("two-step converges", "iteration 11", _converges(trial)),
        Claim("two-step's time", "under 5 minutes", took),
    ]


def on_errors(trials: Mapping[str, Trial]) -> list[Claim]:
    reached = [
        Claim(f"{name}: error within {share:.0%}", f"iteration {k}", _reaches(trials[name], share))
        for name, share, k in _ERROR_CLAIMS
    ]
    return [*reached, Claim("fast-pj converges", "iteration 24", _converges(trials["fast-pj"]))]


def on_scaling(times: pd.DataFrame) -> list[Claim]:
    search_s = times.pivot(index="sites", columns="method", values="search_s")
    largest = times[times["sites"] == times["sites"].max()].set_index("method")
    sites = count(int(times["sites"].max()), "site")
    took = {
        method: f"{row['search_s']:.1f} s on {sites}{'' if row['converged'] else ', not converged'}"
        for method, row in largest.iterrows()
    }
    ratios = (search_s.iloc[-1][["ALFM", "ALFO"]] / search_s.iloc[-1]["two-step"]).to_dict()
    ratio = ", ".join(f"{method} {value:.2g} times" for method, value in ratios.items())
    ahead = search_s.index[search_s["two-step"] < search_s["ALFM"]]
    even = f"at {', '.join(map(str, ahead))} sites" if len(ahead) else "at no size tried"
    caveat = "" if times["converged"].all() else "; not every run converged"
    return [
        Claim("ALFO's time", "about 1 hour (Gurobi)", took["ALFO"]),
        Claim("ALFM's time", "about 20 minutes (Gurobi)", took["ALFM"]),
        Claim("Centralised time over two-step's", "5 to 12 times", f"{ratio} on {sites}{caveat}"),
        Claim("two-step is faster than ALFM", "above 50 sites", even + caveat),
    ]


def on_cost(table: pd.DataFrame, baseline_eur: float) -> list[Claim]:
    raw = table[~table["algorithm"].isin(["admm", "central"])]
    total_eur = baseline_eur + raw["iterate_cost_eur"]
    found = (
        f"total {_span(total_eur)}; flexibility {_span(raw['iterate_cost_eur'])}, "
        f"up to {kwh(raw['iterate_residual_kwh'].max())} off target"
    )
    dispatched = f"flexibility {_span(table['cost_eur'])}"
    dispatched += f", up to {kwh(table['shortfall_kwh'].max())} short"
    if pd.notna(bound_eur := table["best_bound_eur"].max()):
        dispatched += f"; bound {eur(bound_eur)}"
    quick = raw["converged"].fillna(False) & (raw["search_s"] < 200)
    return [
        Claim("The variants end at the same cost", "very similar", found),
        Claim("Centralised and distributed agree", "very similar", f"dispatched: {dispatched}"),
        Claim("Variants done within 200 s", "most", f"{quick.sum()} of {len(raw)} converged"),
    ]


def _reaches(trial: Trial, share: float) -> str:
    """When the primal error is first within `share` of the request, and whether it stays there."""
    if trial.result is None or trial.steps.empty:
        return _converges(trial)
    error_kwh = trial.steps.set_index("step")["primal_residual_kwh"]
    is_within = error_kwh <= share * _request_norm_kwh(trial.result)
    if not is_within.any():
        return f"not in {count(len(error_kwh), 'iteration')}; at best {kwh(error_kwh.min())}"
    first = is_within.idxmax()
    stays = "" if is_within[is_within.cummax()].all() else ", but does not stay there"
    return f"iteration {first}{stays}"


def _converges(trial: Trial) -> str:
    steps = trial.steps
    if trial.result is None or steps.empty:
        return trial.error or "no iteration was run"
    if trial.result.summary["converged"]:
        return f"iteration {len(steps)}"
    error_kwh = steps["primal_residual_kwh"].iloc[-1]
    return f"not in {count(len(steps), 'iteration')}; last error {kwh(error_kwh)}"


def _request_norm_kwh(result: Result) -> float:
    """‖FR‖₂, with which the paper compares the primal residual."""
    return float((result.flexibility["requested_kwh"] ** 2).sum() ** 0.5)


def _cut(result: Result) -> str:
    return "" if result.summary["converged"] else ", not converged"


def _span(cost_eur: "pd.Series[float]") -> str:
    return f"{eur(cost_eur.min())} to {eur(cost_eur.max())}"
