"""The file of what differs from site to site."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from flexmarket.base import DAY_HOURS
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.header import SITES
from flexmarket.readers.problems import did_you_mean, hint_or_choices
from flexmarket.readers.quantities import UNITS, unit_in
from flexmarket.readers.settings import FileSettings, Source
from flexmarket.readers.sheet import read_sheet, tidy
from flexmarket.readers.table import NO_NUMBER, Column, Table, number, words
from flexmarket.readers.text import doubts

TEXTS = ("zone", "brp", "tariff", "bus")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Row:
    """The cells of one site that are not empty."""

    place: str
    texts: dict[str, str]
    numbers: dict[str, float]
    flags: dict[str, bool]
    hourly: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """The cells that hold a value for each hour of the wall clock."""


def read_sites(
    name: str,
    source: Source[FileSettings],
    sites: Sequence[str] | None,
    settings: Mapping[str, str],
    flags: Collection[str] = (),
    hourly: Collection[str] = (),
) -> dict[str, Row]:
    """The row of each site that has one. `sites` is None while their names are not known.

    `settings` holds the key of each setting, by every heading that may stand for it. `flags`
    are the keys of those that are true or false, and `hourly` of those that may hold 24 numbers.
    """
    sheet = read_sheet(source.folder / name, source)
    tops = (i for i, row in enumerate(sheet.rows) if set(map(words, row)) & set(SITES))
    if (top := next(tops, None)) is None:
        raise sheet.error("found no header with the column 'site'")
    table = Table.under(sheet, [tidy(cell) for cell in sheet.rows[top]], top + 1)
    names = table.find(SITES)
    assert names is not None  # it marked the header
    columns = _columns(table, names, settings, flags, f"{sheet.path}, line {sheet.lines[top]}")
    numeric = [column for key, (column, _) in columns.items() if key not in (*TEXTS, *flags)]
    mark = table.decimal_mark(numeric, source)
    source.findings.notes.append(
        f"{sheet.path}:\n  {sheet}\n  {', '.join(columns) or 'no settings'}"
    )
    used = [names, *(column for column, _ in columns.values())]
    texts = (text for column in used for text in column.texts)
    source.findings.warnings += doubts(sheet.path, sheet.encoding, texts, "set sites.encoding")
    if ignored := ", ".join(repr(column.name) for column in table.columns if column not in used):
        source.warn(f"{sheet.path.name}: {ignored} is no setting, and was ignored.")
    rows, known = dict[str, Row](), set(sites or ())
    with all_at_once() as findings:
        for index in range(len(table.lines)):
            with findings.collecting():
                site = names.text(index)
                if sites is not None and site not in known:
                    hint = did_you_mean(site, known) if len(findings.problems) < 20 else ""
                    raise table.refuse(index, f"site {site!r} has no profile{hint}")
                if site in rows:
                    earlier = rows[site].place.rpartition(", ")[2]
                    raise table.refuse(index, f"site {site!r} is already on {earlier}")
                rows[site] = _row(table, index, columns, mark, flags, hourly)
    return rows


def _columns(
    table: Table, names: Column, settings: Mapping[str, str], flags: Collection[str], place: str
) -> dict[str, tuple[Column, float]]:
    """By setting, its column and the factor of its unit: `Capacity (Wh)` is `capacity_kwh`."""
    found, allowed = {}, [*TEXTS, *settings]
    plain = [
        *TEXTS,
        *({key.rpartition(".")[2] for key in settings.values()} & {*allowed} - {*flags}),
    ]
    with all_at_once() as findings:
        for column in table.columns:
            key, factor = words(column.name).replace(" ", "_"), 1.0
            key = dotted if (dotted := re.sub(r"\s", "", column.name).lower()) in allowed else key
            if (unit := unit_in(column.name)) and key not in allowed and "eur" not in key:
                key, factor = f"{key.rpartition('_')[0]}_kw{'h' * unit.endswith('h')}", UNITS[unit]
            # Text under an unknown heading is a remark, unless it resembles a `plain` name.
            is_text = key not in allowed and not column.has_numbers()
            if column is names or (is_text and not did_you_mean(key, plain)):
                continue
            if key not in allowed:
                hint = hint_or_choices(column.name, allowed)
                findings.problems.append(f"{place}: unknown column {column.name!r}{hint}")
            elif (key := settings.get(key, key)) in found:
                findings.problems.append(f"{place}: column {key!r} appears twice")
            found[key] = column, factor
    return found


def _parts(text: str) -> list[str]:
    """Split a cell that lists values, as `17 17,5 20` or `[17, 17.5, 20]`; none for one value."""
    parts = re.split(r"\s*;\s*|,?\s+", text.strip("[] "))
    if len(parts) == 1 and text.count(",") > 1:
        parts = parts[0].split(",")
    return parts if len(parts) > 1 else []


def _row(
    table: Table,
    index: int,
    columns: dict[str, tuple[Column, float]],
    mark: str,
    flags: Collection[str],
    hourly: Collection[str],
) -> Row:
    row = Row(f"{table.path}, line {table.lines[index]}", {}, {}, {})
    for key, (column, factor) in columns.items():
        if not (text := column.text(index)):
            continue
        if key in TEXTS:
            row.texts[key] = text
        elif key in flags:
            if (truth := _TRUTHS.get(re.sub(r"[.,]0+$", "", text.lower()))) is None:
                cause = f"{column.name} should be true, false, yes, no, 1, 0 or empty, not {text!r}"
                raise table.refuse(index, cause)
            row.flags[key] = truth
        elif key in hourly and (parts := _parts(text)):
            values = tuple(number(part, "," if "," in part else ".") for part in parts)
            if len(values) != DAY_HOURS or not all(map(math.isfinite, values)):
                cause = f"{column.name} should be one number, or 24 with spaces between them"
                raise table.refuse(index, f"{cause}, not {text!r}")
            row.hourly[key] = values
        elif (value := number(text, mark)) == NO_NUMBER or math.isnan(value):
            raise table.refuse(
                index, f"{column.name} should be a finite number or empty, not {text!r}"
            )
        else:
            row.numbers[key] = round(value * factor, 12)
    return row
