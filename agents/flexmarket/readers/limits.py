"""Size limits on input, past which a run would exhaust the memory."""

from flexmarket.errors import InputError

FILE_BYTES = 256 * 2**20
#: A table of time series with more cells is read only near the horizon.
WHOLE_CELLS = 500_000
#: A table's header is searched for in this many rows from the top.
TITLE_ROWS = 60
SITES = 100_000
SITE_PERIODS = 20_000_000


def check_size(place: object, sites: int, periods: int) -> None:
    if sites > SITES:
        raise InputError(f"{place}: {sites:,} sites are too many; the limit is {SITES:,}")
    if sites * periods > SITE_PERIODS:
        raise InputError(
            f"{place}: {sites:,} sites × {periods:,} periods are too many; the limit is "
            f"{SITE_PERIODS:,} in all"
        )
