"""What every part shares: the array type, the base of all settings, and times of day."""

import math
import os
import re
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

Array: TypeAlias = NDArray[np.float64]

#: Whether a field's docstring becomes its description. Only the generated references need that,
#: and it parses the source of every class, so the command turns it off for all its processes.
DESCRIBES_FIELDS = not os.environ.get("FLEXMARKET_SKIP_FIELD_DOCS")

#: The most characters in the name of a site or a buyer.
NAME_LENGTH = 200


def within(flex_kwh: Array, limit_kwh: Array) -> Array:
    """Clip `flex_kwh` in each period to lie between zero and `limit_kwh`."""
    return np.clip(flex_kwh, np.minimum(limit_kwh, 0), np.maximum(limit_kwh, 0))


class Settings(BaseModel):
    """A table of a scenario file. The docstring under each field is its documentation."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=DESCRIBES_FIELDS,
        defer_build=True,
    )


DAY_HOURS = 24
DAY_MINUTES = DAY_HOURS * 60
_CLOCK = re.compile(r"(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)(:00)?")


def minutes(clock: str) -> int:
    """The minutes since midnight that a wall clock shows."""
    hours, rest = clock.split(":")[:2]
    return 60 * int(hours) + int(rest)


def _is_clock_time(clock: str) -> str:
    if not _CLOCK.fullmatch(clock):
        raise ValueError(f'should be a time from "00:00" to "24:00", not {clock!r}')
    return clock


Clock: TypeAlias = Annotated[str, AfterValidator(_is_clock_time)]


def _is_numbers(value: object) -> object:
    """Check for a number or a list of them, with one error in place of one for each form."""
    values = tuple(value) if isinstance(value, list | tuple) else None
    for each in (value,) if values is None else values:
        if isinstance(each, bool) or not isinstance(each, int | float) or not math.isfinite(each):
            raise ValueError(f"should be a finite number or a list of them, not {each!r}")
    return value if values is None else values


Hourly: TypeAlias = Annotated[float | tuple[float, ...], BeforeValidator(_is_numbers)]
