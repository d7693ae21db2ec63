"""Tables for the terminal."""

import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flexmarket.cli.terminal import printable, say

_LEAST_WIDTH = 80
_PIPE_WIDTH = 120


def cell(value: Any, form: str = "") -> str:
    """A value in the format `form`, a truth as a word, and a dash for nothing."""
    if pd.isna(value):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, form)


def show_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], justify: Literal["left", "right"]
) -> None:
    """Print a table whose cells wrap and are never cut. The first column is set left."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify=justify if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(text, sys.stdout.encoding)) for text in row))
    width = max(shutil.get_terminal_size((_PIPE_WIDTH, 0)).columns, _LEAST_WIDTH)
    console = Console(width=width, color_system=None)
    with console.capture() as capture:
        console.print(table)
    say("\n".join(line.rstrip() for line in capture.get().splitlines()))
