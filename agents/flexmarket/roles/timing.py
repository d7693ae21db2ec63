"""How long the aggregator waits, and for whom."""

from typing import Self

from pydantic import Field

from flexmarket.base import Settings


class Timing(Settings):
    """The `[timing]` table."""

    quorum: float = Field(0.8, gt=0, le=1)
    """The share of the sites asked whose replies let a round go ahead."""
    grace_s: float = Field(2.0, ge=0)
    """After the quorum, the rest get this long, or half of what the quorum took if that is more."""
    round_deadline_s: float = Field(120.0, gt=0)
    """A round goes ahead without a quorum this long after its last signal went out."""
    max_staleness: int = Field(2, ge=0)
    """A site may be this many rounds behind; then the rounds wait for it. 0 is synchronous."""
    resend_s: float = Field(1.0, gt=0)
    """Open questions are sent again when no answer has come for this long."""
    site_timeout_s: float = Field(20.0, gt=0)
    """A site that ignores repeated questions for this long is set aside until it speaks again."""
    join_timeout_s: float = Field(60.0, gt=0)
    """The same, for a site that has not spoken at all. With outside agents the default is 600."""
    busy_timeout_s: float = Field(900.0, gt=0)
    """A site that is still only `busy` this long after a question counts as ignoring it."""
    buyer_timeout_s: float = Field(120.0, gt=0)
    """How long a buyer has to make its request, and how long an offer stands. With outside
    agents the default is 600."""
    window: int = Field(400, ge=1)
    """The most questions sent ahead of their answers. Keep it below the broker's queue limit."""

    def for_outside_agents(self) -> Self:
        """A copy with 600 s for outside agents to join and to order, unless those are set."""
        unset = {"join_timeout_s", "buyer_timeout_s"} - self.model_fields_set
        return self.model_copy(update=dict.fromkeys(unset, 600.0))
