from flexmarket.protocol.site_messages import Busy, Plan, Signal
from flexmarket.protocol.topics import Address
from flexmarket.roles.outbox import Outbox
from flexmarket.roles.timing import Timing

A, B, C = (Address("hems", name) for name in "abc")


def signal(round):
    return Signal(conversation=1, round=round, terms=())


def plan(round):
    return Plan(conversation=1, round=round, plan="p", net_kwh=(), cost_eur=0)


def sent(outbox, now):
    return [send.to for send in outbox.due(now)]


def test_only_the_unanswered_are_asked_again():
    outbox = Outbox(Timing(resend_s=1))
    poll = outbox.ask({A: signal(1), B: signal(1)})
    assert sent(outbox, 10) == [A, B]
    outbox.hear(A, plan(1), 10.5)
    assert sent(outbox, 11) == []
    assert sent(outbox, 11.5) == [B]
    assert poll.waiting == {B}


def test_a_late_reply_is_not_taken_for_the_current_round():
    outbox = Outbox(Timing())
    first, second = outbox.ask({A: signal(1)}), outbox.ask({A: signal(2)})
    sent(outbox, 0)
    outbox.hear(A, plan(1), 0)
    assert first.answers == {A: plan(1)}
    assert (second.answers, second.waiting) == ({}, {A})


def test_the_window_opens_with_each_answer():
    outbox = Outbox(Timing(window=2))
    outbox.ask(dict.fromkeys([A, B, C], signal(1)))
    assert sent(outbox, 0) == [A, B]
    assert sent(outbox, 0.1) == []
    outbox.hear(B, plan(1), 0.2)
    assert sent(outbox, 0.2) == [C]


def test_a_silent_site_is_given_up_and_a_busy_one_is_not():
    outbox = Outbox(Timing(resend_s=1, join_timeout_s=10, site_timeout_s=10))
    poll = outbox.ask({A: signal(1), B: signal(1)})
    for now in range(60):
        if B in sent(outbox, now):
            outbox.hear(B, Busy(conversation=1), now)
    assert (outbox.lost, poll.waiting) == ({A}, {B})
    outbox.hear(A, plan(1), 60)
    assert not outbox.lost
