import itertools
import random
from concurrent.futures import Future

import pytest

from flexmarket.errors import FlexmarketError
from flexmarket.transport.connect import open_link
from flexmarket.transport.memory import LATENCY_S, WORK_S, MemoryBus


def drain(link):
    deliveries = []
    link.call_later(1, lambda: None)
    while (delivery := link.next_delivery()) is not None:
        deliveries.append(delivery)
    return deliveries


def matches(wanted, levels):
    """Section 4.7 of MQTT 3.1.1, on lists of levels."""
    if wanted == ["#"]:
        return True
    if not wanted or not levels:
        return wanted == levels
    return wanted[0] in ("+", levels[0]) and matches(wanted[1:], levels[1:])


def test_the_clock_moves_only_from_event_to_event():
    with open_link("memory", 1000.0) as link:
        future, times = Future(), []
        future.set_result(None)
        link.subscribe(["a"])
        link.call_later(86_400, lambda: None)
        link.when_done(future, lambda: None)
        link.publish("a", b"")
        for _ in range(3):
            link.next_delivery()
            times.append(link.now())
    assert times == [1000 + LATENCY_S, 1000 + WORK_S, 87_400]


def test_futures_call_back_in_the_order_given_whichever_ends_first():
    link, first, second, order = MemoryBus().attach(), Future(), Future(), []
    link.when_done(first, lambda: order.append("first"))
    link.when_done(second, lambda: order.append("second"))
    second.set_result(None)
    first.set_result(None)
    link.next_delivery()
    link.next_delivery()
    assert order == ["first", "second"]


def test_waiting_for_nothing_is_an_error():
    link = MemoryBus().attach()
    link.publish("nobody/listens", b"")
    with pytest.raises(FlexmarketError, match="stalled"):
        link.next_delivery()


def test_links_share_a_bus_and_take_turns_by_time():
    bus = MemoryBus()
    sender, listener, leaver = bus.attach(), bus.attach(), bus.attach()
    listener.subscribe(["a"])
    leaver.subscribe(["a"])
    leaver.close()
    sender.call_later(5, lambda: None)
    sender.publish("a", b"1")
    assert bus.next_link() is listener
    assert listener.next_delivery() == ("a", b"1")
    assert sender.now() == LATENCY_S
    assert bus.next_link() is sender


def test_random_filters_deliver_each_matching_topic_once():
    generator = random.Random(0)
    topics = [list(t) for n in (1, 2, 3) for t in itertools.product(["a", "b", ""], repeat=n)]
    topics.remove([""])
    for _ in range(200):
        filters = [
            [*generator.choices(["a", "b", "+", ""], k=generator.randrange(3)), last]
            for last in generator.choices("ab+#", k=3)
        ]
        link = MemoryBus().attach()
        link.subscribe(["/".join(each) for each in filters])
        for topic in topics:
            link.publish("/".join(topic), b"")
        expected = [topic for topic in topics if any(matches(each, topic) for each in filters)]
        assert [each.topic.split("/") for each in drain(link)] == expected


def test_ten_thousand_subscriptions_each_get_their_message():
    link = MemoryBus().attach()
    link.subscribe([f"site/{number}/+" for number in range(10_000)])
    topics = [f"site/{number}/signal" for number in range(10_001)]
    for topic in topics:
        link.publish(topic, b"")
    assert [each.topic for each in drain(link)] == topics[:-1]
