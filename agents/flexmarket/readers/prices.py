"""Prices from files."""

import re
from typing import Literal, NamedTuple

from pydantic import Field

from flexmarket.base import Array, Settings
from flexmarket.readers.channels import SeriesFile, series_file
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.gather import ChannelSpec, Resampler
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import read_sheet
from flexmarket.readers.table import words
from flexmarket.readers.text import files_named

_UNITS = {"EUR/kWh": 1.0, "ct/kWh": 1e-2, "EUR/MWh": 1e-3}
_NAMES = {
    "buy": r"buy|buying|import|purchase|retail",
    "sell": r"sell|selling|export|feed in",
    "spot": r"day ahead|spot|spain",
}
_CENTS = r"c|ct|cts|cents?|eurocents?|snt|senti|centimes?|centimos?"
_EURO = r"eur|euros?"
_OTHERS = (
    r"usd|gbp|aud|nzd|cad|chf|sek|nok|dkk|isk|pln|czk|huf|ron|bgn|rsd|uah|jpy|cny|inr|brl|zar"
    r"|zł|zl|kr|kc|ft|lei|fr|dollars?|pounds?"
)
_OTHER_CENTS = r"p|pence|ore|øre|gr|rp|rappen"
_NO_MONEY = r"pri[cjxs]\w*|pre[cis]\w*|cost|rate|tariff?|buy|sell|spot|import|export|ahead|value|e"
#: Words that say what a price includes, and may stand where a currency would.
_QUALIFIERS = r"vat|iva|tva|btw|mwst|ttc|tax|taxes|net|netto|gross|brutto|total|energy|electricity"


class PriceColumns(Settings):
    """The `[prices.columns]` table, for headings that are not recognised."""

    time: str | None = None
    """The column of times."""
    buy: str | None = None
    """The column of the price at which homes buy."""
    sell: str | None = None
    """That of the price at which they sell."""
    spot: str | None = None
    """That of one price for both. In OMIE's files it is `Spain`, or `Portugal`."""


class PriceSettings(SeriesSettings):
    unit: Literal["EUR/kWh", "ct/kWh", "EUR/MWh"] | None = None
    """The unit of columns whose heading states none."""
    exchange_rate: float | None = Field(None, gt=0)
    """For a file in another currency: the euros that one unit of it is worth, such as 0.23 for
    PLN. `unit` then stands for that currency and its hundredth."""
    columns: PriceColumns = Field(default_factory=PriceColumns)


_Source = Source[PriceSettings]


class _Money(NamedTuple):
    """What a heading says of its money."""

    #: The name of a currency other than the euro.
    foreign: str | None
    is_cents: bool
    is_euro: bool
    #: False if something else stands where the currency should.
    is_understood: bool


def _money_in(heading: str) -> _Money:
    """Read the currency of a heading such as `price (zł/MWh)`."""
    name = words(heading)
    per = re.search(r"([^\W\d_]+)\.? ?(/|per ) ?[km]wh", heading, re.IGNORECASE)
    token = per[1] if per else ""
    is_known = (
        re.fullmatch(f"{_CENTS}|{_EURO}|{_NO_MONEY}|{_QUALIFIERS}|", words(token)) is not None
    )
    small = re.search(rf"\b({_OTHER_CENTS})( per)? [km]wh\b", name)
    is_euro = re.search(rf"\b({_EURO})\b", name) is not None
    named = None if is_euro else re.search(rf"\b({_OTHERS})\b(?<!\bfr)", name)
    sign = re.search(r"[£$¢¥₹₺₽₴]", heading)
    is_code = re.fullmatch(_OTHERS, words(token)) or re.fullmatch("[A-Z]{3}", token)
    found = sign or small or named
    foreign = token if is_code and not is_known else found[found.re.groups > 0] if found else None
    is_cents = bool(small or "¢" in heading or re.search(rf"\b({_CENTS})\b", name))
    return _Money(foreign, is_cents, is_euro and not foreign, is_known or is_euro or bool(foreign))


