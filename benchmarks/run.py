"""flexmarket's speed, as ratios within one run. Prints Markdown tables.

python benchmarks/run.py [PART...] [--case SCENARIO] [--limit SECONDS]
"""

import argparse
import json
import os
import sys
import tempfile
import time
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import flexmarket
from flexmarket.pages import table
from measure import peer, product

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import markets as random_markets  # noqa: E402
import outcomes  # noqa: E402

CASES = ROOT.parent / "shared" / "cases"
SOLVERS = ("cbc", "highs")
CORES = len(os.sched_getaffinity(0))


def _median(*arguments, **options):
    """Of three runs, as a short one is at the mercy of whatever else the machine does."""
    runs = (product(*arguments, **options) for _ in range(3))
    return sorted(runs, key=lambda run: run["time_s"])[1]


def _hourly(homes):
    """Synthetic homes, asked for 0.5 kWh each at 20:00."""
    return {"profiles.synthetic": homes, "buyers.0.requests.0.kwh_per_period": homes / 2}


def _quarters(homes):
    """Synthetic homes by the quarter hour, asked for 0.8 kW each for three hours, with a guard."""
    request = {"start": "17:00", "end": "20:00", "kwh_per_period": homes / 5}
    return {
        "horizon.period_minutes": 15,
        "profiles.synthetic": homes,
        "buyers.0.rebound_guard": True,
        **{f"buyers.0.requests.0.{key}": value for key, value in request.items()},
    }


@cache
def _street(homes):
    return product("paper-50", settings=_quarters(homes))


@cache
def _reference_s(limit_s):
    """R: the time of the centralised MILP on `austin-50`, the unit of the longer runs."""
    if not CASES.is_dir():
        raise SystemExit(f"This part needs {CASES}.")
    return peer("reference", str(CASES / "austin-50"), limit_s)["time_s"]


def _amount(eur):
    return f"{eur:.4f}" if abs(eur) < 1e9 else "none"


def _gap(run):
    return "none" if run["gap"] is None or not run["gap"] < 1e9 else f"{run['gap']:.2%}"


def race(options):
    """An hourly case by every method, to a gap of 1 % on flexibility cost."""
    case, gap = options.case, ("--set", "algorithm.gap=0.01")
    runs = {
        "Reference: centralised, no buy/sell binaries": peer("reference", case, options.limit),
        "`--algorithm central`": product(case, "--algorithm", "central", "--solver", "highs", *gap),
        "Algorithm 1, literal, CBC": peer("algorithm-1", case, options.limit),
        **{f"flexmarket, {name}": _median(case, "--solver", name) for name in SOLVERS},
    }
    reference_s = next(iter(runs.values()))["time_s"]
    yield "Method", "Time (s)", "Speed-up", "Peak MB", "Cost (EUR)", "Proven gap", "Rounds"
    for name, run in runs.items():
        time_s, cost_eur = run["time_s"], run["flexibility_cost_eur"]
        figures = f"{time_s:.1f}", f"{reference_s / time_s:.1f}", f"{run['memory_mb']:,.0f}"
        yield name, *figures, _amount(cost_eur), _gap(run), str(run.get("rounds", ""))


def quarters(options):
    """100 quarter-hourly homes, and the centralised MILP in that time and in ten times as long."""
    runs = {"flexmarket": _street(100)}
    for name, factor in (("Centralised, in that time", 1), ("Centralised, ten times as long", 10)):
        runs[name] = peer("reference", "paper-50", factor * _street(100)["time_s"], _quarters(100))
    yield "Method", "Time (s)", "Peak MB", "Cost (EUR)", "Proven bound (EUR)", "Proven gap"
    for name, run in runs.items():
        amounts = map(_amount, (run["flexibility_cost_eur"], run["lower_bound_eur"]))
        yield name, f"{run['time_s']:.0f}", f"{run['memory_mb']:,.0f}", *amounts, _gap(run)


def cases(options):
    """The public cases beside the checkout, against the reference's time R on `austin-50`."""
    reference_s = _reference_s(options.limit)
    yield "Case", "Solver", "Time (s)", f"In R = {reference_s:.1f} s", "Above best", "Proven gap"
    runs = [("austin-50", _median(str(CASES / "austin-50"), "--solver", "highs"))]
    names = ("austin-50", "austin-rebound", "ausgrid-evening", "negative-prices")
    names += ("quarter-summer", "quarter-evening", "street-devices", "grid-evening", "grid-noon")
    runs += [(name, product(str(CASES / name))) for name in names]
    for name, run in runs:
        known = json.loads((CASES / name / "expected.json").read_text())
        best_eur = known.get("reference_flexibility_cost_eur")
        above = (
            run["flexibility_cost_eur"] / (best_eur or known["flexibility_cost_eur"]["best_known"])
            - 1
        )
        times = f"{run['time_s']:.1f}", f"{run['time_s'] / reference_s:.2f}"
        yield f"`{name}`", run["solver"], *times, f"{above:+.2%}", _gap(run)


def selling(options):
    """Eight hourly homes that sell 3 cents above the spot price, and so at times above buying."""
    sell_eur_kwh = (flexmarket.load("small").sites[0].sell_eur_kwh + 0.03).tolist()
    yield "Solver", "Time (s)", "Proven gap"
    for name in SOLVERS:
        run = product("small", "--solver", name, settings={"prices.sell_eur_kwh": sell_eur_kwh})
        yield name, f"{run['time_s']:.1f}", _gap(run)


