"""The load and PV of a portfolio, wherever they come from."""

from dataclasses import dataclass

from flexmarket.base import Array


@dataclass(frozen=True)
class Profiles:
    """Energy with one row for each site and one column for each period."""

    names: tuple[str, ...]
    load_kwh: Array
    pv_kwh: Array
