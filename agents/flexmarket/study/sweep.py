"""A grid of settings and seeds, run into one table."""

import itertools
import json
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import loky
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flexmarket.api import run
from flexmarket.errors import InputError
from flexmarket.results import folder, storage
from flexmarket.results.csv_format import csv_text
from flexmarket.scenario.digest import scenario_digest
from flexmarket.scenario.loader import load
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.cluster import open_client
from flexmarket.simulation.pool import open_executor
from flexmarket.study.sweep_plot import plot_sweep
from flexmarket.study.trials import cause_of, trade_totals, with_solver

Point: TypeAlias = dict[str, Any]
Row: TypeAlias = dict[str, Any]
Files: TypeAlias = dict[str, bytes]
"""The content of a result folder, by file name."""

_MOST_RUNS = 100_000
_FILES = {"sweep.csv", "over_seeds.csv", "sweep.png", "runs"}
_COPIED = (
    *("sites", "flexibility_cost_eur", "lower_bound_eur", "gap", "baseline_cost_eur", "converged"),
    *("rounds", "solves", "messages", "elapsed_s"),
)
_SUMMED = (
    "requested_kwh",
    "offered_kwh",
    "ordered_kwh",
    "delivered_kwh",
    "price_eur",
    "settled_eur",
)
_MEASURES = [name for name in (*_SUMMED, *_COPIED) if name not in ("sites", "converged")]


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of `sweep`.

    `table` has a row for each run: the settings named in `varied`, its figures, and any `error`.
    """

    table: pd.DataFrame
    varied: tuple[str, ...]

    @property
    def unconverged(self) -> pd.DataFrame:
        """The rows of `table` whose run finished without converging."""
        return self.table[self.table["converged"].eq(False)]

    @property
    def over_seeds(self) -> pd.DataFrame:
        """One row per combination of the other settings, with each figure's mean and spread.

        `runs`, `failed` and `unconverged` count its seeds. A figure `x` has `x_mean`, `x_std` (the
        sample standard deviation), `x_min` and `x_max`, over the runs that did not fail.
        """
        table, keys = self.table, [key for key in self.varied if key != "seed"]
        settings = table[keys].to_dict("index")
        points = pd.Series([repr(settings.get(index)) for index in table.index], table.index)
        failed, unconverged = table["error"].ne(""), table["converged"].eq(False)
        counts = pd.DataFrame({"runs": 1, "failed": failed, "unconverged": unconverged})
        figures = table[_MEASURES].astype(float).groupby(points, sort=False)
        spread = figures.agg(["mean", "std", "min", "max"])
        spread.columns = pd.Index(["_".join(column) for column in spread.columns])
        parts = table.loc[~points.duplicated(), keys], counts.groupby(points, sort=False).sum()
        return pd.concat([part.reset_index(drop=True) for part in (*parts, spread)], axis=1)

    def plot(self) -> Figure:
        """Return a figure of cost, delivery, rounds and time against each varied setting."""
        return plot_sweep(self.table, self.varied)


def sweep(
    scenario: str | Path | None,
    grid: Mapping[str, Sequence[object]],
    directory: str | Path,
    overrides: Mapping[str, object] | None = None,
    *,
    broker: str = "memory",
    jobs: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int, Row], None] | None = None,
    keep_results: bool = False,
) -> Sweep:
    """Run every combination of the grid's values, on local processes or on a Dask cluster.

    Each finished run is cached in `directory` under a digest of its input, so the same call
    resumes where it was stopped, and tries failed runs again.

    Args:
        scenario: A file, a folder or a bundled name, as for `load`.
        grid: The values of each setting to vary, by its dotted key.
        directory: A new folder, or that of a sweep to resume. It gets sweep.csv,
            over_seeds.csv and sweep.png.
        overrides: Settings that are changed in every run.
        broker: As for `run`.
        jobs: The number of runs at a time; by default one a core, or two a Dask thread.
        dask: The address of a Dask scheduler.
        progress: Called after each run with the number done, the total, and the run's row.
        keep_results: Whether to keep each run's result folder. The table's `result` column then
            holds its path within `directory`. A cached run that has none is made again.

    Returns:
        A Sweep. A run that fails gets an `error` in its row, and the others go on.

    Raises:
        InputError: The grid is empty or too large, none of its points is a valid scenario, or
            `directory` holds other files.
    """
    directory, points = Path(directory), _points(grid)
    _check_folder(directory)

    def scenario_at(point: Point) -> Scenario:
        return load(scenario, {**(overrides or {}), **point})

    labels = {key: list(map(_shown, values, itertools.count())) for key, values in grid.items()}
    shown = _points(labels)
    rows: dict[int, Row] = {}
    files = {}
    for index, point in enumerate(points):
        try:
            files[index] = directory / "runs" / f"{_digest(scenario_at(point), broker)}.json"
        except InputError as error:
            rows[index] = {"error": str(error)}
    if not files:
        raise InputError(rows[0]["error"])
    (directory / "runs").mkdir(parents=True, exist_ok=True)
    rows |= {i: row for i, file in files.items() if (row := _cached_row(file, keep_results))}
    waiting = ((i, scenario_at(points[i])) for i in files if i not in rows)
    try:
        with _runner(jobs, dask) as (executor, width):
            for index, row, result in _outcomes(executor, width, waiting, broker, keep_results):
                if not row["error"]:
                    row = _cache(files[index], row, result)
                rows[index] = row
                if progress:
                    progress(len(rows), len(points), shown[index] | row)
    finally:
        table = pd.DataFrame([shown[index] | rows[index] for index in sorted(rows)])
        columns = [*grid, *_SUMMED, *_COPIED, "warnings", "error"]
        table = table.reindex(columns=[*columns, "result"] if keep_results else columns)
        for key in grid:  # a value that is a list or a table is shown as its JSON
            table[key] = table[key].map(
                lambda v: json.dumps(v) if isinstance(v, list | dict) else v
            )
        folder.replace_file(directory / "sweep.csv", csv_text(table))
        done = Sweep(table, tuple(grid))
        folder.replace_file(directory / "over_seeds.csv", csv_text(done.over_seeds))
    done.plot().savefig(directory / "sweep.png", dpi=110)
    return done


def _points(grid: Mapping[str, Sequence[object]]) -> list[Point]:
    count = int(np.prod([float(len(values)) for values in grid.values()]))
    if not grid or not 0 < count <= _MOST_RUNS:
        raise InputError(
            f"a sweep needs a setting or seeds to vary, and from 1 to {_MOST_RUNS:,} runs"
        )
    return [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]


def _shown(value: object, position: int) -> object:
    """A grid's value as the table shows it. A DataFrame is named by its position in the grid."""
    if isinstance(value, list):
        return [_shown(each, position) for each in value]
    if isinstance(value, dict):
        return {key: _shown(each, position) for key, each in value.items()}
    return f"DataFrame {position}" if isinstance(value, pd.DataFrame | pd.Series) else value


