"""`flexmarket compare`: one market, run with each of several algorithms."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.terminal import note, say

if TYPE_CHECKING:
    from flexmarket.simulation.progress import Listener, Progress
    from flexmarket.study.comparison import Comparison

#: The paper's variants get this many iterations in a comparison, unless a limit is given.
_ITERATIONS = 30
#: It solves an iteration of the paper's variants in about a third of CBC's time.
_SOLVER = "highs"
#: Off a terminal, a comparison prints a line once in so many rounds.
_ROUNDS_A_LINE = 5


def compare(
    scenario: options.Source = None,
    algorithms: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="Names, or FILE.py:FUNCTION. By default, all."),
    ] = None,
    max_iterations: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The most iterations of the paper's five variants. By default, the scenario's "
            f"algorithm.max_rounds, or else {_ITERATIONS}.",
        ),
    ] = None,
    out: options.Out = None,
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="auto|cbc|highs",
            help="The homes' MILP solver. By default, the one that the scenario names, or else "
            "HiGHS.",
        ),
    ] = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a market with several algorithms, and compare their effort and their cost."""
    from flexmarket.cli.study.comparison_text import outcome_line, print_comparison
    from flexmarket.cli.tables import conclude
    from flexmarket.study import comparison
    from flexmarket.study.trials import with_solver

    options.check_out(out, overwrite, comparison.LAYOUT)
    case = options.scenario_of(scenario, changes, solver, seed)
    if solver is None and case.settings.solver.name == "auto":
        case = with_solver(case, name=_SOLVER)
    limit = max_iterations or case.settings.algorithm.max_rounds or _ITERATIONS
    stages: list[Comparison] = []

    def keep(so_far: "Comparison") -> None:
        stages.append(so_far)
        note(f"  {outcome_line(so_far)}")

    names = options.split(algorithms)
    try:
        compared = comparison.compare(
            case, names, broker, _watch_rounds, max_iterations=limit, progress=keep
        )
        directory = options.save(compared, out, overwrite)
    except KeyboardInterrupt:
        if stages:
            directory = options.save(stages[-1], out, overwrite)
            print_comparison(stages[-1])
            say(f"\nResult: {directory}")
        raise
    print_comparison(compared)
    conclude(compared.table.set_index("algorithm"), directory)


@contextmanager
def _watch_rounds(label: str) -> Iterator["Listener"]:
    """Show a run's rounds: in a bar on a terminal, and elsewhere in a line every few rounds."""
    from rich.console import Console

    from flexmarket.cli.progress import watch_run
    from flexmarket.report.words import where

    has_bar, told = Console(stderr=True).is_interactive, set[tuple[int, int]]()

    def listen(now: "Progress") -> None:
        listener(now)
        if not has_bar and now.round % _ROUNDS_A_LINE == 1 and (now.session, now.round) not in told:
            told.add((now.session, now.round))
            note(f"  {where(now)}")

    with watch_run(label) as listener:
        yield listen
