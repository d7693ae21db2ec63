"""The `[algorithm]` table."""

from pydantic import Field

from flexmarket.base import Settings


class AlgorithmSettings(Settings):
    """How the aggregator steers the sites, and when it stops."""

    name: str = "admm"
    """The algorithm that writes the signals."""
    gap: float = Field(0.008, ge=0, lt=1)
    """Stop once the flexibility cost is proven to be within this share of the optimum."""
    gap_eur: float = Field(1e-5, ge=0)
    """Stop, too, once it is proven to be within this amount of the optimum."""
    max_rounds: int = Field(30, ge=1)
    """The most signals sent for one offer or order."""
