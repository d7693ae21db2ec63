"""The base class of the agents that send questions and wait: the aggregator and the observer."""

import math
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

import mesa

from flexmarket.protocol.buyer_messages import Order
from flexmarket.protocol.conversation import ANY_TIME
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import Address
from flexmarket.roles.outbox import Outbox, Poll
from flexmarket.roles.role import Effect, Effects, Role, Save, Send, Wake, Work
from flexmarket.roles.timing import Timing
from flexmarket.roles.waits import NOTICEABLE_S, Wait

T = TypeVar("T")

#: A function of the present time that returns True once a wait is over.
Condition: TypeAlias = Callable[[float], bool]
#: An agent's procedure as a generator. It yields a `Condition` to wait, a `Work` to receive that
#: job's result, or a `Send` or `Save` for the host to carry out.
Script: TypeAlias = Generator[Condition | Work | Send | Save, Any, T]

#: Timer ticks per `resend_s`. Each tick checks deadlines and resends unanswered questions.
_TICKS = 4
#: How long `tell` waits for receipts, as a multiple of `resend_s`.
_NOTICE_REPEATS = 10


class Initiator(Role):
    """A role that runs the generator `_script`, and resends questions until answered.

    A question is any message that needs a reply.
    """

    def __init__(self, model: mesa.Model, address: Address, timing: Timing) -> None:
        super().__init__(model, address)
        self.timing = timing
        self.outbox = Outbox(timing)
        self.started_at = 0.0
        #: The latest batch of questions, with the answers so far.
        self.poll = self.outbox.ask({})
        #: The parties that have left `poll` unanswered for `NOTICEABLE_S` or longer, if any.
        self.wait: Wait | None = None
        self._asked_at = 0.0
        #: For each buyer, the conversation of its latest order that arrived in time.
        self._ordered_in: dict[Address, int] = {}
        self._steps: Script[None] | None = None
        self._pause: Condition | Work | None = None

    @property
    def now(self) -> float:
        """The host's time, in seconds, of the event that is being handled."""
        return self._now

    def ask(self, questions: dict[Address, Message]) -> Poll:
        """Queue one question for each address, and return at once the poll for the answers."""
        if self.run_id:
            distinct = {id(message): message for message in questions.values()}
            marked = {k: m.model_copy(update={"run_id": self.run_id}) for k, m in distinct.items()}
            questions = {to: marked[id(message)] for to, message in questions.items()}
        self.poll, self._asked_at, self.wait = self.outbox.ask(questions), self.now, None
        return self.poll

    def reject(
        self, sender: Address, kind: str, error: ProtocolError, message: Message | None = None
    ) -> list[Effect]:
        self.outbox.note_rejected(sender, kind, error)
        return super().reject(sender, kind, error, message)

    def gather(
        self, questions: dict[Address, Message], deadline_s: float = math.inf
    ) -> Script[dict[Address, Message]]:
        """Send one question to each address, and wait for the answers.

        Args:
            questions: The message for each recipient.
            deadline_s: The longest wait. Recipients that have timed out are not waited for.

        Returns:
            The answers that arrived, by sender.
        """
        poll = self.ask(questions)
        yield self._is_over(poll, deadline_s)
        return {address: poll.answers[address] for address in questions if address in poll.answers}

    def tell(self, news: dict[Address, Message], slowness: float = 1.0) -> Script[None]:
        """Send notifications, and wait up to ten resend intervals for their receipts.

        Args:
            news: The message for each recipient.
            slowness: The factor on the resend interval, for messages that take long to read.
        """
        if news:
            poll = self.ask(news)
            poll.slowness = slowness
            yield self._is_over(poll, _NOTICE_REPEATS * slowness * self.timing.resend_s)

    def _is_over(self, poll: Poll, deadline_s: float) -> Condition:
        """Return the condition that all of a poll's answers have come, or its deadline has."""
        deadline = self.now + deadline_s
        return lambda now: not poll.unsent and (not poll.waiting or now >= deadline)

    def _script(self) -> Script[None]:
        """Yield the steps of the agent's procedure for one run. Subclasses implement this."""
        raise NotImplementedError

    def _restart(self) -> None:
        """Discard all unanswered questions, and start `_script` again from the beginning."""
        self.outbox = Outbox(self.timing)
        self.ask({})
        self._steps, self._pause = self._script(), None

    def _is_moot(self, sender: Address, message: Message) -> bool:
        """Ignore late replies, which every resend and every round without a slow site can cause.

        Only an order that came too late is rejected, since its buyer must learn that it is void.
        """
        if isinstance(message, Order):
            return self._ordered_in.get(sender) == message.conversation
        return not message.answers and message.type not in ANY_TIME

    def _on_heard(self, sender: Address, message: Message) -> Effects:
        """Handle a valid incoming message before the script resumes; a hook for subclasses."""
        yield from ()

    def _on_start(self) -> Effects:
        self.started_at = self.now
        self._steps = self._script()
        yield from self._on_wake()

    def _on_wake(self) -> Effects:
        yield from self._advance()
        self.wait, waited_s = None, self.now - self._asked_at
        if waited_s >= NOTICEABLE_S and (reasons := self.outbox.reasons(self.poll, self.now)):
            self.wait = None if isinstance(self._pause, Work) else Wait.of(waited_s, reasons)
        if not self.finished:
            yield Wake(self.timing.resend_s / _TICKS)

    def _on_message(self, sender: Address, message: Message) -> Effects:
        self.outbox.hear(sender, message, self.now)
        if isinstance(message, Order):
            self._ordered_in[sender] = message.conversation
        yield from self._on_heard(sender, message)
        yield from self._advance()

    def _on_result(self, result: Any) -> Effects:
        self._pause = None
        yield from self._advance(result)

    def _advance(self, result: object = None) -> Effects:
        """Send the questions that are due, and run the script until it has to wait.

        Args:
            result: The result of the `Work` that the script was waiting for, if any.
        """
        while self._steps is not None:
            yield from self.outbox.due(self.now)
            if isinstance(self._pause, Work) or (self._pause and not self._pause(self.now)):
                return
            try:
                step = self._steps.send(result)
            except StopIteration:
                self._steps, self.finished = None, True
                return
            result = None
            self._pause = None if isinstance(step, Send | Save) else step
            if isinstance(step, Send | Save | Work):
                yield step