def _check_folder(directory: Path) -> None:
    folder.check_writable(directory)
    names = {path.name for path in directory.glob("[!.]*")}
    if names and ("runs" not in names or names - _FILES):
        raise InputError(f"{directory}: is not empty, and holds no sweep; choose another folder")


def _digest(scenario: Scenario, broker: str) -> str:
    """Hash a run's scenario, and whether its clock is simulated."""
    return scenario_digest(scenario, str(broker == "memory"))


def _cache(file: Path, row: Row, result: Files) -> Row:
    """Write a run's row to `file` and any result beside it, and return the row with its path."""

    def fill(new: Path) -> None:
        for name, content in result.items():
            (new / name).write_bytes(content)

    if result:
        folder.write_folder(file.with_suffix(""), fill, True, storage.RESULT_LAYOUT)
        row = row | {"result": f"runs/{file.stem}"}
    folder.replace_file(file, json.dumps(row))
    return row


def _cached_row(file: Path, needs_result: bool) -> Row | None:
    try:
        row = dict(json.loads(file.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
    has_result = "result" in row and storage.RESULT_LAYOUT.is_held_by(file.with_suffix(""))
    return row if has_result or not needs_result else None


@contextmanager
def _runner(jobs: int | None, dask: str | None) -> Iterator[tuple[Callable[[], Executor], int]]:
    """Yield a factory of executors, to replace a broken one, and the number of runs at a time."""
    with ExitStack() as stack:
        if dask is None:
            count = jobs or loky.cpu_count()
            yield lambda: stack.enter_context(open_executor(count)), count
        else:
            client = stack.enter_context(open_client(dask))
            count = jobs or 2 * sum(client.nthreads().values())
            yield lambda: client.get_executor(pure=False), count


def _outcomes(
    new_executor: Callable[[], Executor],
    width: int,
    waiting: Iterator[tuple[int, Scenario]],
    broker: str,
    keep_results: bool,
) -> Iterator[tuple[int, Row, Files]]:
    """Run the waiting scenarios, `width` at a time, and yield each one's index, row and files."""
    running: dict[Future[tuple[Row, Files]], int] = {}
    executor = None
    while True:
        for index, scenario in itertools.islice(waiting, width - len(running)):
            executor = executor or new_executor()
            try:
                running[executor.submit(_run, scenario, broker, keep_results)] = index
            except BrokenExecutor:
                executor = new_executor()
                running[executor.submit(_run, scenario, broker, keep_results)] = index
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            try:
                row, result = future.result()
            except Exception as error:  # also the death of the process that ran it
                row, result = {"error": cause_of(error)}, {}
            yield running.pop(future), row, result


def _run(scenario: Scenario, broker: str, keep_result: bool) -> tuple[Row, Files]:
    """Run one scenario, and return its row and, if they are to be kept, its result's files.

    It gets no solver pool, as the runs share the cores. The files travel as bytes, as a Dask worker
    may not share the client's disk.
    """
    result = run(with_solver(scenario, workers=0), broker)
    summary, files = result.summary, {}
    if keep_result:
        with tempfile.TemporaryDirectory() as scratch:
            saved = result.save(Path(scratch, "result"))
            files = {file.name: file.read_bytes() for file in saved.iterdir()}
    row = trade_totals(result, _SUMMED) | {name: summary[name] for name in _COPIED}
    return row | {"warnings": " ".join(summary["warnings"]), "error": ""}, files