def read_prices(source: _Source) -> dict[str, Array]:
    """Read whichever of the `buy`, `sell` and `spot` prices the files hold, in EUR/kWh."""
    resampler = Resampler(source)
    with all_at_once() as findings:
        for path in files_named(source.settings.file, source.folder):
            with findings.collecting():
                file = series_file(read_sheet(path, source), source)
                if len({channel.site for channel in file.channels}) > 1:
                    raise file.error("holds prices by site; give each tariff its own file")
                labels = _labels(file, source)
                specs = {label: _spec(file, label, q, source) for q, label in labels.items()}
                resampler.add(file, {c: specs[c.label] for c in file.channels if c.label in specs})
    return {name: eur_kwh.round(12) for name, eur_kwh in resampler.rates()[None].items()}


def _labels(file: SeriesFile, source: _Source) -> dict[str, str]:
    stated = source.settings.columns.model_dump(exclude={"time"}, exclude_none=True)
    labels, found = [channel.label for channel in file.channels], dict[str, str]()
    for quantity, names in _NAMES.items():
        wanted = re.escape(words(stated[quantity])) if quantity in stated else names
        same = [label for label in labels if re.search(rf"\b({wanted})\b", words(label))]
        same = [label for label in same if words(label) == words(stated.get(quantity, ""))] or same
        if len(same) > 1:
            raise file.error(
                f"both {same[0]!r} and {same[1]!r} may be the {quantity} price; "
                f"set {source.key}.columns.{quantity}"
            )
        if quantity in stated and not same:
            same = [file.label(stated[quantity])]
        if same and (quantity in stated or same[0] not in found.values()):
            found[quantity] = same[0]
    numeric = [label for label in file.numeric_labels() or labels if label]
    rest = [label for label in numeric if re.search("pri[cjx]|pre[ci]|wh", words(label))] or numeric
    rest = [label for label in rest if label not in found.values()]
    if found.keys() & {"buy", "spot"}:
        return found
    if len(rest) != 1:
        raise source.which_column(file.path, rest or labels, "price", "spot")
    return found | {"buy" if found else "spot": rest[0]}


def _spec(file: SeriesFile, label: str, quantity: str, source: _Source) -> ChannelSpec:
    name, unit, key = words(label), source.settings.unit, source.key
    money, rate = _money_in(label), source.settings.exchange_rate
    foreign, column = money.foreign, file.table.find(["currency", "unit", "wahrung", "devise"])
    if column and not foreign and not money.is_euro:
        foreign = next(filter(None, (_money_in(text).foreign for text in column.texts)), None)
    if foreign and rate is None:
        raise file.error(
            f"{label!r} is in {foreign}, but the scenario is in EUR; set "
            f"{key}.exchange_rate to the euros that one whole unit of that currency is worth"
        )
    if money.is_euro and rate is not None:
        raise file.error(f"{label!r} is in EUR; remove {key}.exchange_rate")
    stated = None
    if money.is_understood and "kwh" in name:
        stated = "ct/kWh" if money.is_cents else "EUR/kWh"
    elif money.is_understood and "mwh" in name and not money.is_cents:
        stated = "EUR/MWh"
    # A heading that only says "per kWh" leaves it to the setting whether it is in euros or cents.
    if money.is_euro or money.is_cents or foreign or "mwh" in name or unit == "EUR/MWh":
        source.agreed_unit(file.path, label, stated)
    if (known := unit or stated) is None:
        raise file.error(
            f"{label!r} states no known unit; set {key}.unit to one of "
            f"{', '.join(_UNITS)}, and {key}.exchange_rate if the currency is not the euro"
        )
    shown = f"{known} at an exchange rate of {rate:g}" if rate else known
    return ChannelSpec(None, quantity, shown, _UNITS[known] * (rate or 1))
