"""What every link promises, on the memory bus, Mosquitto and amqtt alike."""

import asyncio
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from flexmarket.errors import FlexmarketError
from flexmarket.transport.connect import open_link


@pytest.fixture
def link(broker):
    with open_link(broker, 0) as link:
        yield link


@pytest.mark.parametrize("payload", [b"", bytes(range(256)), b"x" * 1_000_000], ids=len)
def test_payload_and_topic_arrive_unchanged(link, receive, payload):
    link.subscribe(["site/Muñoz 1"])
    link.publish("site/Muñoz 1", payload)
    assert receive(link) == [("site/Muñoz 1", payload)]


def test_wildcards_select_topics(link, receive):
    link.subscribe(["a/+/c", "b/#"])
    link.subscribe(["a/+/c", "end"])
    link.subscribe([])
    for topic in ["a/1/c", "a/1/d", "a/c", "b/1/2", "bb/1", "c", "end"]:
        link.publish(topic, b"")
    assert [each.topic for each in receive(link, 3)] == ["a/1/c", "b/1/2", "end"]


def test_nothing_is_retained(link, receive):
    link.subscribe(["end"])
    link.publish("early", b"1")
    link.publish("end", b"")
    receive(link)
    link.subscribe(["early"])
    link.publish("end", b"")
    assert receive(link)[0].topic == "end"


@pytest.mark.parametrize("count", [2_000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_burst_arrives_whole_and_in_order(link, receive, count):
    payloads = [b"%400d" % number for number in range(count)]
    link.subscribe(["burst"])
    for payload in payloads:
        link.publish("burst", payload)
    assert [each.payload for each in receive(link, count, within_s=300)] == payloads


def test_timers_run_in_order_and_never_early(link):
    started, fired = link.now(), []
    for delay_s in (0.3, -1, 0.02):
        link.call_later(delay_s, lambda delay_s=delay_s: fired.append((delay_s, link.now())))
    assert fired == []
    assert [link.next_delivery() for _ in range(3)] == [None] * 3
    assert [delay_s for delay_s, _ in fired] == [-1, 0.02, 0.3]
    assert all(time >= started + delay_s for delay_s, time in fired)


def test_a_future_calls_back_on_the_callers_thread(link):
    seen = []
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(threading.Event().wait, 0.05)
        link.when_done(future, lambda: seen.append((future.done(), threading.current_thread())))
        assert link.next_delivery() is None
    assert seen == [(True, threading.current_thread())]


@pytest.mark.parametrize("end", [Future.cancel, lambda future: future.set_exception(OSError())])
def test_a_failed_or_cancelled_future_calls_back_too(link, end):
    future, seen = Future(), []
    end(future)
    link.when_done(future, lambda: seen.append("called"))
    assert seen == []
    link.next_delivery()
    assert seen == ["called"]


def test_an_error_in_a_callback_reaches_the_caller(link):
    link.call_later(0, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        link.next_delivery()


def test_invalid_topics_and_filters_are_refused(link):
    for topic in ["", "a/+", "a#", "a\0"]:
        with pytest.raises(ValueError, match="not a valid MQTT topic"):
            link.publish(topic, b"")
    for topic_filter in ["", "a/#/b", "a+", "a/b#", "++"]:
        with pytest.raises(ValueError, match="not a valid MQTT filter"):
            link.subscribe([topic_filter])
    with pytest.raises(ValueError, match="list of filters"):
        link.subscribe("topic")


def test_a_closed_link_says_so(link):
    link.close()
    link.close()
    with pytest.raises(FlexmarketError, match="closed"):
        link.next_delivery()
    with pytest.raises(FlexmarketError, match="closed"):
        link.publish("a", b"")


@pytest.mark.parametrize("choice", ["memory", "auto", "amqtt"])
def test_works_inside_a_running_event_loop(choice, receive, capfd, recwarn):
    async def notebook_cell():
        with open_link(choice, 0) as link:
            link.subscribe(["a"])
            link.publish("a", b"1")
            return receive(link)

    assert asyncio.run(notebook_cell()) == [("a", b"1")]
    assert capfd.readouterr() == ("", "")
    assert [str(warning.message) for warning in recwarn] == []
