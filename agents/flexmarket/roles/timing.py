"""The timeouts, quorum and resend settings of the aggregator's message exchanges."""

from typing import Self

from pydantic import Field

from flexmarket.base import Settings


class Timing(Settings):
    """The scenario's `[timing]` table: timeouts, the quorum of a round, and flow control."""

    quorum: float = Field(0.8, gt=0, le=1)
    """The share of the sites asked that must reply before a round can end."""
    grace_s: float = Field(2.0, ge=0)
    """Extra wait for other sites after the quorum; at least half the time the quorum took."""
    round_deadline_s: float = Field(120.0, gt=0)
    """Time after a round's last signal is sent at which the round ends without a quorum."""
    max_staleness: int = Field(2, ge=0)
    """The most rounds that a site may lag before the aggregator waits; 0 is synchronous."""
    resend_s: float = Field(1.0, gt=0)
    """Time without any reply after which unanswered messages are sent again."""
    site_timeout_s: float = Field(20.0, gt=0)
    """Time that a site may ignore resent messages before it is excluded until it replies again."""
    join_timeout_s: float = Field(60.0, gt=0)
    """The timeout for a site that has never replied. With outside agents the default is 600."""
    busy_timeout_s: float = Field(900.0, gt=0)
    """Time after a question at which a site's `busy` replies stop postponing its timeout."""
    buyer_timeout_s: float = Field(120.0, gt=0)
    """Time that a buyer has to send its request, and for which an offer is valid. With outside
    agents the default is 600."""
    window: int = Field(400, ge=1)
    """The most unanswered messages in flight. Keep it below the broker's queue limit."""

    def for_outside_agents(self) -> Self:
        """Return a copy in which the join and buyer timeouts default to 600 s.

        Agents in other processes may be started, or operated, by hand.
        """
        unset = {"join_timeout_s", "buyer_timeout_s"} - self.model_fields_set
        return self.model_copy(update=dict.fromkeys(unset, 600.0))
