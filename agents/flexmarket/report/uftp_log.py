"""What the UFTP export takes from the message log: a trade's baseline and the buyer's limits."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.market.band import Band
from flexmarket.market.series import weighted_kwh
from flexmarket.protocol import codec
from flexmarket.protocol.buyer_messages import BaselineReply, CongestionPoint, RequestMessage
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import Address
from flexmarket.results import storage
from flexmarket.results.tables import ResultTables


class LoggedRequest:
    """A buyer's messages up to one trade, for all its customers or for one congestion point.

    Series are keyed by the Unix time of each period.
    """

    def __init__(
        self, result: ResultTables, trade: Mapping[str, Any], point_key: tuple[str, ...] | None
    ) -> None:
        self.buyer = Address("buyer", trade["buyer"])
        self._period_s: float = 3600 * result.summary["period_hours"]
        self._baselines: list[Any] = []
        self._request: RequestMessage | None = None
        self._point: CongestionPoint | None = None
        for entry in result.log:
            if entry.topic.endswith(f"/aggregator/{self.buyer}/baseline"):
                start = pd.Timestamp(entry.content()["horizon"]["start"])
                if start > pd.Timestamp(trade["requested_at"]):
                    break
                self._baselines.append(entry.content())
            elif f"/{self.buyer}/aggregator/" in entry.topic:
                with suppress(ProtocolError):
                    self._keep(
                        codec.decode(entry.topic.rpartition("/")[2], entry.payload), point_key
                    )
        if point_key and self._point is None:
            raise InputError(f"{storage.MESSAGES} lacks the congestion point {point_key[0]!r}")

    def _keep(self, message: object, point_key: tuple[str, ...] | None) -> None:
        if isinstance(message, RequestMessage):
            self._request = message
        if isinstance(message, BaselineReply):
            self._point = next((p for p in message.points if p.key == point_key), self._point)

    def baseline_kwh(self) -> dict[float, float]:
        """The newest baseline that the buyer had of each period. A point's is weighted."""
        known: dict[float, float] = {}
        for baseline in self._baselines:
            known |= self._by_time(baseline, self._net_kwh(baseline))
        return known

    def room_kwh(self) -> dict[float, tuple[float, float]]:
        """How far the buyer's limits let the load fall and rise from the baseline.

        A side without a limit is infinite. Where the baseline is past a limit, that side is 0.
        """
        baseline = self._baselines[-1]
        net_kwh = self._net_kwh(baseline)
        down_kwh, up_kwh = np.full(len(net_kwh), -np.inf), np.full(len(net_kwh), np.inf)
        for band in self._bands(net_kwh):
            if len(band.min_kwh) == len(band.max_kwh) == len(net_kwh):  # else it was rejected
                down_kwh = np.fmax(down_kwh, band.min_kwh - net_kwh)
                up_kwh = np.fmin(up_kwh, band.max_kwh - net_kwh)
        return self._by_time(baseline, zip(down_kwh.clip(max=0), up_kwh.clip(min=0), strict=True))

    def _bands(self, net_kwh: Array) -> list[Band]:
        if self._point:
            return [Band.of_point(self._point)]
        if (request := self._request) is None or len(request.flex_kwh) != len(net_kwh):
            return []
        bands = [Band.stated_in(request, len(net_kwh))]
        if request.rebound_guard:
            bands.append(Band.rebound_guard(net_kwh, np.array(request.flex_kwh)))
        return bands

    def _net_kwh(self, baseline: Mapping[str, Any]) -> Array:
        if self._point is None:
            return np.array(baseline["net_kwh"], float)
        by_site = {site: np.array(kwh) for site, kwh in baseline["by_site"].items()}
        return weighted_kwh(by_site, self._point.weights, len(baseline["net_kwh"]))

    def _by_time(self, baseline: Mapping[str, Any], values: Iterable[Any]) -> dict[float, Any]:
        start_s = pd.Timestamp(baseline["horizon"]["start"]).timestamp()
        return {start_s + period * self._period_s: value for period, value in enumerate(values)}
