"""Read each site's load and PV from files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flexmarket.base import NAME_LENGTH, Array
from flexmarket.errors import InputError
from flexmarket.readers.channels import Channel, SeriesFile, series_file
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.gather import ChannelSpec, Resampler
from flexmarket.readers.intervals import Axis
from flexmarket.readers.limits import check_size
from flexmarket.readers.profile_settings import ProfileSettings
from flexmarket.readers.quantities import UNITS, check_balance, quantities_of, unit_in
from flexmarket.readers.settings import Source
from flexmarket.readers.sheet import read_sheet
from flexmarket.readers.table import words
from flexmarket.readers.text import doubts, files_named

_Source = Source[ProfileSettings]


@dataclass(frozen=True)
class Profiles:
    """Energy with one row for each site and one column for each period."""

    names: tuple[str, ...]
    load_kwh: Array
    pv_kwh: Array
    hot_water_kwh: Mapping[str, Array] = field(default_factory=dict)
    """Of the sites for which it was read."""


_USUAL_UNITS = {"Pecan Street": "kW", "Ausgrid": "kWh"}
#: A load or PV no further below zero than this is a meter's noise, or an inverter on standby.
_NOISE_KW = 0.1


def read_profiles(source: _Source, hot_water: bool = False) -> Profiles:
    """Read each site's load, PV and, if asked, hot water. Sites keep the files' order."""
    settings, key, hours = source.settings, source.key, source.horizon.period_hours
    resampler, homes = Resampler(source), dict[str | None, Path]()
    loads = files_named(settings.file, source.folder)
    panels = files_named(settings.pv_file, source.folder)
    with all_at_once() as findings:
        for path, usual in [*((p, "load") for p in loads), *((p, "pv") for p in panels)]:
            with findings.collecting():
                file = series_file(read_sheet(path, source), source)
                name = loads[0].stem if len(loads) == len(panels) == 1 else path.stem
                if specs := _specs(file, source, usual, name, hot_water):
                    resampler.add(file, specs)
                    homes.update({m.site: path for m in specs.values() if m.site not in homes})
        with findings.collecting():
            rates, axis = resampler.rates(), resampler.axis
        for name in sorted(set(settings.only or ()) - set(homes)) if not findings.problems else ():
            findings.problems.append(f"{loads[0]}: has no site {name!r} of {key}.only")
    check_size(loads[0], len(rates), len(axis.starts_s))
    if not rates:
        raise InputError(f"{loads[0]}: {key}.only leaves no site")
    with all_at_once() as findings:
        powers_kw, water_kwh = [], {}
        for site, quantities in rates.items():
            with findings.collecting():
                if quantities.keys() <= {"pv", "hot_water"} and settings.columns.load != ():
                    has = "PV" if "pv" in quantities else "hot water"
                    raise InputError(
                        f"{homes[site]}: site {site!r} has {has} but no load; if that is so, set "
                        f"{key}.columns.load = []"
                    )
                powers_kw.append(_load_and_pv_kw(homes[site], str(site), quantities, axis, source))
                if (water_kw := quantities.get("hot_water")) is not None:
                    water_kwh[str(site)] = (water_kw.clip(min=0) * hours).round(12)
    load_kwh, pv_kwh = (np.stack(powers_kw, axis=1) * hours).round(12) + 0.0
    return Profiles(tuple(map(str, rates)), load_kwh, pv_kwh, water_kwh)


def _specs(
    file: SeriesFile, source: _Source, usual: str, name: str, hot_water: bool
) -> dict[Channel, ChannelSpec]:
    settings = source.settings
    kinds, only = quantities_of(file, source, usual), settings.only and set(settings.only)
    found = {kind.quantity for kind in kinds.values()}
    unneeded = {"net", "bought", "sold"} if {"load", "pv"} <= found else set()
    check_balance(file, kinds, source)
    unneeded |= set() if hot_water else {"hot_water"}
    needed = [label for label, kind in kinds.items() if kind.quantity not in unneeded]
    sites = {words(kind.site or "") for kind in kinds.values()}
    units = {label: _unit(file, label, source, sites) for label in needed}
    specs, counts_up = {}, settings.cumulative
    if counts_up is None and file.vendor == "Home Assistant":
        counts_up = True
    for channel in file.channels:
        if (unit := units.get(channel.label)) is None:
            continue
        quantity, site = kinds[channel.label]
        if _is_absent(file, channel, quantity):
            continue
        site, is_energy = channel.site or site or name, unit.endswith("h")
        if only is None or site in only:
            specs[channel] = ChannelSpec(
                site, quantity, unit, UNITS[unit], is_energy, is_energy and counts_up
            )
    _check_names(file, {str(spec.site) for spec in specs.values()}, source)
    return specs


def _unit(file: SeriesFile, label: str, source: _Source, sites: set[str]) -> str:
    """Return a column's unit. `sites` are the site names in the headings, which are no units."""
    stated, key = unit_in(label), source.key
    other = re.search(r"\b(k?va|k?var|k?vah|k?varh|[mg]j|gwh?|m3)$", words(label))
    if not stated and other and not {other[0]} < sites:
        raise file.error(
            f"{label!r} is in {other[0]}, not in one of {', '.join(UNITS)}; "
            f"name another column in {key}.columns"
        )
    if not stated and (column := file.table.find(["unit", "units", "uom", "einheit", "unite"])):
        rows = np.concatenate([each.rows for each in file.channels if each.label == label])
        units = {unit_in(column.texts[code]) for code in np.unique(column.codes[rows])} - {None}
        if len(units) > 1:
            raise file.error(
                f"the unit of {label!r} changes from row to row; take the rows of "
                f"one with {key}.rows"
            )
        stated = next(iter(units), None)
    if unit := source.agreed_unit(file.path, label, stated) or _USUAL_UNITS.get(file.vendor):
        return unit
    raise file.error(f"{label!r} states no unit; set {key}.unit to one of {', '.join(UNITS)}")


