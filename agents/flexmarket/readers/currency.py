"""The currency that a price's heading names."""

import re
from typing import NamedTuple

from flexmarket.readers.table import words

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


class Money(NamedTuple):
    """What a heading says of its money."""

    #: The name of a currency other than the euro.
    foreign: str | None
    is_cents: bool
    is_euro: bool
    #: False if something else stands where the currency should.
    is_understood: bool


def money_in(heading: str) -> Money:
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
    return Money(foreign, is_cents, is_euro and not foreign, is_known or is_euro or bool(foreign))
