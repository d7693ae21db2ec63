"""A program that serves amqtt on the HOST:PORT given as its argument, until it is ended.

In a process of its own, the broker shares no event loop, logging or interpreter lock with a run.
"""

import asyncio
import logging
import sys
from typing import Any

from amqtt.broker import Broker


class PromptBroker(Broker):  # type: ignore[misc]
    """A broker that passes on all of a client's waiting messages at once.

    amqtt acknowledges messages faster than it passes them on, and drops the backlog when their
    sender disconnects.
    """

    async def _handle_message_delivery(self, session: Any, handler: Any, taken: Any) -> bool:
        while await super()._handle_message_delivery(session, handler, taken):
            if session.delivered_message_queue.empty():
                return True
            taken = asyncio.get_running_loop().create_future()
            taken.set_result(session.delivered_message_queue.get_nowait())
        return False


async def serve(bind: str) -> None:
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": bind}}
    await PromptBroker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable()
    asyncio.run(serve(sys.argv[1]))
