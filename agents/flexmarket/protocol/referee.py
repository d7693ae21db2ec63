"""A third party's check of messages: it hears both ends of every conversation."""

from flexmarket.protocol import codec
from flexmarket.protocol.conversation import Conversation
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Dispatch
from flexmarket.protocol.topics import Address, Topic


class Referee:
    """Holds everyone to the rules that the roles hold each other to.

    Unless it listens `from_the_start`, it checks only the form of the messages between two parties
    until it has heard them open a conversation.
    """

    def __init__(self, from_the_start: bool = True) -> None:
        self._from_the_start = from_the_start
        self._conversations: dict[tuple[str, frozenset[Address]], Conversation] = {}

    def read(self, topic: Topic, payload: bytes) -> Message:
        """The message, if it may be sent now. Raises ProtocolError otherwise."""
        message, conversation = codec.decode(topic.type, payload), self._between(topic)
        if not (self._from_the_start or conversation.number or hasattr(message, "horizon")):
            return message
        conversation.check(topic.sender.party, message)
        if isinstance(message, Dispatch) and message.plan not in conversation.content.plans:
            raise ProtocolError("invalid", f"the site has returned no plan {message.plan!r}")
        conversation.record(topic.sender.party, message)
        return message

    def note(self, topic: Topic, message: Message) -> None:
        """Take a message as said, unchecked."""
        self._between(topic).record(topic.sender.party, message)

    def _between(self, topic: Topic) -> Conversation:
        key = (topic.run, frozenset({topic.sender, topic.recipient}))
        if key not in self._conversations:
            self._conversations[key] = Conversation(topic.sender.party, topic.recipient.party)
        return self._conversations[key]
