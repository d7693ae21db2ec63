import tempfile

import numpy as np
import pytest

from flexmarket.site.program import Program
from flexmarket.site.solver import SolverSettings, solve


@pytest.fixture(params=["cbc", "highs"])
def solver(request):
    return SolverSettings(name=request.param)


def knapsack():
    program = Program()
    taken = program.binaries(3)
    program.at_most((taken * np.array([3.0, 2.0, 2.0])).sum(), 4.5)
    program.minimise(1.0 - taken * np.array([5.0, 3.0, 3.0]))
    return program, taken


def market_split():
    """A program with points that are easy to find and an optimum that takes hours to prove."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    program = Program()
    taken, over, under = program.binaries(50), program.variables(6), program.variables(6)
    program.equal(weights @ taken - over + under, weights.sum(axis=1) // 2)
    program.minimise(over + under)
    return program, taken


def test_lp_values_and_duals(solver):
    program = Program()
    made = program.variables(3)
    full = program.at_most(made[:1], 4.0)
    demand = program.at_least(made.sum(), 7.0)
    fixed = program.equal(made[2:] + made[2:], 2.0)
    program.minimise(made * np.array([1.0, 2.0, 5.0]))
    solution = solve(program, solver)
    assert solution.value(made) == pytest.approx([4, 2, 1])
    assert solution.bound == pytest.approx(13)
    duals = np.concatenate([solution.duals[rows] for rows in (full, demand, fixed)])
    assert duals == pytest.approx([-1, 2, 1.5])


def test_milp_with_a_constant_cost(solver):
    program, taken = knapsack()
    solution = solve(program, solver)
    assert solution.value(taken) == pytest.approx([0, 1, 1])
    assert solution.objective == pytest.approx(-3)
    assert -3 - 1e-5 <= solution.bound <= -3 + 1e-9


def test_previous_shifts_by_one_period(solver):
    program = Program()
    level = program.variables(3, lower=-np.inf)
    program.equal(level - level.previous(-5.0), np.array([1.0, 2.0, 3.0]))
    assert solve(program, solver).value(level) == pytest.approx([-4, -2, 1])


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("wanted", [1.5, 7.0])
def test_infeasible(solver, small, wanted):
    program, taken = knapsack()
    program.equal(taken.sum(), wanted)
    solution = solve(program, solver, small=small)
    assert (solution.status, solution.values, solution.bound) == ("infeasible", None, None)


@pytest.mark.parametrize(("time_limit_s", "node_limit"), [(1e-6, None), (0.1, None), (60, 5)])
def test_a_limit_gives_no_optimum_and_no_bound(solver, time_limit_s, node_limit):
    program, taken = market_split()
    hurried = solver.model_copy(update={"time_limit_s": time_limit_s})
    solution = solve(program, hurried, node_limit=node_limit, small=True)
    assert (solution.status, solution.bound) == ("stopped", None)
    if solution.values is not None:
        assert solution.value(taken) == pytest.approx(solution.value(taken).round(), abs=1e-6)


@pytest.mark.parametrize("name", ["plain", "with a space"])
def test_cbc_leaves_no_file(tmp_path, monkeypatch, name):
    folder = tmp_path / name
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(folder)
    assert solve(knapsack()[0], SolverSettings()).status == "optimal"
    assert not list(folder.iterdir())
