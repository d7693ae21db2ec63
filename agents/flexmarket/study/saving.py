"""The folder of a study: tables, figures, and `study.json`, which says how they were made."""

import json
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from flexmarket.results import folder, storage
from flexmarket.results.csv_format import csv_text
from flexmarket.scenario.scenario import Scenario

_ABOUT = "study.json"
_DPI = 110


def layout_of(kind: str, files: Iterable[str]) -> folder.Layout:
    """Return the layout of a study's folder, which only a study of the same `kind` may replace."""
    return folder.Layout(frozenset({_ABOUT, *files}), partial(_holds, kind))


def describe(kind: str, scenario: Scenario, broker: str) -> dict[str, object]:
    """What every `study.json` holds. A broker's address is left out: it may hold a password."""
    return {
        "format": storage.FORMAT,
        "study": kind,
        "scenario": scenario.name,
        "synthetic": scenario.synthetic,
        "sites": len(scenario.sites),
        "seed": scenario.seed,
        "broker": broker.partition(":")[0],
        "solver": scenario.settings.solver.model_dump(mode="json"),
        "algorithm": scenario.settings.algorithm.model_dump(mode="json", exclude={"name"}),
    }


def save_study(
    about: Mapping[str, object],
    files: Mapping[str, pd.DataFrame | Figure],
    layout: folder.Layout,
    directory: str | Path | None,
    overwrite: bool,
) -> Path:
    """Write the folder whole or not at all: by default a new one under `results/`."""

    def fill(new: Path) -> None:
        (new / _ABOUT).write_text(json.dumps(about, indent=2) + "\n", encoding="utf-8")
        for name, content in files.items():
            if isinstance(content, Figure):
                content.savefig(new / name, dpi=_DPI)
            else:
                (new / name).write_text(csv_text(content), encoding="utf-8", newline="")

    with folder.chosen_or_fresh(directory, f"{about['study']}-{about['scenario']}") as target:
        folder.write_folder(target, fill, overwrite, layout)
    return target


def _holds(kind: str, directory: Path) -> bool:
    try:
        about = json.loads((directory / _ABOUT).read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(about, dict) and about.get("study") == kind
