"""`flexmarket reproduce`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say
from flexmarket.errors import FlexmarketError, InputError

if TYPE_CHECKING:
    from flexmarket.study.bench import Limits
    from flexmarket.study.reproduction import Reproduction


def reproduce(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO",
            help=f"{options.SCENARIO_HELP} Its homes and prices get the paper's requests. "
            "By default, the synthetic portfolio.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Few homes and low limits: under a minute.")
    ] = False,
    figures: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,...",
            help="Any of alfo, alfm, convergence, scaling, errors, cost. By default, all.",
        ),
    ] = None,
    sizes: Annotated[
        str | None,
        typer.Option(
            metavar="N,N,...", help="Numbers of homes for scaling. The rest use the largest."
        ),
    ] = None,
    max_rounds: Annotated[
        int | None, typer.Option(metavar="N", help="The most rounds of one run.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The longest search of one run.")
    ] = None,
    out: options.Out = None,
    solver: options.Solver = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Redraw the paper's six result figures, and set its claims beside what is measured."""
    with exit_status():
        from flexmarket.cli.progress import watch_run
        from flexmarket.scenario.loader import load
        from flexmarket.study import reproduction

        options.check_out(out, overwrite, reproduction.LAYOUT)
        overrides = options.overrides_of(changes, {"solver.name": solver, "seed": seed})
        if scenario is None:
            scenario, overrides = reproduction.DEFAULT, reproduction.DEFAULT_SETTINGS | overrides
        case = load(scenario, overrides)
        given = {"sizes": _sizes(sizes), "max_rounds": max_rounds, "time_limit_s": time_limit}
        limits = _limits(quick, given, overrides)
        done = reproduction.reproduce(case, limits, options.split(figures), broker, watch_run)
        directory = options.save(done, out, overwrite)
        note("")
        _show(done)
        say(f"\nResult: {directory}")
        if failures := done.problems():
            raise FlexmarketError("\n".join(failures))


def _sizes(text: str | None) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(map(int, options.split(text) or ()))
    except ValueError:
        raise InputError(f"--sizes: should be whole numbers, as in 10,50, not {text!r}") from None


def _limits(quick: bool, given: dict[str, Any], overrides: dict[str, Any]) -> "Limits":
    """The mode's limits, under those of `--set algorithm.…`, under those of their own options."""
    from flexmarket.study.bench import Limits

    limits = Limits.quick() if quick else Limits()
    for changes in ({key: overrides.get(f"algorithm.{key}") for key in given}, given):
        limits = replace(limits, **{key: n for key, n in changes.items() if n is not None})
    return limits


def _show(done: "Reproduction") -> None:
    from flexmarket.cli.tables import show_table

    say(f"{done.conditions()}\n")
    claims = done.claims.drop(columns="figure")
    show_table(list(claims.columns), claims.to_numpy().tolist(), "left")
