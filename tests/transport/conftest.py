from contextlib import ExitStack

import pytest

from flexmarket.transport.brokers import find_mosquitto, private_amqtt, private_mosquitto

STARTERS = {"mosquitto": private_mosquitto, "amqtt": private_amqtt}


def skip_if_absent(broker):
    if broker == "mosquitto" and find_mosquitto() is None:
        pytest.skip("Mosquitto is not installed")
    return broker


@pytest.fixture
def mosquitto():
    """The starter of a private Mosquitto."""
    return STARTERS[skip_if_absent("mosquitto")]


@pytest.fixture(params=STARTERS)
def private(request):
    """The name of each private broker."""
    return skip_if_absent(request.param)


@pytest.fixture
def start(private):
    """The starter of each private broker."""
    return STARTERS[private]


@pytest.fixture(scope="module", params=["memory", *STARTERS])
def broker(request):
    """A `--broker` value for each kind of link; a module's tests share the running broker."""
    name = skip_if_absent(request.param)
    with ExitStack() as stack:
        yield name if name == "memory" else stack.enter_context(STARTERS[name]())


@pytest.fixture
def receive():
    """Take a number of messages from a link, failing instead of hanging if they do not come."""

    def take(link, count=1, within_s=60):
        deliveries = []

        def give_up():
            assert len(deliveries) == count, f"only {len(deliveries)} of {count} messages came"

        link.call_later(within_s, give_up)
        while len(deliveries) < count:
            if (delivery := link.next_delivery()) is not None:
                deliveries.append(delivery)
        return deliveries

    return take
