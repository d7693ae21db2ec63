"""`flexmarket sweep`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say
from flexmarket.errors import FlexmarketError, InputError

_MOST_ROWS = 40
_SHOWN = {
    "delivered_kwh": ("delivered\n(kWh)", "z.3f"),
    "flexibility_cost_eur": ("cost\n(EUR)", "z.4f"),
    "gap": ("gap", "z.2%"),
    "rounds": ("rounds", ".0f"),
}


def sweep(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or that of a sweep to carry on.")
    ],
    scenario: options.Source = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="A setting and its values. May be repeated."),
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="0-9|1,5", help="Run each point with each of these.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Runs at a time. Default: one a core.")
    ] = None,
    dask: options.Dask = None,
    solver: options.Solver = None,
    broker: options.Broker = "memory",
    changes: options.Changes = None,
) -> None:
    """Run a grid of settings and seeds into one table, with plots. It resumes if stopped."""
    with exit_status():
        from flexmarket.cli.tables import cell, show_table
        from flexmarket.study.sweep import sweep as run_grid

        grid = dict(map(_values, vary or ())) | ({"seed": _seeds(seeds)} if seeds else {})

        def tell(done: int, total: int, row: dict[str, Any]) -> None:
            point = ", ".join(f"{key}={row[key]}" for key in grid)
            note(f"{done} of {total}: {point}{' failed' if row['error'] else ''}")

        overrides = options.overrides_of(changes, {"solver.name": solver})
        done = run_grid(
            scenario, grid, out, overrides, broker=broker, jobs=jobs, dask=dask, progress=tell
        )
        rows = done.table.to_dict("records")
        cells = [
            [*(str(r[key]) for key in grid), *(cell(r[n], form) for n, (_, form) in _SHOWN.items())]
            for r in rows
        ]
        show_table(
            [*grid, *(heading for heading, _ in _SHOWN.values())], cells[:_MOST_ROWS], "right"
        )
        say(f"\nAll {len(rows):,} runs: {out / 'sweep.csv'}\nPlots: {out / 'sweep.png'}")
        if errors := [row["error"] for row in rows if row["error"]]:
            raise FlexmarketError(
                f"{len(errors)} of {len(rows)} runs failed. The first: {errors[0]}"
            )


def _values(text: str) -> tuple[str, list[object]]:
    """The values are read together as a TOML list, or else each as in `--set`."""
    from flexmarket.scenario.loader import parse_override

    key, _ = parse_override(text)
    values = text.partition("=")[2]
    if isinstance(whole := parse_override(f"{key}=[{values}]")[1], list):
        return key, whole
    return key, [parse_override(f"{key}={value}")[1] for value in values.split(",")]


def _seeds(text: str) -> list[object]:
    seeds: list[object] = []
    for part in text.split(","):
        ends = re.fullmatch(r" *(\d{1,18})(?:-(\d{1,18}))? *", part)
        if not ends or not 0 <= int(ends[2] or ends[1]) - int(ends[1]) < 10**6:
            raise InputError(f"--seeds: should be like 0-9 or 1,5, not {text!r}")
        seeds += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return seeds
