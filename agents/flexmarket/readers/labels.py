"""Choose a table's rows by their labels, and find the column whose labels are channels."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from flexmarket.readers.problems import hint_or_choices
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.table import Column, Indices, Table, words

_MOST_LABELS = 64
_DIRECTIONS = (
    r"\b(import|(netz)?bezug|consumption|afname|1 8 \d)\b",
    r"\b(export|(netz)?einspeisung|feed in|injecti(on|e)|teruglevering|2 8 \d)\b",
)


def chosen_rows(table: Table, source: Source[SeriesSettings]) -> tuple[Table, list[str]]:
    """Return the rows that `rows` chooses, and a description of those that are left out.

    Of ENTSO-E's auctions the first is taken, which is the coupled day-ahead market.
    """
    wanted = {table.find((), name): labels for name, labels in source.settings.rows.items()}
    auction = table.find(["sequence"])
    if auction and auction not in wanted and not source.settings.label_column:
        first = tuple(t for t in auction.texts if not re.search(r"sequence [2-9]$", words(t)))
        if any(words(text).endswith("sequence 1") for text in first):
            wanted[auction] = first
    kept, left_out = np.ones(len(table.lines), bool), []
    for column, labels in wanted.items():
        assert column is not None
        for label in (label for label in labels if label not in column.texts):
            raise table.sheet.error(
                f"{source.key}.rows: no row has {label!r} under {column.name!r}"
                f"{hint_or_choices(label, column.texts[:_MOST_LABELS])}"
            )
        kept &= np.array([text in labels for text in column.texts])[column.codes]
        left_out += [f"rows of {text}" for text in column.texts if text not in labels]
    if kept.all():
        return table, []
    if not kept.any():
        raise table.sheet.error(f"{source.key}.rows leaves no row")
    columns = [_of_rows(column, np.flatnonzero(kept)) for column in table.columns]
    return replace(table, columns=columns, lines=table.lines[kept]), left_out


def _of_rows(column: Column, rows: Indices) -> Column:
    codes, used = pd.factorize(column.codes[rows])
    return Column(column.name, [column.texts[code] for code in used], codes)


def label_column(stamps: Column, sites: Column | None, others: list[Column]) -> Column | None:
    """The column that names each row's direction, or tells apart the rows of one site and time."""
    candidates = [c for c in others if 1 < len(c.texts) <= _MOST_LABELS and _holds_labels(c)]
    if not candidates:
        return None
    # Beside a column of PV, "import" or "export" only remarks on the row's balance.
    has_pv = any(re.search(r"\b(pv|solar)\b", words(column.name)) for column in others)
    for column in () if has_pv else candidates:
        if all(any(re.search(way, words(text)) for text in column.texts) for way in _DIRECTIONS):
            return column
    keys = stamps.codes + (len(stamps.texts) * sites.codes if sites else 0)
    repeats = len(keys) - len(np.unique(keys))
    if 5 * repeats < len(keys):  # an hour that the clocks repeat, or a few corrections
        return None
    left = {c: len(keys) - len(np.unique(keys * len(c.texts) + c.codes)) for c in candidates}
    best = min(candidates, key=left.__getitem__)
    return best if 2 * left[best] <= repeats else None


def _holds_labels(column: Column) -> bool:
    is_code = re.search(r"register|tari[ef]|channel|kanal|obis|sequence", words(column.name))
    is_whole = all(text.isdecimal() for text in column.texts if text)
    is_filled = "" not in column.texts or (column.codes == column.texts.index("")).mean() < 0.05
    return bool(is_filled) and (not column.has_numbers() or bool(is_code and is_whole))


def is_identifier(column: Column) -> bool:
    """Whether a column only repeats one long number, such as a meter's."""
    return len(column.texts) == 1 and re.fullmatch(r"\d{7,}", column.texts[0]) is not None
