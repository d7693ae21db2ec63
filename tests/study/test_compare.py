import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import flexmarket
from flexmarket.cli.app import app
from markets import buyer, scenario, window

CASE = {"algorithm__max_rounds": 6}


@pytest.fixture(scope="module")
def compared():
    case = scenario(buyer("dso", window(3)), **CASE)
    return flexmarket.compare(case, ["admm", "central", "two-step"], broker="memory")


def test_each_row_holds_the_figures_of_its_own_run(compared):
    table = compared.table.set_index("algorithm")
    assert list(table.index) == ["admm", "central", "two-step"]
    for name, result in compared.results.items():
        assert table.loc[name, "cost_eur"] == result.summary["flexibility_cost_eur"]
        assert table.loc[name, "messages"] == len(result.messages)
        assert table.loc[name, "rounds"] == len(result.rounds)
    assert (table["shortfall_kwh"] < 1e-3).all()


def test_all_are_judged_against_the_best_bound_of_any(compared):
    table = compared.table
    assert (table["best_bound_eur"] == table["own_bound_eur"].max()).all()
    assert table["above_bound"].between(-1e-6, 0.5).all()
    assert not table.set_index("algorithm").loc["two-step", "converged"]


def test_a_saved_comparison_replaces_only_its_own_kind(compared, tmp_path):
    folder = compared.save(tmp_path / "out")
    saved = pd.read_csv(folder / "comparison.csv")
    assert saved["cost_eur"].tolist() == pytest.approx(compared.table["cost_eur"].tolist())
    assert json.loads((folder / "study.json").read_text())["sites"] == 4
    assert (folder / "rounds.png").read_bytes().startswith(b"\x89PNG")
    result = compared.results["admm"].save(tmp_path / "result")
    with pytest.raises(flexmarket.InputError):
        compared.save(result, overwrite=True)


def test_one_failing_algorithm_does_not_lose_the_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def bad(portfolio):\n    yield 1 / 0\n")
    arguments = ["--algorithms", "mine.py:bad,admm", "--broker", "memory", "--solver", "highs"]
    settings = ["--set", "profiles.synthetic=4", "--set", "solver.workers=0", "--out", "out"]
    done = CliRunner().invoke(app, ["compare", *arguments, *settings])
    assert done.exit_code == 1
    assert "mine.py, line 2: ZeroDivisionError" in done.output
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert table["cost_eur"].notna().tolist() == [False, True]


def test_a_wrong_name_is_refused_before_the_first_run():
    with pytest.raises(flexmarket.InputError, match="two-steps"):
        flexmarket.compare(scenario(), ["admm", "two-steps"], watch=pytest.fail)
