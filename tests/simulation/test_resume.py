"""A run that is stopped and then resumed from its checkpoint."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.simulation.pickling import Pickling, stored
from flexmarket.simulation.state_store import StateStore
from flexmarket.testbed.trace import check_messages
from markets import scenario

CARS = {"profiles__synthetic": 2, "horizon__days": 4, "battery__share": 0, "ev": {"share": 1}}
CAPACITY = {"name": "dso", "role": "dso", "capacity": {"import_kw": 7}}
POOL_PUMP = f"{Path(__file__).parents[2] / 'docs/examples/pool_pump.py'}:PoolPump"
CASES = {
    "perfect": (CAPACITY, {}),
    "grid and errors": (
        {"name": "dso", "role": "dso"},
        {
            "grid": {"synthetic": True, "transformer_kva": 10},
            "heat_pump": {"share": 0.5},
            "rolling": {"load_error": 0.1, "ev_error_hours": 1},
        },
    ),
    "hourly": (CAPACITY, {"horizon__days": 3, "rolling__every_periods": 1}),
    "peak charge": (
        {"name": "dso", "role": "dso", "capacity": {"import_kw": 5}},
        {
            "horizon__date": "2024-05-30",
            "horizon__days": 3,
            "prices__peak_eur_kw_month": 0.01,
            "battery__share": 1,
            "battery__hybrid_kw": 3,
            "battery__grid_export": False,
        },
    ),
    "plug-in": (CAPACITY, {"devices": [POOL_PUMP], "pool_pump": {}, "horizon__days": 3}),
}


def case_of(name="perfect", **more):
    dso, settings = CASES[name]
    return scenario(dso, **CARS | settings | more)


def stop_on_day(case, day, folder, is_interrupted=False):
    """Run until the dispatch of a day's first session, and interrupt or abandon the run there."""
    with flexmarket.Market(case, "memory", checkpoint=folder) as market:
        per_day = market.progress.sessions // case.settings.horizon.days
        while market.progress.session <= per_day * (day - 1):
            market.step()
        if is_interrupted:
            market.cut_short()
            return market.result()
        while market.progress.stage != "dispatch":
            market.step()
    return None


def assert_same(result, expected):
    for name, table in vars(expected).items():
        if isinstance(table, pd.DataFrame):
            own, other = (
                t.drop(columns="elapsed_s", errors="ignore") for t in (getattr(result, name), table)
            )
            pd.testing.assert_frame_equal(own, other, check_exact=True, obj=name)
    times = {"elapsed_s": 0, "solver_s": 0}
    assert result.summary | times == expected.summary | times
    assert [entry.topic for entry in result.log] == [entry.topic for entry in expected.log]


def files_in(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("name", CASES)
def test_a_run_that_is_abandoned_and_then_interrupted_resumes_to_the_same_result(name, tmp_path):
    expected, folder = flexmarket.run(case_of(name), "memory"), tmp_path / "checkpoint"
    assert any(trade["ordered_kwh"] for trade in expected.summary["trades"])
    stop_on_day(case_of(name), 2, folder)
    with (folder / "checkpoint.json.changes").open("ab") as file:
        file.write(b"the start of a write that was cut short")
    assert stop_on_day(case_of(name), 3, folder, True).summary["cut_short"] == "interrupt"
    seen = []
    result = flexmarket.run(case_of(name), "memory", seen.append, checkpoint=folder)
    assert seen[0].session == 1 + 2 * seen[0].sessions // case_of(name).settings.horizon.days
    assert_same(result, expected)
    assert not any(line.is_breach for line in check_messages(iter(result.log)))
    assert not folder.exists()


def test_a_run_that_stops_after_its_last_day_only_reports(tmp_path):
    case, seen = case_of(horizon__days=2), []
    with flexmarket.Market(case, "memory", checkpoint=tmp_path) as market:
        while market.progress.stage != "results":
            market.step()
    result = flexmarket.run(case, "memory", seen.append, checkpoint=tmp_path)
    assert {now.stage for now in seen} <= {"settlement", "results"}
    assert_same(result, flexmarket.run(case, "memory"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    stop_on_day(case_of(), 2, folder := tmp_path_factory.mktemp("checkpoint"))
    return files_in(folder)


def other_version(files):
    head = json.loads(files["checkpoint.json"]) | {"format": "0"}
    return files | {"checkpoint.json": json.dumps(head).encode()}


def changed(edit):
    return lambda f: f | {"checkpoint.json.changes": edit(f["checkpoint.json.changes"])}


@pytest.mark.parametrize(
    ("settings", "edit", "cause"),
    [
        ({"seed": 1}, dict, "another run or scenario"),
        ({"algorithm__max_rounds": 7}, dict, "other settings"),
        ({}, other_version, "another version"),
        ({}, changed(lambda data: data[:100]), "damaged"),
        ({}, changed(lambda data: data[:-9] + b"?" + data[-8:]), "damaged"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left(saved, tmp_path, settings, edit, cause):
    for name, data in edit(saved).items():
        (tmp_path / name).write_bytes(data)
    with pytest.raises(flexmarket.InputError, match=cause):
        flexmarket.run(case_of(**settings), "memory", checkpoint=tmp_path)
    assert files_in(tmp_path) == edit(saved)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no flock")
def test_a_checkpoint_serves_one_run_at_a_time(saved, tmp_path):
    for name, data in saved.items():
        (tmp_path / name).write_bytes(data)
    with (
        flexmarket.Market(case_of(), "memory", checkpoint=tmp_path),
        pytest.raises(flexmarket.InputError, match="in use"),
    ):
        flexmarket.Market(case_of(), "memory", checkpoint=tmp_path)


def test_outside_agents_and_dask_cannot_be_resumed(tmp_path):
    with pytest.raises(flexmarket.InputError, match="outside agents cannot be resumed"):
        flexmarket.Market(case_of(outside__sites=["mine"]), checkpoint=tmp_path)
    with pytest.raises(flexmarket.InputError, match="Dask cannot be resumed"):
        flexmarket.Market(case_of(), dask="tcp://127.0.0.1:1", checkpoint=tmp_path)


@pytest.mark.parametrize("value", [print, Path, np.load, flexmarket.load, flexmarket.Market])
def test_only_the_classes_of_a_state_are_unpickled(value):
    with pytest.raises(pickle.UnpicklingError, match="no part of a run's state"):
        Pickling().loads(pickle.dumps(value), stored)
    with pytest.raises(pickle.PicklingError):
        Pickling().dumps(value, lambda _: None)


def test_a_write_holds_only_the_changed_periods_and_none_of_the_inputs(tmp_path):
    rng, days, day = np.random.default_rng(0), 200, 24
    given, filled = rng.random(days * day), np.full((2, days * day), np.nan)

    def store():
        return StateStore(tmp_path / "head", "", days * day, Pickling(given))

    writer = store()
    for first in range(0, 10 * day, day):
        filled[:, first : first + day] = rng.random((2, day))
        writer.write([given[first:], filled], slice(first, first + 2 * day))
    assert sum(map(len, files_in(tmp_path).values())) < 2 * filled[:, : 10 * day].nbytes
    rest, read = store().read("")
    np.testing.assert_array_equal(read, filled)
    np.testing.assert_array_equal(rest, given[9 * day :])
