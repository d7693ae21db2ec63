"""Flow control and retransmission of questions, which are the messages that need a reply.

MQTT's QoS 1 is not enough for this. A broker may acknowledge a message and still drop it, when a
queue is full or the recipient is reconnecting.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from flexmarket.protocol.common_messages import Rejection
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Busy
from flexmarket.protocol.topics import Address
from flexmarket.roles.role import Send
from flexmarket.roles.timing import Timing

#: Resends that a peer may ignore before it can time out, and before the resend interval grows.
_REPEATS = 6
#: The longest interval between resends of a question, as a multiple of `resend_s`.
_LONGEST_PAUSE = 8
#: Resends per burst. Small bursts keep a full broker queue from dropping the same messages again.
_BURST = 32
#: The interval between bursts of resends, as a share of `resend_s`.
_BURST_PAUSE = 0.2
#: A question and its resends that must go without a reaction before a peer is called silent.
_UNHEEDED = 3
_MOST_REASON_CHARACTERS = 200


@dataclass(eq=False)
class Poll:
    """A batch of questions sent to several parties, and the answers received so far."""

    asked: int
    #: The recipients that have neither answered nor timed out.
    waiting: set[Address]
    unsent: int
    last_sent_at: float = 0.0
    #: The factor on the interval between resends.
    slowness: float = 1.0
    answers: dict[Address, Message] = field(default_factory=dict)


@dataclass(eq=False)
class _Question:
    to: Address
    message: Message
    poll: Poll
    asked_at: float = 0.0
    sent_at: float = 0.0
    #: Resends made while no peer was answering, and resends made while other peers were.
    repeats: int = 0
    early_repeats: int = 0


@dataclass
class _Peer:
    questions: list[_Question] = field(default_factory=list)
    has_spoken: bool = False
    #: The number of resends since the peer last responded, and the time of the first of them.
    ignored: int = 0
    ignored_since: float = 0.0
    #: The latest rejection by or of the peer since its last answer, as text for the user.
    dispute: str | None = None
    #: The number of resends since the peer last replied `busy`.
    repeats_since_busy: float = math.inf
    #: The times of the first three questions or resends since the peer's last message.
    unheeded_at: list[float] = field(default_factory=list)


class Outbox:
    """Sends one agent's questions, resends unanswered ones, and detects silent peers."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._peers: dict[Address, _Peer] = {}
        self._unsent: deque[_Question] = deque()
        self._sent: dict[_Question, None] = {}  # an ordered set, least recently sent first
        self._credit = timing.window
        self._active_at = 0.0
        #: When the last message arrived, and the latest time at which a question or resend was
        #: sent that some peer has reacted to. Anything sent later may still be in a queue.
        self._heard_at = self._delivered_until = -math.inf
        self._overdue: deque[_Question] = deque()
        self._repeat_credit = 0
        self._next_burst_at = -math.inf
        #: Peers that timed out or rejected a question. They are still asked, but not waited for.
        self.lost: set[Address] = set()
        #: The reason given by each peer that rejected a question, and so was added to `lost`.
        self.objections: dict[Address, str] = {}

    def ask(self, questions: dict[Address, Message]) -> Poll:
        """Queue a question for each address, and return the poll that collects the answers."""
        waiting = {address for address in questions if address not in self.lost}
        poll = Poll(len(questions), waiting, len(questions))
        for address, message in questions.items():
            question = _Question(address, message, poll)
            self._peers.setdefault(address, _Peer()).questions.append(question)
            self._unsent.append(question)
        return poll

    def withdraw(self, address: Address, is_obsolete: Callable[[Message], bool]) -> None:
        """Cancel the unanswered questions to `address` for which `is_obsolete` returns True."""
        for question in list(self._peers.get(address, _Peer()).questions):
            if is_obsolete(question.message):
                self._close(question)

    def hear(self, sender: Address, message: Message, now: float) -> None:
        """Record a peer's message: close the question it answers, and update the timeout."""
        peer = self._peers.setdefault(sender, _Peer())
        peer.has_spoken, self._heard_at = True, now
        if peer.unheeded_at:
            self._delivered_until = max(self._delivered_until, peer.unheeded_at[0])
            peer.unheeded_at.clear()
        self._repeat_credit = min(self._repeat_credit + 1, self._burst)
        if isinstance(message, Busy):
            peer.repeats_since_busy = 0
        if isinstance(message, Rejection):
            if peer.questions:
                peer.dispute = _brief(f"it rejects the {message.rejected}: {message.reason}")
            if sender.party != "buyer" and any(message.concerns(q.message) for q in peer.questions):
                self._give_up(sender)
                self.withdraw(sender, lambda _: True)
                self.objections[sender] = message.reason
            return
        answered = next((q for q in peer.questions if q.message.is_answered_by(message)), None)
        if answered is not None:
            answered.poll.answers[sender] = message
            self._close(answered)
            peer.dispute, peer.repeats_since_busy = None, math.inf
            self._credit = min(self._credit + 1, self._timing.window)
            self._active_at = now
        patience_s = self._timing.busy_timeout_s
        is_at_work = any(q in self._sent and now - q.asked_at < patience_s for q in peer.questions)
        if answered is not None or is_at_work:
            peer.ignored = 0
            self.lost.discard(sender)

    def note_rejected(self, sender: Address, kind: str, error: ProtocolError) -> None:
        """Store why a peer's message of type `kind` was rejected, to explain a long wait."""
        if (peer := self._peers.get(sender)) and peer.questions:
            peer.dispute = _brief(f"its {kind} is rejected as {error.fault}: {error.reason}")

    def reasons(self, poll: Poll, now: float) -> dict[Address, str]:
        """Return, for each party that `poll` is waiting for, why it has not answered."""
        return {address: self._reason(self._peers[address], now) for address in poll.waiting}

    def _reason(self, peer: _Peer, now: float) -> str:
        if peer.dispute:
            return peer.dispute
        if peer.repeats_since_busy <= 2:
            return "busy"
        if not any(question in self._sent for question in peer.questions):
            return "not asked yet"
        if not self._is_silent(peer, now):
            return "queued"
        return "silent" if peer.has_spoken else "silent from the start"

    def _is_silent(self, peer: _Peer, now: float) -> bool:
        """Return whether a peer has ignored two resends, and no backlog explains that.

        A backlog does if other peers' replies are still arriving, all to earlier messages.
        """
        if len(peer.unheeded_at) < _UNHEEDED:
            return False
        is_idle = now - self._heard_at >= self._timing.resend_s
        return is_idle or peer.unheeded_at[1] <= self._delivered_until

    def has_heard(self, peer: Address) -> bool:
        return peer in self._peers and self._peers[peer].has_spoken

    def retry_lost(self) -> None:
        """Wait for the timed-out peers again, but only until they ignore a few more resends."""
        for address in self.lost:
            self._peers[address].ignored = 1
            self._peers[address].ignored_since = -math.inf
        self.lost.clear()

    def due(self, now: float) -> Iterator[Send]:
        """Yield the new questions that the flow-control window allows, then any due resends."""
        is_quiet = now - self._active_at >= self._timing.resend_s
        if is_quiet or not self._sent:
            self._credit = self._timing.window
        while self._unsent and self._credit:
            question = self._unsent.popleft()
            question.poll.unsent -= 1
            question.poll.last_sent_at = question.asked_at = now
            if question in self._peers[question.to].questions:
                self._credit -= 1
                self._active_at = now
                yield self._send(question, now)
        yield from self._repeats(now, is_quiet)

    @property
    def _burst(self) -> int:
        return min(max(_BURST, len(self._sent) // _BURST), self._timing.window)

    def _repeats(self, now: float, is_quiet: bool) -> Iterator[Send]:
        """Yield overdue resends: one burst per interval, plus one per message received.

        Args:
            now: The present time in seconds.
            is_quiet: Whether no new question or answer has passed for `resend_s`. Only then does a
                resend count towards a timeout, since a peer may be queued behind others in a shared
                process.
        """
        if now >= self._next_burst_at:
            self._next_burst_at = now + _BURST_PAUSE * self._timing.resend_s
            self._repeat_credit = self._burst
            self._overdue = deque(
                each for each in self._sent if now - each.sent_at >= self._pause_s(each, is_quiet)
            )
        while self._overdue and self._repeat_credit:
            question = self._overdue.popleft()
            if question in self._sent:
                self._repeat_credit -= 1
                self._peers[question.to].repeats_since_busy += 1
                if is_quiet:
                    self._note_repeat(question, now)
                else:
                    question.early_repeats += 1
                yield self._send(question, now)

    def _send(self, question: _Question, now: float) -> Send:
        self._sent.pop(question, None)
        self._sent[question] = None
        question.sent_at = now
        if len(unheeded_at := self._peers[question.to].unheeded_at) < _UNHEEDED:
            unheeded_at.append(now)
        return Send(question.to, question.message)

    def _pause_s(self, question: _Question, is_quiet: bool) -> float:
        pause = 1 + question.repeats // _REPEATS
        if not is_quiet:
            pause = max(pause, 2 << question.early_repeats)
        return self._timing.resend_s * question.poll.slowness * min(pause, _LONGEST_PAUSE)

    def _note_repeat(self, question: _Question, now: float) -> None:
        question.repeats += 1
        peer = self._peers[question.to]
        if not peer.ignored:
            peer.ignored_since = now
        peer.ignored += 1
        patience_s = self._timing.site_timeout_s if peer.has_spoken else self._timing.join_timeout_s
        is_silent = peer.ignored > _REPEATS and now - peer.ignored_since >= patience_s
        if is_silent and question.to.party != "buyer":  # buyers have deadlines instead
            self._give_up(question.to)

    def _give_up(self, address: Address) -> None:
        self.lost.add(address)
        for question in self._peers[address].questions:
            question.poll.waiting.discard(address)

    def _close(self, question: _Question) -> None:
        self._peers[question.to].questions.remove(question)
        self._sent.pop(question, None)
        question.poll.waiting.discard(question.to)


def _brief(text: str) -> str:
    """Shorten a rejection's text and put it on one line."""
    return " ".join(text[:_MOST_REASON_CHARACTERS].split())