def _sizes(runs):
    yield (
        "Day",
        "Solver",
        "Homes",
        "Time (s)",
        "Rounds",
        "Proven gap",
        "Peak MB",
        "Messages",
        "Bytes",
    )
    for run in runs:
        yield (
            "hourly" if run["period_hours"] == 1 else "quarter-hourly",
            run["solver"],
            f"{run['sites']:,}",
            f"{run['time_s']:.1f}",
            f"{run['rounds']}",
            _gap(run),
            f"{run['memory_mb']:,.0f}",
            f"{run['messages']:,}",
            f"{run['log_bytes'] / run['messages']:.0f}",
        )


def scale(options):
    """100 and 1,000 homes."""
    sizes = (100, 1000)
    hourly = [
        product("paper-50", "--solver", s, settings=_hourly(n)) for s in SOLVERS for n in sizes
    ]
    return _sizes([*hourly, *map(_street, sizes)])


def large(options):
    """10,000 hourly homes."""
    return _sizes([product("paper-50", "--solver", "highs", settings=_hourly(10_000))])


def _street_days(days):
    """100 quarter-hourly homes with cars and heat pumps on a feeder, from the start of a year."""
    horizon = {"horizon.date": "2025-01-01", "horizon.start": "00:00", "horizon.days": days}
    grid = {"grid.transformer_kva": 420, "grid.homes_per_cable": 25}
    return product("feeder-evening", settings={"profiles.synthetic": 100} | horizon | grid)


def _seasons(runs, options):
    reference_s = _reference_s(options.limit)
    headings = "Run", "Sessions", "Time (s)", f"In R = {reference_s:.1f} s", "Peak MB", "Rounds"
    yield *headings, "Ordered (kWh)", "Undelivered (kWh)", "Baseline (EUR)", "Flexibility (EUR)"
    for name, run in runs:
        times = f"{run['time_s']:.0f}", f"{run['time_s'] / reference_s:.2f}"
        sizes = f"{run['memory_mb']:,.0f}", f"{run['rounds']:,}"
        kwh = (sum(t[key] for t in run["trades"]) for key in ("ordered_kwh", "deficiency_kwh"))
        eur = f"{run['baseline_cost_eur']:,.2f}", f"{run['flexibility_cost_eur']:,.2f}"
        yield name, str(run["sessions"]), *times, *sizes, *(f"{k:,.1f}" for k in kwh), *eur
        print(name, run["warnings"], run["rejected"], file=sys.stderr)


def week(options):
    """A week of 20 quarter-hourly homes, with a request each evening, re-planned every hour."""
    settings = _quarters(20) | {"horizon.days": 7, "rolling.every_periods": 4}
    return _seasons([("Week, hourly", product("paper-50", settings=settings))], options)


def month(options):
    """Four weeks of 30 measured homes with batteries under a capacity, and their first week."""
    case = str(CASES / "sydney-month")
    runs = [(f"{days} days", product(case, settings={"horizon.days": days})) for days in (7, 28)]
    return _seasons(runs, options)


def year(options):
    """A January and a year of 100 quarter-hourly homes with cars and heat pumps on a feeder."""
    return _seasons([(f"{days} days", _street_days(days)) for days in (31, 365)], options)


def markets(options):
    """100 seeded quarter-hourly markets in this process. Each result is replayed and checked."""
    rows = []
    for seed in range(100):
        case = flexmarket.load(None, random_markets.random_settings(seed))
        started, result = time.perf_counter(), flexmarket.run(case)
        each_s = (time.perf_counter() - started) / len(case.sites)
        outcomes.assert_sound(case, result)
        outcomes.assert_orders_met(result)
        summary, (trade,) = result.summary, result.summary["trades"]
        is_scarce = trade["offered_kwh"] < trade["requested_kwh"] - 1e-3
        kind = (
            "Scarce"
            if is_scarce
            else f"Met, {'10 to 50' if len(case.sites) > 9 else '3 to 9'} homes"
        )
        open_eur = summary["flexibility_cost_eur"] - summary["lower_bound_eur"]
        rows += [(k, summary["gap"], open_eur / len(case.sites), each_s) for k in (kind, "All")]
        print(seed, len(case.sites), *rows[-2], summary["warnings"], file=sys.stderr)
    yield "Request", "Markets", "Proven gap: median, worst", "A home (EUR)", "Time a home (s)"
    for kind, group in pd.DataFrame(rows).groupby(0):
        forms = {1: "{:.1%}, {:.0%}", 2: "{:.4f}, {:.3f}", 3: "{:.2f}, {:.1f}"}
        pairs = (form.format(group[i].median(), group[i].max()) for i, form in forms.items())
        yield kind, str(len(group)), *pairs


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


PARTS = {part.__name__: part for part in (race, quarters, selling, scale, reading)}
LONG_PARTS = {part.__name__: part for part in (cases, markets, week, month, year, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    known = PARTS | LONG_PARTS
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(known)}; default: the first five")
    parser.add_argument("--case", default="paper-50", help="the scenario of the race")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each peer")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(known):
        parser.error(f"there is no part {unknown.pop()}")
    for name in options.parts or PARTS:
        headings, *rows = known[name](options)
        print(f"{known[name].__doc__}\n\n{table(headings, rows)}\n", flush=True)
