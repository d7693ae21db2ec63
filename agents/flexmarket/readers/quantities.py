"""Recognise the quantity and the unit of each heading in a file of load and PV, and check them."""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from flexmarket.errors import InputError
from flexmarket.readers.channels import SeriesFile
from flexmarket.readers.profile_settings import ProfileSettings
from flexmarket.readers.settings import Source
from flexmarket.readers.table import words

#: Each unit in kWh or kW.
UNITS = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "W": 1e-3, "kW": 1.0, "MW": 1e3}

_NAMES = {
    "load": "load|use|usage|consumption|consumed|demand|verbrauch|consumo|gc|cl"
    "|stromverbrauch|hausverbrauch|verbruik|consommation",
    "pv": "pv|solar|solar2|gen|generation|generated|production|produced|yield|erzeugung|gg"
    "|stromerzeugung",
    "net": "grid|net|net load|net consumption",
    "bought": "import|imported|imported from grid|grid import|from grid|bought|netzbezug"
    "|bezug|afname",
    "sold": "export|exported|exported to grid|grid export|to grid|feed in|sold|einspeisung"
    "|netzeinspeisung|injection|injectie|teruglevering",
}
_FILLERS = r"energy|power|electricity|electric|total|active|mean|average|in|interval"
_STATED = (*_NAMES, "charge", "discharge")
_HOME = r"home|house|household|haus"
_BATTERY = r"batt|powerwall|akku|accu\b|speicher|storage|\bess\b|discharg"
_NO_FLOW = r"\b(soc|level|state|temp\w*|voltage|spannung|current|capacity|remaining|v|a)\b"
_NO_BATTERY_FLOW = r"\b(cycles?|zyklen|health|soh|status|mode|price|cost|heat\w*)\b"
_FLOW = r"grid|netz|net|self|eigen|direct|direkt|battery|batterie|akku|import|export|pv|solar"
_TOTAL = r"\b(total|sum|gesamt\w*|summe|totaal|totale)\b"
_REGISTER = (
    r"\w*tari(f|ff|ef|fa)( ?\d)?|[hn]t|t[12]|l[123]|phase ?\w|(off ?)?peak|day|night|dal|piek"
)
#: These add up; any other two columns of one quantity are taken for two forms of the same.
_PARTS = ({"gc", "cl"}, {"solar", "solar2"})
_GAP = r"[\s_.:/|()\[\]-]"
_UNIT = rf"(?:{_GAP}+[km]?wh?[)\]]?)?"
_WORD = f"(?P<word>{_NAMES['load']}|{_NAMES['pv']})"
_WIDE = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<site>.+?){_GAP}+{_WORD}{_UNIT}",
        rf"{_WORD}{_UNIT}{_GAP}+(?P<site>.+?){_UNIT}",
    )
]
_HOT_WATER = f"(domestic{_GAP})?hot{_GAP}?water|dhw|warmwasser"
_WIDE_HOT_WATER = re.compile(rf"(?P<site>.+?){_GAP}+({_HOT_WATER}){_UNIT}", re.IGNORECASE)
_SIGNS = {"load": -1, "pv": 1, "net": 1, "bought": 1, "sold": -1, "charge": -1, "discharge": 1}
#: The share of the load by which meters may disagree.
_BALANCE_TOLERANCE = 0.1


_Source = Source[ProfileSettings]


class Quantity(NamedTuple):
    """A heading's quantity, and its site if it names one."""

    quantity: str
    site: str | None = None


def unit_in(label: str) -> str | None:
    """The last unit in a heading. A lone W counts only at its end."""
    spelt = {unit.lower(): unit for unit in UNITS}
    found = re.findall(r"\b([km]?wh|[km]w|w$)\b", words(label))
    return spelt[found[-1]] if found else None


