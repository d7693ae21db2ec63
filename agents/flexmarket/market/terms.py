"""The terms on which buyers and the aggregator trade."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from flexmarket.base import NAME_LENGTH, Settings
from flexmarket.market.needs import Need
from flexmarket.protocol.buyer_messages import Light

if TYPE_CHECKING:
    from flexmarket.grid.flow import Grid


class MarketRules(Settings):
    """The `[market]` table."""

    margin: float = Field(0.2, ge=0)
    """The aggregator's margin, as a share of the flexibility cost."""
    shortfall_penalty_eur_kwh2: float | None = Field(None, gt=0)
    """P: what the squared shortfall costs when a request cannot be met in full. If left out, the
    shortfall comes first and cost second."""
    household_share: float = Field(0.0, ge=0, le=1)
    """The share of the aggregator's profit that households get on top of their costs."""
    lost_service_eur: float | None = Field(None, gt=0)
    """What a household is refunded for each kWh of charging or hot water, and each kelvin-hour of
    comfort, that it goes without because of the market. If left out, twice its highest price."""


class BuyerTerms(Settings):
    """Who a buyer is and what it will pay."""

    name: str = Field(min_length=1, max_length=NAME_LENGTH)
    """Unique among the buyers."""
    role: Literal["dso", "brp"] = "dso"
    """Distribution system operator or balance responsible party."""
    light: Light | None = None
    """A DSO's traffic light; amber if left out. A BRP has none."""
    max_price_eur_kwh: float | None = Field(None, ge=0)
    """An offer with a higher price per kWh is declined."""
    budget_eur: float | None = Field(None, ge=0)
    """The most that the buyer spends; it orders the part of an offer that this pays for."""
    accept_share: float = Field(1.0, ge=0, le=1)
    """The share of an offer that the buyer orders at most."""
    penalty_eur_kwh: float | None = Field(None, ge=0)
    """What the aggregator pays for each kWh that it falls short; the order's price if left out."""
    rebound_guard: bool = False
    """Keep the load outside the requested periods within the range of the target profile."""
    margin_percent: float = Field(0.0, ge=0, lt=100)
    """A DSO's reserve for forecast error: percentage points of its grid's loading, or per cent of
    its capacity. The DSO buys relief down to the limit minus this."""
    margin_pu: float = Field(0.0, ge=0, lt=1)
    """The same at both ends of its grid's voltage band."""
    policy: str | None = None
    """Your own answer to an offer, as `file.py:function`, in place of limit, budget and share."""

    @model_validator(mode="after")
    def _only_a_dso_has_a_light(self) -> Self:
        if self.role != "dso" and self.light is not None:
            raise ValueError("light: only a DSO has a traffic light")
        return self

    @property
    def shown_light(self) -> Light:
        """The light that the buyer sends: as set, else amber for a DSO and green for a BRP."""
        return self.light or ("amber" if self.role == "dso" else "green")


@dataclass(frozen=True)
class Buyer:
    """A buyer as it knows itself: its terms, its customers, and the needs whose sum it requests."""

    terms: BuyerTerms
    sites: frozenset[str]
    needs: tuple[Need, ...]
    #: The grid whose congestion a DSO wants relieved. Such a DSO has no other needs.
    grid: "Grid | None" = None


@dataclass(frozen=True)
class Contract:
    """A buyer as the market knows it: its role, and the sites that are its customers."""

    role: str
    sites: frozenset[str]
    #: Whether the buyer operates a grid, and is therefore sent each customer's own net load.
    has_grid: bool = False
