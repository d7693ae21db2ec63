"""Tables for the terminal, and the lines that follow a study's table."""

import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from flexmarket.cli.terminal import printable, say
from flexmarket.errors import FlexmarketError

_LEAST_WIDTH = 80
_PIPE_WIDTH = 120


def _cell(value: Any, form: str) -> str:
    """Format a value: a boolean as yes or no, a missing value as a dash, and others by `form`."""
    if pd.isna(value):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return printable(format(value, form), sys.stdout.encoding)


def print_table(
    data: pd.DataFrame, columns: Mapping[str, tuple[str, str]], justify: JustifyMethod = "right"
) -> None:
    """Print the `columns` of `data`, each given with its heading and format.

    Cells wrap and are never cut. The first column is always left-aligned.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, (heading, _) in enumerate(columns.values()):
        table.add_column(heading, justify=justify if index else "left", overflow="fold")
    for row in data.to_dict("records"):
        table.add_row(*(Text(_cell(row[name], form)) for name, (_, form) in columns.items()))
    width = max(shutil.get_terminal_size((_PIPE_WIDTH, 0)).columns, _LEAST_WIDTH)
    console = Console(width=width, color_system=None)
    with console.capture() as capture:
        console.print(table)
    say("\n".join(line.rstrip() for line in capture.get().splitlines()))


def print_transposed(data: pd.DataFrame, rows: Mapping[str, tuple[str, str]]) -> None:
    """Print a line for each column named in `rows`, and a column for each label of the index."""
    cells = [
        [heading, *(_cell(value, form) for value in data[name])]
        for name, (heading, form) in rows.items()
    ]
    headings = ["", *map(str, data.index)]
    print_table(pd.DataFrame(cells, columns=headings), {name: (name, "") for name in headings})


def conclude(table: pd.DataFrame, directory: Path) -> None:
    """Print each run's warnings and the folder. Raises FlexmarketError if a run failed."""
    for label, warnings in table["warnings"].items():
        if warnings:
            say(f"{label}: {warnings}")
    say(f"\nResult: {directory}")
    if failures := [f"{label} failed: {error}" for label, error in table["error"].items() if error]:
        raise FlexmarketError("\n".join(failures))
