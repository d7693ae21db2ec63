import csv
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from flexmarket.errors import InputError
from flexmarket.results import storage
from flexmarket.results.folder import check_free, fresh_directory
from flexmarket.results.storage import read_result, write_result
from report.made_up import made_up

TABLES = ("schedules", "flexibility", "households", "rounds")
FILES = {"summary.json", "messages.jsonl", "days.csv", *(f"{name}.csv" for name in TABLES)}


def contents(directory):
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


@pytest.mark.parametrize("changes", [{}, {"date": "2018-10-28"}, {"trade": None, "rounds": 0}])
def test_a_result_comes_back_as_it_was_written(tmp_path, changes):
    result, out = made_up(**changes), tmp_path / "deep" / "out"
    write_result(result, out, lambda: {"report.html": "λ"})
    assert {path.name for path in out.iterdir()} == FILES | {"report.html"}
    assert list(out.parent.iterdir()) == [out]
    assert out.stat().st_mode == out.parent.stat().st_mode
    back = read_result(out)
    assert (back.summary, back.messages) == (result.summary, result.messages)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(back, name), getattr(result, name), check_dtype=False)


def test_cells_have_nine_decimals_an_offset_and_no_negative_zero(tmp_path):
    result = made_up()
    result.schedules.loc[0, ["baseline_net_kwh", "net_kwh"]] = [-1e-12, -2 / 3]
    write_result(result, tmp_path)
    row = (tmp_path / "schedules.csv").read_text().splitlines()[1]
    assert row.startswith("2018-06-28T00:00+02:00,a,0.000000000,-0.666666667,")


def test_json_is_strict(tmp_path):
    write_result(made_up(gap=np.nan, lower_bound_eur=-np.inf, solves=np.int64(3)), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert [summary[key] for key in ("format", "gap", "lower_bound_eur")] == [1, None, None]
    assert summary["solves"] == 3


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.lists(st.text("=+-@'\",\n\t 01é#", min_size=1, max_size=4), min_size=1, max_size=8))
@example(["001", "1e3"])
@example(["NA", "nan", "None", "True"])
@example(["=1+1", "'=1+1", "'a", "-1", "@x"])
def test_names_stay_text(tmp_path_factory, names):
    out = tmp_path_factory.mktemp("names")
    write_result(made_up(sites=names, trade={"buyer": names[0]}), out)
    with (out / "schedules.csv").open(encoding="utf-8", newline="") as file:
        assert not any(row["site"][0] in "=+-@\t" for row in csv.DictReader(file))
    back = read_result(out)
    assert back.schedules["site"].tolist() == names * 24
    assert back.households["site"].tolist() == names
    assert back.flexibility["buyer"].tolist() == names[:1]


def test_an_earlier_result_is_replaced_only_on_request(tmp_path):
    out = tmp_path / "out"
    write_result(made_up(seed=1), out, lambda: {"report.html": "old"})
    with pytest.raises(InputError, match="--overwrite"):
        write_result(made_up(seed=2), out)
    assert read_result(out).summary["seed"] == 1
    write_result(made_up(seed=2), out, overwrite=True)
    assert read_result(out).summary["seed"] == 2
    assert {path.name for path in tmp_path.rglob("*")} == FILES | {"out"}


@pytest.mark.parametrize(
    ("with_result", "name"),
    [(True, "notes.txt"), (False, "notes.txt"), (False, "report.html"), (False, "summary.json")],
)
def test_other_files_are_never_replaced(tmp_path, with_result, name):
    if with_result:
        write_result(made_up(), tmp_path)
    (tmp_path / name).write_text('{"format": 1}')
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"holds {name}"):
        write_result(made_up(), tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("below", ["", "out"])
def test_a_file_is_no_place_for_a_result(tmp_path, below):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is not a folder"):
        check_free(tmp_path / "file" / below, True, storage.RESULT_LAYOUT)


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("moment", ["writing", "renaming"])
def test_an_interruption_leaves_all_as_it_was(tmp_path, monkeypatch, earlier, moment):
    out, rename = tmp_path / "out", Path.rename
    if earlier:
        write_result(made_up(seed=1), out)
    before = contents(tmp_path)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    if moment == "writing":
        monkeypatch.setattr(storage, "csv_chunks", interrupt)
    else:
        monkeypatch.setattr(
            Path, "rename", lambda a, b: interrupt() if a.name == "new" else rename(a, b)
        )
    with pytest.raises(KeyboardInterrupt):
        write_result(made_up(seed=2), out, overwrite=True)
    assert contents(tmp_path) == before


def test_the_working_directory_and_a_link_stay_what_they_are(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "here")
    monkeypatch.chdir(tmp_path / "here")
    write_result(made_up(seed=1), ".")
    write_result(made_up(seed=2), tmp_path / "link", overwrite=True)
    assert {path.name for path in Path().iterdir()} == FILES
    assert read_result(".").summary["seed"] == 2
    assert (tmp_path / "link").is_symlink()


def test_fresh_directories_differ_and_stay_under_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = {fresh_directory("../a b") for _ in range(3)}
    assert len(made) == 3
    assert all(re.fullmatch(r"results/a-b-\d{8}-\d{6}(-\d)?", path.as_posix()) for path in made)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("summary.json", '{"format": 2}', "format 2.*upgrade"),
        ("summary.json", "[]", "states no format"),
        ("summary.json", "{", "line 1"),
        ("schedules.csv", "timestamp\nnoon\n", "noon"),
        ("rounds.csv", None, "No such file"),
        ("messages.jsonl", '{"time": 0, "topic": "a", "payload": 1}\n{', "line 2"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(tmp_path, name, text, cause):
    write_result(made_up(), tmp_path)
    (tmp_path / name).unlink()
    if text:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_result(tmp_path)
