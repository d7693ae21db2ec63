import json
import multiprocessing
import signal

import pandas as pd
import pytest
from typer.testing import CliRunner

import flexmarket
from flexmarket.cli.app import app
from flexmarket.cli.study.comparison_text import print_comparison
from markets import QUICK, buyer, scenario, window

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


def test_each_algorithm_has_its_own_panels_with_every_round_and_its_final_cost(compared):
    panels = compared.plot_rounds().axes
    for (name, result), error, cost in zip(
        compared.results.items(), panels[::2], panels[1::2], strict=True
    ):
        lines = {line.get_label(): line for line in cost.get_lines()}
        misses = result.rounds["primal_residual_kwh"] > 1e-3
        for verb, own in (("miss", misses), ("meet", ~misses)):
            line = lines.get(f"Replies that {verb} the request")
            assert list(line.get_xdata() if line else []) == result.rounds["round"][own].tolist()
        assert list(lines["Dispatched"].get_ydata()) == [result.summary["flexibility_cost_eur"]]
        verdict = "did not converge" if name == "two-step" else "converged"
        assert error.get_title("left") == f"{name}: {verdict}"
    assert compared.table["iterate_cost_eur"].notna().tolist() == [False, False, True]


def test_a_stopped_comparison_keeps_what_is_done_and_states_its_limit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(
        "import signal\ndef stop(portfolio):\n    yield signal.raise_signal(signal.SIGINT)\n"
    )
    arguments = ["--algorithms", "regular,mine.py:stop,admm", "--max-iterations", "2"]
    settings = ["--set", "profiles.synthetic=4", "--set", "solver.workers=0", "--out", "out"]
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    try:
        done = CliRunner().invoke(app, ["compare", *arguments, *settings, "--broker", "memory"])
    finally:  # a command that was stopped leaves its handlers in place
        for number, handler in handlers.items():
            if signal.getsignal(number) != handler:
                signal.signal(number, handler)
    assert done.exit_code == 130
    for text in (
        "Offer, round 1",
        "--algorithms regular --max-iterations 6",
        "had finished: mine.py:stop, admm.",
    ):
        assert text in done.output
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert table[["algorithm", "steps", "converged"]].to_numpy().tolist() == [["regular", 2, False]]
    about = json.loads((tmp_path / "out" / "study.json").read_text())
    assert (about["max_iterations"], about["unfinished"]) == (2, ["mine.py:stop", "admm"])
    assert about["solver"]["name"] == "highs"


def test_a_wrong_name_is_refused_before_the_first_run():
    with pytest.raises(flexmarket.InputError, match="two-steps"):
        flexmarket.compare(scenario(), ["admm", "two-steps"], watch=pytest.fail)


def compare_fast(case):
    """The row of `fast`, stopped after two iterations, and the comparison."""
    done = flexmarket.compare(case, ["fast"], "memory", max_iterations=2)
    return done.table.iloc[0], done


def printed(done, capsys):
    print_comparison(done)
    return " ".join(capsys.readouterr().out.split())


def test_the_output_says_how_far_a_variant_got(compared, capsys):
    row, rounds = compared.table.iloc[2], compared.results["two-step"].rounds
    errors_kwh = rounds["primal_residual_kwh"][:6].tolist()
    assert (row["least_residual_kwh"], row["iterate_residual_kwh"]) == (
        min(errors_kwh),
        errors_kwh[-1],
    )
    assert errors_kwh[row["least_residual_step"] - 1] == min(errors_kwh)
    text = printed(compared, capsys)
    assert "two-step reached its limit of 6 iterations" in text
    assert "Less was delivered" not in text


def test_a_declined_offer_is_shown_with_its_price_and_not_as_free_flexibility(capsys):
    case = scenario(buyer("dso", window(2), max_price_eur_kwh=0.001), profiles__synthetic=2)
    row, done = compare_fast(case)
    amounts = row[["requested_kwh", "offered_kwh", "ordered_kwh", "delivered_kwh", "cost_eur"]]
    assert amounts.tolist() == pytest.approx([2, 2, 0, 0, 0], abs=1e-3)
    assert row["offer_price_eur"] > 2 * 0.001
    assert "a declined offer costs nothing" in printed(done, capsys)
    assert done.plot_rounds().axes[1].get_title("left").startswith("Delivered 0 of 2 kWh")