def _is_absent(file: SeriesFile, channel: Channel, quantity: str) -> bool:
    """A column is left empty for homes without hot water and, by Pecan Street, without panels."""
    if quantity != "hot_water" and (file.vendor != "Pecan Street" or quantity != "pv"):
        return False
    column = channel.column
    return not any(column.texts[code] for code in np.unique(column.codes[channel.rows]))


def _check_names(file: SeriesFile, names: set[str], source: _Source) -> None:
    for name in sorted(names):
        if len(name) > NAME_LENGTH:
            raise file.error(f"the name {name[:30]!r}... is longer than {NAME_LENGTH} characters")
    encoding, advice = file.table.sheet.encoding, f"set {source.key}.encoding"
    source.findings.warnings += doubts(file.path, encoding, sorted(names), advice)


def _load_and_pv_kw(
    path: Path, site: str, kw: dict[str, Array], axis: Axis, source: _Source
) -> Array:
    """Derive load and PV, keeping the net load. With only a meter, its feed-in counts as PV."""
    nothing = np.zeros(len(axis.starts_s))
    for quantity in kw.keys() - {"net", "charge", "discharge"}:
        if kw[quantity].min() < -_NOISE_KW:
            time = axis.format_time(axis.starts_s[kw[quantity].argmin()])
            hint = f"; if it is the net load, name it in {source.key}.columns.net"
            advice = hint if quantity == "load" else ""
            raise InputError(
                f"{path}: the {quantity.replace('_', ' ')} of site {site!r} is negative at "
                f"{time}{advice}"
            )
    pv_kw = kw.get("pv", nothing)
    is_one_way = {"bought", "pv"} <= kw.keys() and not kw.keys() & {"load", "net", "sold"}
    if is_one_way and source.settings.columns.sold is None:
        doubt = (
            f"{path}: has PV and import but no export; name the export in "
            f"{source.key}.columns.sold, or set that to [] if nothing is fed in"
        )
        if ((pv_kw > _NOISE_KW) & (kw["bought"] <= 0)).any():  # a surplus has gone somewhere
            raise InputError(doubt)
        if f"{doubt}." not in source.findings.warnings:
            source.warn(f"{doubt}.")
    if "load" in kw:
        load_kw = kw["load"] - (nothing if "pv" in kw else kw.get("sold", nothing))
    elif not kw.keys() & {"net", "bought", "sold"}:
        load_kw = nothing
    else:
        load_kw = pv_kw + kw.get("net", kw.get("bought", nothing) - kw.get("sold", nothing))
        load_kw = load_kw + kw.get("discharge", nothing) - kw.get("charge", nothing)
    load_kw, pv_kw = load_kw - np.minimum(pv_kw, 0), np.maximum(pv_kw, 0)
    return np.array([np.maximum(load_kw, 0), pv_kw - np.minimum(load_kw, 0)])
