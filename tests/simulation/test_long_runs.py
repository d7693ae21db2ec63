"""What a run of many days logs, and how it collects the homes' schedules."""

import pickle
from collections import Counter

import pandas as pd
import pytest

import flexmarket
from flexmarket.report.conversation import replay_of
from flexmarket.results import log_file
from flexmarket.results.log import Logged
from flexmarket.roles import observer
from flexmarket.testbed.trace import check_messages, read_log
from markets import run

DSO = {"name": "dso", "role": "dso", "capacity": {"import_kw": 9}}
DAYS = {
    "profiles__synthetic": 3,
    "horizon__days": 5,
    "battery__share": 0,
    "ev": {"share": 1},
    "rolling__load_error": 0.1,
    "faults__duplicate": 0.1,
}


@pytest.fixture(scope="module")
def abridged():
    return run(DSO, **DAYS)[1]


@pytest.fixture(scope="module")
def complete():
    return run(DSO, **DAYS, log__rounds=True)[1]


def kinds(result):
    return Counter(entry.topic.rpartition("/")[2] for entry in result.log)


def test_a_long_run_leaves_out_the_rounds_and_says_so_but_counts_them(abridged, complete):
    assert kinds(complete)["signal"] > 0
    assert (kinds(complete) - kinds(abridged)).keys() == {"signal", "plan", "schedule"}
    assert kinds(abridged)["signal"] == kinds(abridged)["schedule"] == 0
    for key in ("messages", "faults", "rejected"):
        assert abridged.summary[key] == complete.summary[key]
    assert abridged.summary["messages_left_out"] == len(complete.log) - len(abridged.log)
    assert complete.summary["messages_left_out"] == 0
    assert "log.rounds = true" in abridged.story()
    assert "log.rounds" not in complete.story()


def test_the_abridged_log_breaks_no_rule_and_replays_the_dispatched_load(abridged, complete):
    assert any(entry.is_abridged for entry in abridged.log)
    assert [str(line) for line in check_messages(iter(abridged.log)) if line.is_breach] == []
    short, full = (replay_of(each.log, ["home_000"]) for each in (abridged, complete))
    last, expected = (each["views"][each["steps"][-1]["view"]] for each in (short, full))
    assert last["load"] == expected["load"] != expected["baseline"]


def test_the_abridged_log_is_saved_and_read_back(abridged, tmp_path):
    directory = abridged.save(tmp_path / "out")
    assert flexmarket.read_result(directory).messages == abridged.messages
    assert not any(line.is_breach for line in check_messages(read_log(directory)))


def test_schedules_recalled_in_parts_are_the_same(abridged, monkeypatch):
    monkeypatch.setattr(observer, "_PART_PERIODS", 50)
    result = run(DSO, **DAYS)[1]
    assert kinds(result)["recall"] == 3 * kinds(abridged)["recall"]
    pd.testing.assert_frame_equal(result.schedules, abridged.schedules, check_exact=True)
    assert result.summary["solves"] == abridged.summary["solves"]
    assert result.summary["devices"] == abridged.summary["devices"]


def test_a_log_on_disk_can_be_read_while_it_grows(monkeypatch):
    monkeypatch.setattr(log_file, "_IN_MEMORY_BYTES", 100)
    log, expected = log_file.LogFile(), []
    for n in range(20):
        expected.append(Logged(n / 3, f"λ/{n}", b"\xff" * n, "loss" if n % 2 else None, n < 5))
        log.append(expected[-1])
        assert (log[n // 2], log[-1], log[1:3]) == (expected[n // 2], expected[-1], expected[1:3])
    assert [*log] == [*reversed(log)][::-1] == [*pickle.loads(pickle.dumps(log))] == expected
