"""`flexmarket agent`: one role as a process of its own."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer

from flexmarket.cli import options
from flexmarket.cli.run import save_and_print
from flexmarket.cli.terminal import note, say

if TYPE_CHECKING:
    from flexmarket.scenario.scenario import Scenario
    from flexmarket.simulation.model import ProcessModel
    from flexmarket.simulation.parties import Parties


Name: TypeAlias = Annotated[
    str | None,
    typer.Option("--name", metavar="NAME", help="Which buyer, where there are several."),
]


def hems(
    run: options.Run,
    scenario: options.Source = None,
    sites: Annotated[
        str | None,
        typer.Option(metavar="NAME|FIRST-LAST", help="One site, or a range from 0. Default: all."),
    ] = None,
    broker: options.Url = options.LOCAL_BROKER,
    solver: options.Solver = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
) -> None:
    """Play one home, or many on one connection."""
    from flexmarket.simulation.parties import some_sites

    case = options.scenario_of(scenario, changes, solver, seed)
    _serve(case, broker, run, some_sites(case, sites))


def buyer(role: str) -> Callable[..., None]:
    """Build the command that runs a DSO or a BRP."""

    def command(
        run: options.Run,
        scenario: options.Source = None,
        name: Name = None,
        broker: options.Url = options.LOCAL_BROKER,
        seed: options.Seed = None,
        changes: options.Changes = None,
    ) -> None:
        from flexmarket.simulation.parties import one_buyer

        case = options.scenario_of(scenario, changes, seed=seed)
        _serve(case, broker, run, one_buyer(case, role, name))

    return command


def aggregator(
    run: options.Run,
    scenario: options.Source = None,
    broker: options.Url = options.LOCAL_BROKER,
    algorithm: options.Algorithm = None,
    journal: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Its record for a restart. Default: RUN.journal.json."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Be the observer too, and write the result there."),
    ] = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Lead the market. Started again after a crash, it honours the orders that it had taken."""
    from flexmarket.protocol.topics import AGGREGATOR, OBSERVER
    from flexmarket.report.story import tell_run_report
    from flexmarket.simulation.parties import Parties
    from flexmarket.transport.address import SIMULATOR

    parties = Parties.alone(AGGREGATOR)
    if out is not None:
        options.check_out(out, overwrite)
        parties = Parties(SIMULATOR, [OBSERVER, AGGREGATOR])
    case = options.scenario_of(scenario, changes, seed=seed, algorithm=algorithm)
    model = _serve(case, broker, run, parties, journal or Path(f"{run}.journal.json"))
    if out is None:
        say("\n".join(tell_run_report(model.aggregator.run_report)))
    else:
        save_and_print(model.result(), out, overwrite)


def observer(
    run: options.Run,
    scenario: options.Source = None,
    broker: options.Url = options.LOCAL_BROKER,
    out: options.Out = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Record a run, and write its result folder. Start it first to have every message."""
    from flexmarket.protocol.topics import OBSERVER
    from flexmarket.simulation.parties import Parties

    options.check_out(out, overwrite)
    case = options.scenario_of(scenario, changes, seed=seed)
    model = _serve(case, broker, run, Parties.alone(OBSERVER))
    save_and_print(model.result(), out, overwrite)


def _serve(
    scenario: "Scenario", broker: str, run: str, parties: "Parties", journal: Path | None = None
) -> "ProcessModel":
    """Connect the parties to the broker, and run them until the market closes."""
    from flexmarket.cli.progress import WaitLines, show_progress
    from flexmarket.protocol.topics import AGGREGATOR
    from flexmarket.report.words import count
    from flexmarket.simulation.model import ProcessModel
    from flexmarket.transport.connect import check_shared

    check_shared(broker)
    model = ProcessModel(scenario, broker, run, parties, journal)
    first, *others = parties.addresses
    who = count(len(parties.addresses), "home") if others and first.party == "hems" else None
    who = who or " and ".join(map(str, parties.addresses))
    with model:
        note(f"Playing {who} in the run {run!r}, over {model.broker_description}.")
        if AGGREGATOR not in parties.addresses:
            model.serve(on_wait=WaitLines())
        else:
            if model.is_resumed:
                note(f"Carrying on from {journal}. To start anew, delete it.")
            with show_progress() as progress:
                model.serve(progress)
    note("The run is over.")
    return model
