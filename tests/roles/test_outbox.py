from flexmarket.protocol.site_messages import Busy, PlanMessage, SignalMessage
from flexmarket.protocol.topics import Address
from flexmarket.roles.outbox import Outbox
from flexmarket.roles.timing import Timing

A, B, C = (Address("hems", name) for name in "abc")


def signal(round):
    return SignalMessage(conversation=1, round=round, terms=())


def plan(round):
    return PlanMessage(conversation=1, round=round, plan="p", net_kwh=(), cost_eur=0)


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


def test_repeats_go_on_while_others_answer_but_set_nobody_aside():
    outbox = Outbox(Timing(join_timeout_s=5))
    outbox.ask({A: signal(1)})
    repeated_at = []
    for half in range(1, 140):
        outbox.ask({B: signal(half)})
        repeated_at += [half / 2] * sent(outbox, half / 2).count(A)
        outbox.hear(B, plan(half), half / 2)
    assert repeated_at[:5] == [0.5, 2.5, 6.5, 14.5, 22.5]
    assert not outbox.lost


def test_a_short_queue_sets_no_healthy_site_aside():
    """Each site is busy for 30 s, and the broker drops all but the first 50 of each burst."""
    outbox = Outbox(Timing(join_timeout_s=20))
    poll = outbox.ask({Address("hems", str(number)): signal(1) for number in range(400)})
    for tick in range(160):
        for site in sent(outbox, tick / 4)[:50]:
            outbox.hear(site, plan(1) if tick > 120 else Busy(conversation=1), tick / 4)
        assert not outbox.lost
    assert len(poll.answers) == 400


def test_peers_behind_a_backlog_are_queued_and_only_one_that_is_passed_over_is_silent():
    sites = [Address("hems", f"{number:02}") for number in range(20)]
    outbox = Outbox(Timing(resend_s=1))
    poll = outbox.ask(dict.fromkeys(sites, signal(1)))
    backlog, told = [], set()
    for tick in range(400):  # the sites' host reads two messages a second, and the first is dead
        now = tick / 2
        backlog += [to for to in sent(outbox, now) if to != sites[0]]
        if backlog:
            outbox.hear(backlog.pop(0), plan(1), now)
        reasons = outbox.reasons(poll, now)
        told.add(reasons.get(sites[0]))
        assert {reasons[site] for site in reasons if site != sites[0]} <= {"queued"}
    assert told == {"queued", "silent from the start", None}
    assert outbox.lost == {sites[0]}