def quantities_of(file: SeriesFile, source: _Source, usual: str) -> dict[str, Quantity]:
    """Map headings to quantities. `usual` is that of a file that does not say what it holds."""
    settings, key = source.settings, source.key
    stated = {q: names for q in _STATED if (names := getattr(settings.columns, q)) is not None}
    if file.split_by:  # the column of values stands for all its labels, which then speak for it
        shared = {words(channel.column.name) for channel in file.channels}
        stated = {q: ns for q, ns in stated.items() if not shared & set(map(words, ns))}
    ignored = set(map(words, settings.columns.ignore))
    labels = [label for label in file.labels if words(label) not in ignored]
    numeric = [label for label in file.numeric_labels() if words(label) not in ignored]
    named = {words(name) for names in stated.values() for name in names}
    free = [label for label in labels if words(label) not in named]
    known = (
        _entities(file, free, stated, key)
        if file.vendor == "Home Assistant"
        else _plain(file, free, stated, key)
    )
    kinds = {label: kind for label, kind in known.items() if kind.quantity not in stated}
    if not settings.pv_file:
        kinds |= {file.label(name): Quantity(q) for q, names in stated.items() for name in names}
    if file.split_by and not kinds:
        raise file.error(
            f"its rows differ by {file.split_by!r}, into {_shown(numeric)}; name them "
            f"in {key}.columns.load, .pv, .bought or .sold, or take some with {key}.rows; if the "
            f"file holds several sites, set {key}.columns.site"
        )
    has_sites = any(channel.site for channel in file.channels[:1])
    parts = _wide([label for label in numeric if label not in kinds], settings, usual)
    if not stated and len(parts) > 1 and all(re.search(_TOTAL, words(label)) for label in kinds):
        kinds = kinds if has_sites else {}  # the total of several sites is no site's load
    if not kinds and not has_sites:
        kinds = _wide(numeric, settings, usual)
        _check_sites(file, kinds, source)
    if not kinds and len(numeric) == 1 and (usual == "pv" or _bare(numeric[0]) in ("", "value")):
        kinds = {numeric[0]: Quantity(usual)}
    water = _hot_water(file, kinds, source)
    rest = [label for label in numeric if label and label not in kinds and label not in water]
    if kinds or rest or not water:  # a file may hold hot water alone
        _check_complete(file, {kind.quantity for kind in kinds.values()}, rest, source)
    _check_ignored(file, kinds, rest, source)
    return kinds | water


def _hot_water(
    file: SeriesFile, kinds: Mapping[str, Quantity], source: _Source
) -> dict[str, Quantity]:
    """The headings of hot water, among those that hold nothing else."""
    if (stated := source.settings.columns.hot_water) is not None:
        return {file.label(name): Quantity("hot_water") for name in stated}
    found, sites = {}, {kind.site for kind in kinds.values()}
    for label in (label for label in file.labels if label not in kinds):
        if re.fullmatch(_HOT_WATER, _bare(label)):
            found[label] = Quantity("hot_water")
        elif (wide := _WIDE_HOT_WATER.fullmatch(label)) and wide["site"] in sites:
            found[label] = Quantity("hot_water", wide["site"])
    return found


def _bare(label: str) -> str:
    name = re.sub(r"\b[km]?wh?\b", "", words(re.sub(r" #\d+$", "", label)))
    return " ".join(re.sub(rf"(?<!feed )\b({_FILLERS})\b", "", name).split())


def _quantity(name: str) -> str | None:
    return next(
        (q for q, names in _NAMES.items() if re.fullmatch(f"({names})( ({names}))?", name)), None
    )


def _plain(
    file: SeriesFile, free: list[str], stated: Mapping[str, object], key: str
) -> dict[str, Quantity]:
    """The headings that name a quantity and nothing else."""
    known = set(free)
    labels = [c.name for c in file.table.columns if c.name in known] or free
    kinds = {label: Quantity(q) for label in labels if (q := _quantity(_bare(label)))}
    if Quantity("load") not in kinds.values() and kinds:
        homes = (label for label in labels if unit_in(label) and re.fullmatch(_HOME, _bare(label)))
        kinds |= dict.fromkeys(homes, Quantity("load"))
    for quantity in _NAMES.keys() - stated.keys():
        same = [label for label in labels if kinds.get(label) == Quantity(quantity)]
        if len(same) < 2 or set(map(_bare, same)) in _PARTS:
            continue
        columns = [column for column in file.table.columns if column.name in same]
        are_copies = len({(*column.texts, column.codes.tobytes()) for column in columns}) == 1
        if are_copies and len(set(map(unit_in, same))) == 1:
            kinds = {label: kind for label, kind in kinds.items() if label not in same[1:]}
        else:
            raise file.error(
                f"both {same[0]!r} and {same[1]!r} may be the {quantity}; "
                f"set {key}.columns.{quantity}"
            )
    return kinds


