"""The terms on which buyers and the aggregator trade."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from flexmarket.base import Array, Settings


class MarketRules(Settings):
    """The `[market]` table."""

    margin: float = Field(0.2, ge=0)
    """The aggregator's margin, as a share of the flexibility cost."""
    shortfall_penalty_eur_kwh2: float = Field(1.0, gt=0)
    """P: the weight of the squared shortfall when a request cannot be met in full."""


class BuyerTerms(Settings):
    """Who a buyer is and what it will pay."""

    name: str = Field(min_length=1)
    """Unique among the buyers."""
    role: Literal["dso", "brp"] = "dso"
    """Distribution system operator or balance responsible party."""
    max_price_eur_kwh: float | None = Field(None, ge=0)
    """An offer with a higher price per kWh is declined."""
    budget_eur: float | None = Field(None, ge=0)
    """The most that the buyer spends; it orders the part of an offer that this pays for."""
    accept_share: float = Field(1.0, ge=0, le=1)
    """The share of an offer that the buyer orders at most."""
    rebound_guard: bool = False
    """Keep the load outside the requested periods within the range of the target profile."""


@dataclass(frozen=True)
class Need:
    """Flexibility that a buyer asks for: kWh in each period, up positive and down negative."""

    flex_kwh: Array


@dataclass(frozen=True)
class Buyer:
    """A buyer's terms, with its needs laid on the periods of the horizon."""

    terms: BuyerTerms
    needs: tuple[Need, ...]
