"""How long the aggregator waits, and for whom."""

from pydantic import Field

from flexmarket.base import Settings


class Timing(Settings):
    """The `[timing]` table."""

    quorum: float = Field(0.8, gt=0, le=1)
    """The share of sites whose replies let a round go ahead."""
