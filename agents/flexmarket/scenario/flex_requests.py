"""A buyer's needs, read from UFTP FlexRequest files."""

import datetime as dt
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flexmarket.errors import InputError
from flexmarket.extras import require
from flexmarket.market.needs import Stated
from flexmarket.readers.horizon import Calendar, midnight, zone_named
from flexmarket.readers.text import read_text
from flexmarket.scenario.validation import located


@dataclass(frozen=True)
class _RequestedIsps:
    """Consecutive ISPs with one requested power. Times are Unix times."""

    first: int
    start_s: float
    end_s: float
    watts: int


@dataclass(frozen=True)
class _RequestFile:
    """A valid FlexRequest. Those with the same sender, congestion point and day are revisions."""

    path: Path
    sender: str | None
    congestion_point: str
    day: dt.date
    revision: int
    message_id: str | None
    requested: tuple[_RequestedIsps, ...]

    @property
    def subject(self) -> tuple[object, ...]:
        return self.sender, self.congestion_point, self.day


def read_flex_requests(paths: Sequence[Path], horizon: Calendar, doubts: list[str]) -> list[Stated]:
    """Read FlexRequests, and return a need for each that no later revision replaces.

    A message that is given twice counts once. Files that share a MessageID but differ in their ISPs
    add up, and a warning is appended to `doubts`. Raises InputError if a file is no valid request,
    or if one that counts asks for a time outside the horizon.
    """
    requests = [_read(path) for path in paths]
    latest = {each.subject: each.revision for each in sorted(requests, key=lambda r: r.revision)}
    messages: dict[object, _RequestFile] = {}
    for request in requests:
        if request.revision == latest[request.subject]:
            first = messages.setdefault((request.subject, request.message_id or request), request)
            if first.requested != request.requested:
                messages.setdefault((request.subject, request.requested), request)
                doubts.append(
                    f"{request.path}: has the MessageID and Revision of {first.path}, but other "
                    "ISPs, so the two add up. To replace that request, raise the Revision."
                )
    return [_need(request, horizon) for request in messages.values()]


def _read(path: Path) -> _RequestFile:
    require("shapeshifter_uftp", "uftp")
    text, _ = read_text(path)
    with located(f"{path}: ", InputError):
        message = _parsed(text)
        requested = tuple(_requested_isps(message))
        if not requested:
            raise ValueError("no ISP is Requested")
        subject = message.sender_domain, message.congestion_point, message.period.to_date()
    return _RequestFile(path, *subject, message.revision, message.message_id, requested)


def _requested_isps(message: Any) -> Iterator[_RequestedIsps]:
    """Yield the requested ISPs, and check that they lie in the day and that none overlap."""
    day, zone = message.period.to_date(), zone_named(message.time_zone)
    day_start_s = midnight(day, zone).timestamp()
    length_s = _isp_length_s(message.isp_duration)
    count = int(midnight(day + dt.timedelta(days=1), zone).timestamp() - day_start_s) // length_s
    last = 0
    for isp in sorted(filter(_is_requested, message.isps), key=lambda isp: isp.start):
        if isp.start < 1 or isp.duration < 1:
            raise ValueError(f"ISP {isp.start} needs a Start and a Duration of 1 or more")
        if isp.start <= last:
            raise ValueError(f"ISP {isp.start} is given twice: two ISP elements overlap")
        last = isp.start + isp.duration - 1
        if last > count:
            raise ValueError(
                f"ISP {max(isp.start, count + 1)} is past the end of {day}, which has {count} ISPs"
            )
        if watts := _requested_w(isp):
            start_s = day_start_s + (isp.start - 1) * length_s
            yield _RequestedIsps(isp.start, start_s, day_start_s + last * length_s, watts)


def _isp_length_s(duration: Any) -> int:
    length_s = 3600 * (duration.hours or 0) + 60 * (duration.minutes or 0)
    others = (duration.years, duration.months, duration.days, duration.seconds, duration.negative)
    if length_s <= 0 or any(others):
        raise ValueError(f"ISP-Duration should be like PT15M, not {duration}")
    return int(length_s)


def _need(request: _RequestFile, horizon: Calendar) -> Stated:
    """Spread each requested ISP over the periods that it overlaps."""
    stamps = horizon.timestamps()
    edges_s = stamps[0].timestamp() + horizon.period.seconds * np.arange(len(stamps) + 1)
    flex_kwh = np.zeros(len(stamps))
    with located(f"{request.path}: ", InputError):
        for isps in request.requested:
            if isps.start_s < edges_s[0] or isps.end_s > edges_s[-1]:
                raise ValueError(f"ISP {isps.first} of {request.day} is outside the horizon")
            flex_kwh -= isps.watts / 1000 * np.diff(edges_s.clip(isps.start_s, isps.end_s)) / 3600
    return Stated(flex_kwh)


def _parsed(text: str) -> Any:
    from shapeshifter_uftp.transport import parser
    from shapeshifter_uftp.uftp import FlexRequest

    if "<!DOCTYPE" in text or "<FlexRequest" not in text.replace("<FlexRequestResponse", ""):
        raise ValueError("is no UFTP FlexRequest")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # a value of the wrong type is only a warning
            return parser.from_string(text, FlexRequest)
    except (ValueError, TypeError, SyntaxError, Warning) as error:
        raise ValueError(f"is no valid UFTP FlexRequest: {' '.join(str(error).split())}") from None


def _is_requested(isp: Any) -> bool:
    return isp.disposition is not None and isp.disposition.value == "Requested"


def _requested_w(isp: Any) -> int:
    """Return the ISP's power bound that is nearest to zero or, if that is zero, the other."""
    if isp.min_power > isp.max_power:
        raise ValueError(f"ISP {isp.start} has a MinPower above its MaxPower")
    if isp.min_power < 0 < isp.max_power:
        raise ValueError(f"ISP {isp.start} is requested, but its powers have no direction")
    least, most = sorted((isp.min_power, isp.max_power), key=abs)
    return int(least or most)
