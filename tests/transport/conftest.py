from contextlib import ExitStack

import pytest

from flexmarket.transport.brokers import find_mosquitto, private_amqtt, private_mosquitto

STARTERS = {"mosquitto": private_mosquitto, "amqtt": private_amqtt}


def skip_if_absent(broker):
    if broker == "mosquitto" and find_mosquitto() is None:
        pytest.skip("Mosquitto is not installed")
    return broker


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