def _entities(
    file: SeriesFile, labels: list[str], stated: Mapping[str, object], key: str
) -> dict[str, Quantity]:
    """Map Home Assistant's entities to quantities.

    A grid meter's "consumption" and "production" are its import and export.
    """
    kinds: dict[str, str] = {}
    for label in (label for label in labels if not re.search(_BATTERY, words(label))):
        for quantity in ("sold", "bought", "pv", "load"):
            if re.search(rf"\b({_NAMES[quantity]})\b", words(label)):
                kinds.setdefault(label, quantity)
    at_grid = [
        label
        for label in kinds
        if re.search(r"\b(meter|grid|dsmr|p1|tariff?)\b", words(label))
        and not re.search(rf"\b(pv|solar|inverter|load|{_HOME})\b", words(label))
    ]
    kinds |= {label: "sold" for label in at_grid if kinds[label] == "pv"}
    found = {*kinds.values(), *(quantity for quantity, names in stated.items() if names)}
    for label in [label for label, quantity in kinds.items() if quantity == "load"]:
        if re.search(rf"\b(load|{_HOME})\b", words(label)):
            continue
        if "bought" in found and "sold" in found:
            del kinds[label]
        elif "sold" in found or (label in at_grid and "pv" in found):
            kinds[label] = "bought"
    _check_parts(file, {label: q for label, q in kinds.items() if q not in stated}, key)
    return {label: Quantity(quantity) for label, quantity in kinds.items()}


def _check_parts(file: SeriesFile, kinds: Mapping[str, str], key: str) -> None:
    """Raise InputError if one of the entities that would be added up may include another."""
    for quantity in dict.fromkeys(kinds.values()):
        same = {label: set(words(label).split()) for label, q in kinds.items() if q == quantity}
        for (one, its), (other, others) in permutations(same.items(), 2):
            # Home Assistant names a second device of one model like the first, with a number.
            is_part = its < others and not all(map(str.isdecimal, others - its))
            if is_part or (its - others) & {"total", "today", "daily", "monthly", "power"}:
                raise file.error(
                    f"{one!r} and {other!r} may count the same energy; list those "
                    f"that add up in {key}.columns.{quantity}"
                )


def _wide(labels: list[str], settings: ProfileSettings, usual: str) -> dict[str, Quantity]:
    kinds = {}
    for label in filter(None, labels):
        if found := _WIDE[0].fullmatch(label) or _WIDE[1].fullmatch(label):
            kinds[label] = Quantity(str(_quantity(found["word"].lower())), found["site"])
        elif (water := _WIDE_HOT_WATER.fullmatch(label)) and water["site"] in map(_site, labels):
            continue
        elif (settings.wide or settings.pv_file) and _bare(label) not in ("", "value"):
            kinds[label] = Quantity(usual, _site(label))
    return kinds


def _site(label: str) -> str:
    return re.sub(f"{_UNIT}$", "", label, flags=re.IGNORECASE)


def _check_complete(file: SeriesFile, found: set[str], rest: list[str], source: _Source) -> None:
    """Raise InputError if the load is missing, or an unrecognised column may be the PV."""
    settings, key = source.settings, source.key
    shown = _shown(rest or file.labels)
    needs_load = not settings.pv_file and settings.columns.load != ()
    if not found or (rest and needs_load and not found & {"load", "net", "bought"}):
        is_one_home = any(re.search(rf"\b({_FLOW}|{_REGISTER})\b", words(each)) for each in rest)
        is_long = file.channels[0].site is not None
        wide = "" if is_long else f", or {key}.wide = true if each column is a site"
        meter = f", or the meter's {key}.columns.bought and {key}.columns.sold"
        raise file.error(
            f"found no load among {shown}; set {key}.columns.load{meter if is_one_home else wide}"
        )
    rest = [label for label in rest if _quantity(_bare(label)) is None]
    if rest and "pv" not in found and settings.columns.pv is None and not settings.pv_file:
        raise file.error(
            f"is the PV among {_shown(rest)}? Set {key}.columns.pv to it, or to [] for none"
        )


def _shown(labels: list[str]) -> str:
    return ", ".join(map(repr, labels[:8]))


def _check_sites(file: SeriesFile, kinds: Mapping[str, Quantity], source: _Source) -> None:
    """Check that the names taken for sites are not one home's meter registers, or a total.

    A register's name among ordinary names, such as a family called Day, only gets a warning.
    """
    settings, key = source.settings, source.key
    sites = {label: words(kind.site or "") for label, kind in kinds.items()}
    registers = [
        label for label, site in sites.items() if re.fullmatch(f"{_REGISTER}|{_FLOW}", site)
    ]
    if registers and not (settings.wide or settings.pv_file):
        doubt = (
            f"{file.path}: {_shown(registers)} look like the channels of one home, not like "
            f"sites; list those that add up in {key}.columns.load and {key}.columns.pv"
        )
        if len(registers) == len(sites) or any(re.fullmatch(_FLOW, s) for s in sites.values()):
            raise InputError(doubt)
        source.warn(f"{doubt}, or set {key}.wide = true if they are sites.")
    totals = [label for label, site in sites.items() if re.fullmatch(_TOTAL, site)]
    if 0 < len(totals) < len(sites) and settings.only is None:
        raise file.error(
            f"{_shown(totals)} would count the other sites twice; list that in "
            f"{key}.columns.ignore, or name it in {key}.columns.load if all is one site"
        )


