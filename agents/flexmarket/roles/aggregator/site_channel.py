"""The aggregator's messages to and from all its sites in one session."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial

from flexmarket.base import Array
from flexmarket.coordination.problem.pool import ColumnPool, Round
from flexmarket.protocol import site_messages as wire
from flexmarket.protocol.audit import Commitment, PlanAudit
from flexmarket.protocol.common_messages import Rejection
from flexmarket.protocol.envelope import Message, series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import Address
from flexmarket.roles.conversion import plan_from, signal_message
from flexmarket.roles.disclosure import site_of
from flexmarket.roles.initiator import Condition, Initiator, Script
from flexmarket.roles.outbox import Poll
from flexmarket.site.home import Site
from flexmarket.site.signal import Plan


def _address(site: str) -> Address:
    return Address("hems", site)


class SiteChannel:
    """Collects the sites' baselines, plans and readings, audits them, and sends the dispatch."""

    def __init__(self, initiator: Initiator, conversation: int) -> None:
        self._initiator = initiator
        self.conversation = conversation
        self.pool = ColumnPool({})
        #: For each site, the rounds that have been sent to it since its last reply.
        self._behind: dict[Address, list[int]] = {}
        #: The sites that can answer a signal from their LP relaxation.
        self._estimating: set[str] = set()
        self._revision = 0
        self._acknowledged: dict[str, Plan] = {}
        self._models: dict[str, Site] = {}
        self._refused: set[str] = set()
        self._audits: dict[str, PlanAudit] = {}
        #: For a site whose latest message was no valid answer, what it did instead, in words.
        self._silence_reasons: dict[str, str] = {}
        #: The sites that were set aside at some point, and why.
        self.lost_for: dict[str, str] = {}
        #: The sites whose own plans have refuted one of their bounds, with the evidence.
        self.refuted: dict[str, str] = {}
        #: The sites that sent a message with invalid content, with the reason.
        self.contradicted: dict[str, str] = {}

    @property
    def elapsed_s(self) -> float:
        """The seconds since the aggregator started."""
        return self._initiator.now - self._initiator.started_at

    @property
    def objection(self) -> str:
        """A hint to append to an error when no site answers: a site's rejection, if any."""
        for site, reason in self._initiator.outbox.objections.items():
            return f"; {site.name} rejected it: {reason}"
        return "; do they use the same broker and the same name of the run?"

    def call(self, sites: Sequence[str], call: wire.Call) -> Script[None]:
        """Send `call` to the sites, and start the column pool with their baselines.

        A site that does not answer takes no part in the session.
        """
        self._audits = {site: PlanAudit(call) for site in sites}
        replies = yield from self._initiator.gather({_address(site): call for site in sites})
        plans = {to.name: m for to, m in replies.items() if isinstance(m, wire.PlanMessage)}
        # A baseline's bound is at most zero. The audit refutes one above that beyond rounding.
        self.pool = ColumnPool(
            {site: plan_from(plan) for site, plan in plans.items()},
            {
                site: -math.inf if plan.bound_eur is None else min(plan.bound_eur, 0.0)
                for site, plan in plans.items()
            },
        )
        self._estimating = {site for site, plan in plans.items() if plan.estimates}
        for site in self.refuted.keys() & plans.keys():
            self.pool.drop_bounds(site)
        self._note_lost(site for site in sites if site not in plans)

    def hear(self, sender: Address, message: Message) -> None:
        """Audit a site's message, and add any plan in it to the pool, even for an earlier round."""
        if message.conversation != self.conversation or sender.party != "hems":
            return
        site = sender.name
        if isinstance(message, Rejection):
            self._silence_reasons[site] = f"rejecting the {message.rejected} ({message.reason})"
        elif isinstance(message, wire.Busy):
            self._silence_reasons[site] = "staying busy"
        else:
            self._silence_reasons.pop(site, None)
        for discrepancy in self._audits[site].record(message) if site in self._audits else ():
            self.refuted[site] = discrepancy.reason
            if site in self.pool.baselines:
                self.pool.drop_bounds(site)
        if isinstance(message, wire.PlanMessage) and message.round:
            self.pool.add(site, message.round, plan_from(message))
            behind = self._behind.get(sender, [])
            behind[:] = [number for number in behind if number > message.round]

    def note_rejected(self, site: str, kind: str, error: ProtocolError) -> None:
        """Record that a site's message was rejected, unless it was only late."""
        if error.fault != "expired":
            self._silence_reasons[site] = f"sending a {kind} that was rejected ({error.reason})"
        if error.fault == "invalid":
            self.contradicted.setdefault(site, f"its {kind} was rejected: {error.reason}")

    def update_active_sites(self) -> None:
        """Exclude unresponsive sites from the search, and include those that answer again."""
        for site in self.pool.baselines:
            if _address(site) in self._initiator.outbox.lost or site in self._refused:
                self.pool.set_aside(site)
                self._note_lost([site])
            else:
                self.pool.restore(site)

    def run_round(self, round: Round) -> Script[None]:
        """Send a round's signals, and wait for a quorum of replies or for the deadline.

        A round of kind "estimate" skips the sites that are still solving an earlier round,
        provided that a quorum is left, so slow sites do not hold up these quick rounds.
        """
        encode = cache(
            partial(signal_message, conversation=self.conversation, round_number=round.number)
        )
        signals: dict[Address, Message] = {
            _address(site): encode(signal, estimates=site in self._estimating)
            for site, signal in round.signals.items()
        }
        if round.kind == "estimate":
            free = {to: message for to, message in signals.items() if not self._behind.get(to)}
            signals = free if len(free) >= self._initiator.timing.quorum * len(signals) else signals
        for address, message in signals.items():
            self._audits[address.name].record(message)
            self._initiator.outbox.withdraw(address, _is_overtaken)
            self._behind.setdefault(address, []).append(round.number)
        yield self._may_go_ahead(self._initiator.ask(signals))
        self.update_active_sites()

    def _may_go_ahead(self, poll: Poll) -> Condition:
        """Return the condition that ends the wait for a round's replies.

        The wait ends when all have replied, a grace period after the quorum, or at the deadline,
        but never while a site is more than `max_staleness` rounds behind.
        """
        timing, started_at = self._initiator.timing, self._initiator.now
        quorum = math.ceil(timing.quorum * len(poll.waiting))
        grace_ends_at = math.inf

        def condition(now: float) -> bool:
            nonlocal grace_ends_at
            if len(poll.answers) >= quorum and grace_ends_at == math.inf:
                grace_ends_at = now + max(timing.grace_s, (now - started_at) / 2)
            is_late = now >= min(grace_ends_at, poll.last_sent_at + timing.round_deadline_s)
            if poll.unsent or (poll.waiting and not is_late):
                return False
            return all(len(self._behind[site]) <= timing.max_staleness for site in poll.waiting)

        return condition

    def dispatch(self, plans: Mapping[str, Plan]) -> Script[dict[str, Plan]]:
        """Tell each site to follow its plan, unless the site has already acknowledged that plan.

        Returns:
            For each site, the plan that it has acknowledged, or else its baseline.
        """
        self._revision += 1
        changed = {
            site: plan for site, plan in plans.items() if self._acknowledged.get(site) is not plan
        }
        dispatches: dict[Address, Message] = {}
        for site, plan in changed.items():
            self._initiator.outbox.withdraw(_address(site), _is_steering)
            self._acknowledged.pop(site, None)
            dispatches[_address(site)] = dispatch = wire.Dispatch(
                conversation=self.conversation, revision=self._revision, plan=plan.id
            )
            self._audits[site].record(dispatch)
        acks = yield from self._initiator.gather(dispatches)
        for sender, ack in acks.items():
            if isinstance(ack, wire.Ack) and ack.accepted:
                self._acknowledged[sender.name] = changed[sender.name]
            else:
                self._refused.add(sender.name)
                self.lost_for[sender.name] = "refusing the dispatch of a plan of its own"
        self.update_active_sites()
        return self.pool.baselines | self._acknowledged

    def inspect(self) -> Script[dict[str, Site]]:
        """Ask the sites to disclose their full models, which the algorithm `central` needs."""
        question = wire.Inspect(conversation=self.conversation)
        unseen = [_address(site) for site in self.pool.baselines if site not in self._models]
        if unseen:
            replies = yield from self._initiator.gather(dict.fromkeys(unseen, question))
            for sender, reply in replies.items():
                if isinstance(reply, wire.SiteData):
                    self._models[sender.name] = site_of(reply.site)
            self.update_active_sites()
        return self._models

    def meter(
        self,
        references_kwh: Mapping[str, Array],
        perfect_forecasts: bool = False,
        surcharge_eur_kwh: float = 0.0,
    ) -> Script[dict[str, wire.Reading]]:
        """Ask the sites for their meter readings, and return those that arrive.

        Args:
            references_kwh: For each site to ask, its reference in the periods that have passed.
            perfect_forecasts: Whether the run has no forecast error.
            surcharge_eur_kwh: The most that a peak charge or lost service can add to one kWh.
        """
        replies = yield from self._initiator.gather(
            {
                _address(site): wire.Meter(
                    conversation=self.conversation,
                    baseline_kwh=series(kwh),
                    perfect_forecasts=perfect_forecasts,
                    surcharge_eur_kwh=surcharge_eur_kwh,
                )
                for site, kwh in references_kwh.items()
            }
        )
        readings = {to.name: m for to, m in replies.items() if isinstance(m, wire.Reading)}
        self._note_lost(site for site in references_kwh if site not in readings)
        return readings

    def commitments(self) -> dict[str, Commitment]:
        """Return each site's baseline and the plans that may be in force after the dispatches."""
        found = {site: self._audits[site].commitment() for site in self.pool.baselines}
        return {site: commitment for site, commitment in found.items() if commitment}

    def _note_lost(self, sites: Iterable[str]) -> None:
        for site in sites:
            self.lost_for.setdefault(site, self._silence_reasons.get(site, "not answering"))


def _is_overtaken(question: Message) -> bool:
    return isinstance(question, wire.SignalMessage) and question.is_supersedable


def _is_steering(question: Message) -> bool:
    return isinstance(question, wire.SignalMessage | wire.Dispatch)
