"""A program that serves amqtt on the HOST:PORT given as its argument, until it is ended.

In a process of its own, the broker shares no event loop, logging or interpreter lock with a run.
"""

import asyncio
import logging
import sys

from amqtt.broker import Broker


async def serve(bind: str) -> None:
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": bind}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable()
    asyncio.run(serve(sys.argv[1]))
