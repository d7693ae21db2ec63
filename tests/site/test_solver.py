import tempfile

import numpy as np
import pytest

from flexmarket.errors import FlexmarketError
from flexmarket.optimisation import cbc, growing
from flexmarket.optimisation.program import Precision, Program, Solution
from flexmarket.optimisation.solver import SolverSettings, solve


@pytest.fixture(params=["cbc", "highs"])
def solver(request):
    return SolverSettings(name=request.param)


def knapsack():
    program = Program()
    taken = program.binaries("x0", 3)
    program.at_most("row0", (taken * np.array([3.0, 2.0, 2.0])).sum(), 4.5)
    program.minimise(1.0 - taken * np.array([5.0, 3.0, 3.0]))
    return program, taken


def market_split(rows=6, columns=50):
    """A program with points that are easy to find and an optimum that takes hours to prove."""
    weights = np.random.default_rng(0).integers(0, 100, (rows, columns)).astype(float)
    program = Program()
    taken, over, under = (
        program.binaries("x1", columns),
        program.variables("x2", rows),
        program.variables("x3", rows),
    )
    program.equal("row1", weights @ taken - over + under, weights.sum(axis=1) // 2)
    program.minimise(over + under)
    return program, taken


def test_a_linear_program(solver):
    program = Program()
    made = program.variables("made", 3)
    program.at_most("full", made[:1], 4.0)
    program.at_least("demand", made.sum(), 7.0)
    program.equal("fixed", made[2:] + made[2:], 2.0)
    program.minimise(made * np.array([1.0, 2.0, 5.0]))
    solution = solve(program, solver)
    assert solution.value(made) == pytest.approx([4, 2, 1])
    assert solution.bound == pytest.approx(13)


def test_entries_are_named_by_their_part_and_their_period():
    program, late = Program(), np.array([False, True, True])
    heat = program.part("tank").variables("heat", 3)
    program.part("tank").during(late).at_least("warm", heat[late], 1.0)
    matrix = program.matrix()
    assert matrix.column_blocks[0].names() == ["tank_heat_0", "tank_heat_1", "tank_heat_2"]
    assert matrix.row_blocks[0].names() == ["tank_warm_1", "tank_warm_2"]


def test_milp_with_a_constant_cost(solver):
    program, taken = knapsack()
    solution = solve(program, solver)
    assert solution.value(taken) == pytest.approx([0, 1, 1])
    assert solution.objective == pytest.approx(-3)
    assert -3 - 1e-5 <= solution.bound <= -3 + 1e-9


def test_previous_shifts_by_one_period(solver):
    program = Program()
    level = program.variables("x5", 3, lower=-np.inf)
    program.equal("row5", level - level.previous(-5.0), np.array([1.0, 2.0, 3.0]))
    assert solve(program, solver).value(level) == pytest.approx([-4, -2, 1])


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("wanted", [1.5, 7.0])
def test_infeasible(solver, small, wanted):
    program, taken = knapsack()
    program.equal("row6", taken.sum(), wanted)
    solution = solve(program, solver, small=small)
    assert (solution.status, solution.values, solution.bound) == ("infeasible", None, None)


@pytest.mark.parametrize("time_limit_s", [1e-6, 0.1])
def test_a_time_limit_gives_no_optimum(solver, time_limit_s):
    program, taken = market_split()
    hurried = solver.model_copy(update={"time_limit_s": time_limit_s})
    solution = solve(program, hurried, small=True)
    assert solution.status == "stopped"
    assert (solution.bound or 0) <= 1e-6
    if solution.values is not None:
        assert solution.value(taken) == pytest.approx(solution.value(taken).round(), abs=1e-6)


@pytest.mark.parametrize("later_gap", [np.inf, 3.0])
@pytest.mark.parametrize("nodes", [1, 20, 100])
def test_a_search_stopped_by_its_nodes_has_a_whole_point_and_a_true_bound(solver, nodes, later_gap):
    program, taken = market_split(rows=2, columns=14)
    program.minimise(taken * 0.01 + 7.0)
    optimum = solve(program, solver).objective
    solution = solve(program, solver, Precision(1e-6, nodes, later_gap), small=True)
    assert solution.value(taken) == pytest.approx(solution.value(taken).round(), abs=1e-6)
    assert solution.bound - 1e-6 <= optimum <= solution.objective + 1e-6
    assert solution.objective - solution.bound <= later_gap + 1e-5


@pytest.mark.parametrize("name", ["plain", "with a space"])
def test_cbc_leaves_no_file(tmp_path, monkeypatch, name):
    folder = tmp_path / name
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(folder)
    assert solve(knapsack()[0], SolverSettings(name="cbc")).status == "optimal"
    assert not list(folder.iterdir())


def test_a_mask_can_be_a_limit():
    program = Program()
    on = program.binaries("on", 2)
    program.at_most("allowed", on, np.array([True, False]))
    program.minimise(-on)
    assert solve(program, SolverSettings(name="highs")).value(on).tolist() == [1, 0]


def test_a_bound_in_cbcs_log_above_its_solution_is_an_error(monkeypatch):
    real, log = cbc._solve, "Partial search - best objective -1 (best possible -0.9)"
    monkeypatch.setattr(cbc, "_solve", lambda *args: real(*args) and ("stopped", log))
    program = Program()
    program.minimise(-program.binaries("on", 1))
    with pytest.raises(FlexmarketError, match="bound exceeds its own solution"):
        solve(program, SolverSettings(name="cbc"), Precision(nodes=1))


@pytest.mark.parametrize("failures", [1, 2, 3])
def test_a_growing_lp_is_loaded_again_when_highs_fails_on_it(failures, monkeypatch):
    left, solved, one = [Solution("stopped")] * failures, growing.solved, np.arange(1)
    monkeypatch.setattr(growing, "solved", lambda highs: left.pop() if left else solved(highs))
    program = growing.GrowingProgram()
    program.add_rows("need", one, 2.0, np.array([np.inf]), {})
    program.add_columns("dear", one, np.array([3.0]), {"need": (one, one, np.ones(1))})
    first = program.solve()
    assert first.status == ("stopped" if failures == 3 else "optimal")
    assert failures == 3 or (first.objective, *first.duals) == pytest.approx((6, 3))
    program.add_columns("cheap", one, np.array([1.0]), {"need": (one, one, np.ones(1))})
    assert program.solve().objective == pytest.approx(2)
