"""flexmarket's speed, as ratios within one run. Prints Markdown tables.

python benchmarks/run.py [PART...] [--case SCENARIO] [--limit SECONDS]
"""

import argparse
import os
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import flexmarket
from flexmarket.pages import table
from flexmarket.site.incentive import Incentive
from flexmarket.site.planner import plan
from flexmarket.site.solver import SolverSettings
from measure import peer, product

AUSTIN = Path(__file__).resolve().parents[2] / "shared" / "cases" / "austin-50"
SOLVERS = ("cbc", "highs")
CORES = len(os.sched_getaffinity(0))


def _median(*arguments):
    """Of three runs, as a short one is at the mercy of whatever else the machine does."""
    return sorted((product(*arguments) for _ in range(3)), key=lambda run: run["time_s"])[1]


def race(options):
    """One case by every method, to a gap of 1 % on flexibility cost."""
    case, gap = options.case, ("--set", "algorithm.gap=0.01")
    runs = {
        "Reference: centralised, no buy/sell binaries": peer("reference", case, options.limit),
        "Centralised, literal": peer("literal", case, options.limit),
        "`--algorithm central`": product(case, "--algorithm", "central", "--solver", "highs", *gap),
        "Algorithm 1, literal, CBC": peer("algorithm-1", case, options.limit),
        **{f"flexmarket, {name}": _median(case, "--solver", name) for name in SOLVERS},
    }
    reference_s = next(iter(runs.values()))["time_s"]
    yield (
        "Method",
        "Time (s)",
        "Speed-up",
        "Peak MB",
        "Cost (EUR)",
        "Proven gap",
        "Rounds",
        "Solves",
        "Messages",
        "In the solver",
    )
    for name, run in runs.items():
        is_spread = name.startswith(("Algorithm", "flexmarket"))
        yield (
            name,
            f"{run['time_s']:.1f}",
            f"{reference_s / run['time_s']:.2g}",
            f"{run['memory_mb']:,.0f}",
            f"{run['flexibility_cost_eur']:.4f}",
            "none" if run["gap"] is None else f"{run['gap']:.2%}",
            *(f"{run[key]:,}" if key in run else "" for key in ("rounds", "solves", "messages")),
            f"{run['solver_s'] / CORES / run['time_s']:.0%}" if is_spread else "",
        )


def periods(options):
    """One site's solve: the mean of a baseline and a price, over eight synthetic homes."""
    yield "Solver", "24 periods (ms)", "48", "96", "96 against 24"
    for solver in (SolverSettings(name=name) for name in SOLVERS):
        times_ms = []
        for minutes in (60, 30, 15):
            case = flexmarket.load("small", {"horizon.period_minutes": minutes})
            price = np.where(case.timestamps.hour == 20, 0.02, 0.0)
            probe = replace(Incentive.none(len(price)), lambda_eur_kwh=price, tolerance_eur=1e-5)
            plan(case.sites[0], None, solver)
            started = time.perf_counter()
            answers = [plan(site, each, solver) for site in case.sites for each in (None, probe)]
            times_ms.append(1e3 * (time.perf_counter() - started) / len(answers))
        yield (
            solver.name,
            *(f"{ms:.0f}" for ms in times_ms),
            f"{times_ms[2] / times_ms[0]:.0f} times",
        )


def _portfolio(sites, solver, cores=None):
    sizes = (f"profiles.synthetic={sites}", f"buyers.0.requests.0.kwh_per_period={sites / 2}")
    return product(
        "paper-50", "--solver", solver, "--set", sizes[0], "--set", sizes[1], cores=cores
    )


def _sizes(runs):
    start_s = _portfolio(1, "highs")["own_cpu_s"]
    yield (
        "Solver",
        "Sites",
        "Time (s)",
        "A site (ms)",
        "Rounds",
        "Proven gap",
        "Peak MB",
        "Messages",
        "Bytes each",
        "Host and broker",
    )
    for solver, sites in runs:
        run = _portfolio(sites, solver)
        yield (
            solver,
            f"{sites:,}",
            f"{run['time_s']:.1f}",
            f"{1e3 * run['time_s'] / sites:.0f}",
            f"{run['rounds']}",
            f"{run['gap']:.2%}",
            f"{run['memory_mb']:,.0f}",
            f"{run['messages']:,}",
            f"{run['log_bytes'] / run['messages']:.0f}",
            f"{(run['own_cpu_s'] - start_s) / CORES / run['time_s']:.0%}",
        )


def scale(options):
    """Synthetic homes, asked for 0.5 kWh each."""
    return _sizes([(solver, sites) for solver in SOLVERS for sites in (100, 1000)])


def large(options):
    """The same with 10,000 homes."""
    return _sizes([("highs", 10_000)])


def cores(options):
    """The whole process on one core and on two."""
    yield "Solver", "Sites", "One core (s)", "Two (s)", "Speed-up"
    for solver, sites in (("cbc", 100), ("cbc", 400), ("highs", 100), ("highs", 1000)):
        one_s, two_s = (_portfolio(sites, solver, count)["time_s"] for count in (1, 2))
        yield solver, f"{sites}", f"{one_s:.1f}", f"{two_s:.1f}", f"{one_s / two_s:.2f}"


def reading(options):
    """Loading a long CSV file of 96 rows a site."""
    yield "Sites", "Time (s)", "Peak MB"
    stamps = pd.date_range("2018-06-28", periods=96, freq="15min").strftime("%d/%m/%Y %H:%M")
    for sites in (100, 1000):
        rows = pd.MultiIndex.from_product([range(sites), stamps], names=["site", "time"])
        values = np.random.default_rng(0).random((len(rows), 2)).round(4)
        with tempfile.TemporaryDirectory() as folder:
            profiles = {"profiles": {"file": f"{folder}/homes.csv"}}
            pd.DataFrame(values, rows, ["load_kwh", "pv_kwh"]).to_csv(f"{folder}/homes.csv")
            tracemalloc.start()
            flexmarket.load("small", profiles)
            peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            started = time.perf_counter()
            flexmarket.load("small", profiles)
            yield f"{sites:,}", f"{time.perf_counter() - started:.2f}", f"{peak_bytes / 1e6:.0f}"


PARTS = {part.__name__: part for part in (race, periods, scale, cores, reading, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all but large"
    )
    parser.add_argument("--case", default=str(AUSTIN) if AUSTIN.is_dir() else "paper-50")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each peer")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for name in options.parts or list(PARTS)[:-1]:
        headings, *rows = PARTS[name](options)
        print(f"{PARTS[name].__doc__}\n\n{table(headings, rows)}\n", flush=True)