def _check_ignored(
    file: SeriesFile, kinds: Mapping[str, Quantity], rest: list[str], source: _Source
) -> None:
    """Check the unused columns, `rest`, for energy that belongs to the load or the PV.

    A column whose omission gives wrong values raises InputError: a battery behind the meter, or a
    second part beside the used one. A submeter, or a set of parts beside its total, gets a warning.
    """
    columns, key = source.settings.columns, f"{source.key}.columns"
    found = {kind.quantity for kind in kinds.values()}
    is_derived = "load" not in found and bool(found & {"net", "bought"})
    moving = {
        c.label
        for c in file.channels
        if c.label in rest and re.search("[1-9]", "".join(c.column.texts))
    }
    parts = defaultdict[str, dict[str, str]](dict)
    for label in (label for label in rest if label in moving):
        name = words(label)
        if "%" in label or re.search(_NO_FLOW, name):
            continue
        if is_derived and re.search(_BATTERY, name) and not re.search(_NO_BATTERY_FLOW, name):
            raise file.error(
                f"the meter includes the battery, {label!r}; name the home's own load "
                f"in {key}.load, or the battery's flows in {key}.charge and {key}.discharge"
            )
        is_load = re.search(rf"\b({_NAMES['load']}|{_HOME})\b", name) and unit_in(label)
        if is_derived and is_load and columns.load is None:
            source.warn(
                f"{file.path.name}: the load is derived from the meter. If {label!r} is the "
                f"home's whole load, name it in {key}.load, or else in {key}.ignore."
            )
        if part := re.fullmatch(rf"(.+?) ?(\d|{_REGISTER})", _bare(label)):
            parts[str(_quantity(part[1]))][label] = part[2]
    for quantity, marks in parts.items():
        used = [label for label, kind in kinds.items() if kind == Quantity(quantity)]
        if used and getattr(columns, quantity) is None and not re.search(_TOTAL, words(used[0])):
            doubt = f"{file.path}: does {next(iter(marks))!r} add to {used[0]!r}?"
            doubt += f" List all that add up in {key}.{quantity}"
            if len(marks) == 1 or all(re.fullmatch("[2-9]", mark) for mark in marks.values()):
                raise InputError(doubt)
            source.warn(f"{doubt}; {used[0]!r} was taken for their total.")


def check_balance(file: SeriesFile, kinds: Mapping[str, Quantity], source: _Source) -> None:
    """Warn if the load is not the PV plus the meter's flow, where each row has them all."""
    found = {kind.quantity for kind in kinds.values()}
    has_both_ways = {"bought", "sold"} <= found
    if not {"load", "pv"} <= found or not (has_both_ways or "net" in found):
        return
    counted = _SIGNS.keys() - ({"net"} if has_both_ways else {"bought", "sold"})
    terms = {label: kind.quantity for label, kind in kinds.items() if kind.quantity in counted}
    units = {label: unit_in(label) or source.settings.unit or "kW" for label in terms}
    channels = [channel for channel in file.channels if channel.label in terms]
    is_mixed = len({unit.endswith("h") for unit in units.values()}) > 1
    if is_mixed or source.settings.cumulative or len({c.column for c in channels}) < len(terms):
        return
    try:
        values = list(file.values(channels, source))
    except InputError:  # reported where the values are read, if they are needed
        return
    excess, load = np.zeros((2, len(file.table.lines)))
    for channel, own in zip(channels, values, strict=True):
        scaled = np.where(np.isfinite(own), own, np.nan) * UNITS[units[channel.label]]
        excess[channel.rows] += _SIGNS[terms[channel.label]] * scaled
        load[channel.rows] += scaled * (terms[channel.label] == "load")
    off, total = np.nansum(abs(excess)), np.nansum(abs(load))
    if off > _BALANCE_TOLERANCE * total > 0:
        source.warn(
            f"{file.path.name}: {', '.join(map(repr, terms))} miss their energy balance by "
            f"{off / total:.0%} of the load. Unless a battery explains that, see "
            f"{source.key}.columns."
        )