def test_each_buyers_offer_is_a_search_with_its_own_closing_rounds(capsys):
    buyers = buyer("dso", window(2)), buyer("brp", window(1, "21:00", "22:00"))
    row, done = compare_fast(scenario(*buyers, profiles__synthetic=2))
    assert (row["delivered_kwh"], row["steps"]) == (pytest.approx(3, abs=1e-3), 4)
    rounds = done.trials[0].rounds
    assert (rounds["search"] == rounds["trade"] + 1).all()
    assert (rounds["is_closing"] == (rounds["kind"] != "step")).all()
    assert row["least_residual_step"] > 2
    assert "several searches" in printed(done, capsys)


def test_several_sessions_have_no_bound_and_the_iterates_of_the_last_real_search(capsys):
    rolling = {"rolling__every_periods": 12, "algorithm__gap": 0.008}
    row, done = compare_fast(scenario(buyer("dso", window(2)), profiles__synthetic=2, **rolling))
    assert done.rounds["kind"].iloc[-1] == "carry"
    assert row[["delivered_kwh", "iterate_residual_kwh"]].tolist() == pytest.approx([2, 2], abs=0.1)
    assert row[["best_bound_eur", "above_bound"]].isna().all()
    assert "No lower bound" in printed(done, capsys)


def test_on_a_grid_every_algorithm_cures_the_overload_at_no_less_than_the_bound():
    settings = {"seed": 5, "profiles.synthetic": 3, "horizon.period_minutes": 60, "ev.share": 1}
    settings |= {"prices": {"buy_eur_kwh": [0.1, 0.2] + [0.3] * 22, "sell_eur_kwh": 0.05}}
    settings |= {"heat_pump.share": 1, "grid.transformer_kva": 14}
    case = flexmarket.load("feeder-evening", QUICK | settings)
    done = flexmarket.compare(case, ["admm", "central", "fast"], "memory", max_iterations=2)
    for result in done.results.values():
        grid = result.summary["grid"]
        assert grid["metered"]["violated_periods"] == 0 < grid["baseline"]["violated_periods"]
    assert done.table["converged"].tolist() == [True, True, False]
    assert (done.table["above_bound"] > -1e-6).all()


def test_a_rule_of_prices_alone_has_iterations_too(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from flexmarket import Step\n"
        "def prices(portfolio):\n"
        "    for price in (0.001, 0.002):\n"
        "        yield Step(0 * portfolio.request_kwh + price)\n"
    )
    case = scenario(buyer("dso", window(2)), profiles__synthetic=2)
    (row,) = flexmarket.compare(case, [f"{tmp_path}/mine.py:prices"], "memory").table.itertuples()
    assert (row.steps, row.converged) == (2, False)
    assert row.iterate_residual_kwh > 1


def test_a_market_without_requests_has_nothing_to_compare(capsys):
    _, done = compare_fast(scenario(profiles__synthetic=1))
    assert "nothing to compare" in printed(done, capsys)
    assert done.plot_rounds().axes[0].get_title("left") == "fast: had nothing to search for"


def test_cbc_is_used_if_asked_for(tmp_path):
    arguments = ["--algorithms", "fast", "--max-iterations", "1", "--solver", "cbc"]
    for setting in ("profiles.synthetic=2", "buyers.dso.requests.0.kwh_per_period=2"):
        arguments += ["--set", setting]
    arguments += ["--set", "solver.workers=0", "--broker", "memory", "--out", str(tmp_path)]
    assert CliRunner().invoke(app, ["compare", *arguments]).exit_code == 0
    assert json.loads((tmp_path / "study.json").read_text())["solver"]["name"] == "cbc"
    delivered_kwh = pd.read_csv(tmp_path / "comparison.csv")["delivered_kwh"]
    assert delivered_kwh.tolist() == pytest.approx([2], abs=1e-3)


@pytest.mark.slow
def test_the_runs_share_their_solver_process_and_replace_it_if_it_dies():
    case = scenario(buyer("dso", window(2)), profiles__synthetic=2, solver__workers=1)
    others, workers = set(multiprocessing.active_children()), []

    def kill_after_the_second(so_far):
        workers.append(set(multiprocessing.active_children()) - others)
        if len(so_far.trials) == 2:
            (worker,) = workers[-1]
            worker.terminate()
            worker.join()

    names = ["regular", "fast", "pj", "two-step"]
    done = flexmarket.compare(
        case, names, "memory", max_iterations=1, progress=kill_after_the_second
    )
    assert workers[0] == workers[1] != workers[3]
    assert done.table["error"].ne("").tolist() == [False, False, True, False]
    assert set(multiprocessing.active_children()) == others
