"""The `[[buyers]]` table: a buyer's terms, customers and needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from flexmarket.grid.flow import Grid
from flexmarket.market.needs import Need
from flexmarket.market.rolling import Rolling
from flexmarket.market.terms import BuyerTerms
from flexmarket.readers.settings import LoadContext
from flexmarket.scenario.flex_requests import read_flex_requests
from flexmarket.scenario.needs import CapacityTable, PositionTable, RequestTable
from flexmarket.scenario.portfolio import Groups
from flexmarket.scenario.validation import located

_ONLY_FOR = {"zone": "dso", "capacity": "dso", "portfolio": "brp", "position": "brp"}


class BuyerTable(BuyerTerms):
    """A `[[buyers]]` table. What does not fit the scenario raises ValueError, with its key."""

    zone: str | None = Field(None, min_length=1)
    """A DSO's customers are the sites of this zone; all sites if left out."""
    portfolio: str | None = Field(None, min_length=1)
    """A BRP's customers are the sites with this BRP. If left out: those with the buyer's own
    name, or all sites if none has a BRP."""
    requests: tuple[RequestTable, ...] = ()
    """The windows in which the buyer wants flexibility. They add up to one request."""
    flex_requests: tuple[str, ...] = ()
    """Files that each hold a UFTP FlexRequest. They add to the windows. A later revision
    replaces an earlier one."""
    capacity: CapacityTable | None = None
    """A DSO asks for its zone's overload."""
    position: PositionTable | None = None
    """A BRP asks for its imbalance."""

    @model_validator(mode="after")
    def _settings_suit_the_role(self) -> Self:
        for key, role in _ONLY_FOR.items():
            if getattr(self, key) is not None and self.role != role:
                raise ValueError(f'{key}: only a buyer with role = "{role}" has a {key}')
        return self

    @property
    def has_need(self) -> bool:
        """Whether the table states what the buyer wants."""
        return bool(self.requests or self.flex_requests or self.capacity or self.position)

    def terms(self) -> BuyerTerms:
        """Return the buyer's terms, with a BRP's price limit capped at its imbalance price."""
        imbalance_eur_kwh = self.position.imbalance_eur_kwh if self.position else None
        limits = (self.max_price_eur_kwh, imbalance_eur_kwh)
        limit = min((each for each in limits if each is not None), default=None)
        stated = self.model_dump(include=set(BuyerTerms.model_fields))
        return BuyerTerms(**stated | {"max_price_eur_kwh": limit})

    def check_margins(self, grid: Grid) -> None:
        """Raise ValueError if the margins leave nothing of the limits of the buyer's `grid`."""
        least_percent = grid.limits("max_loading_percent").min(initial=math.inf)
        if self.margin_percent >= least_percent:
            limit = f"the grid's loading limit, which is {least_percent:g} %"
            raise ValueError(f"margin_percent: should be below {limit}")
        widths_pu = grid.limits("max_voltage_pu") - grid.limits("min_voltage_pu")
        half_pu = round(widths_pu[grid.is_watched].min(initial=math.inf) / 2, 9)
        if self.margin_pu and self.margin_pu >= half_pu:
            limit = f"half of the grid's voltage band, which is {half_pu:g} pu"
            raise ValueError(f"margin_pu: should be below {limit}")

    def customers(self, sites: Sequence[str], zones: Groups, brps: Groups) -> frozenset[str]:
        if self.zone is not None:
            with located("zone: "):
                return zones.members(self.zone)
        if self.portfolio is not None:
            with located("portfolio: "):
                return brps.members(self.portfolio)
        if self.role == "brp" and brps.of_site:
            with located("portfolio: is the buyer's name if left out, and "):
                return brps.members(self.name)
        return frozenset(sites)

    def needs(self, context: LoadContext, rolling: Rolling) -> Iterator[Need]:
        """Yield the buyer's needs. Doubts about its files become warnings."""
        horizon, folder = context.horizon, context.path.parent
        for index, request in enumerate(self.requests):
            with located(f"requests.{index}: "):
                yield from request.on(horizon, rolling)
        paths = [folder / name for name in self.flex_requests]
        yield from read_flex_requests(paths, horizon, context.findings.warnings)
        if self.capacity is not None:
            with located("capacity: "):
                yield replace(self.capacity.on(horizon), margin_share=self.margin_percent / 100)
        if self.position is not None:
            with located("position: "):
                yield self.position.on(horizon)
