"""`flexmarket trace`."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import note, say
from flexmarket.errors import InputError

if TYPE_CHECKING:
    from flexmarket.testbed.trace import Line


def trace(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="FILE", help="A messages.jsonl or a result folder. Without one, it listens."
        ),
    ] = None,
    broker: options.Url = options.LOCAL_BROKER,
    run: Annotated[
        str | None, typer.Option("--run", metavar="NAME", help="Listen to this run only.")
    ] = None,
    party: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Show only this site, buyer, or kind of party."),
    ] = None,
    types: Annotated[
        str | None, typer.Option("--type", metavar="A,B,...", help="Show only these messages.")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Show only the breaches.")] = False,
    payloads: Annotated[bool, typer.Option("--payloads", help="Show the JSON too.")] = False,
) -> None:
    """Show a recorded or a live conversation, and check it against the protocol."""
    with exit_status(), ExitStack() as stack:
        from flexmarket.protocol.codec import MESSAGE_TYPES
        from flexmarket.report.words import count

        kinds = options.split(types) or ()
        for kind in sorted(set(kinds) - set(MESSAGE_TYPES)):
            raise InputError(f"--type: {kind!r} is none of {', '.join(MESSAGE_TYPES)}")
        messages = breaches = 0
        for line in _lines(source, broker, run, stack):
            messages, breaches = messages + 1, breaches + line.is_breach
            if (line.is_breach or not check) and line.concerns(party, kinds):
                say(f"{f'message {messages}:' if check else ''}{line}")
                if payloads:
                    say(f"{'':10}{line.entry.payload.decode(errors='replace')}")
        say(f"{count(messages, 'message')}, of which {breaches:,} broke the protocol.")
    raise typer.Exit(1 if breaches else 0)


def _lines(source: Path | None, broker: str, run: str | None, stack: ExitStack) -> Iterator["Line"]:
    from flexmarket.protocol.topics import check_run, everything
    from flexmarket.testbed.trace import judged, live, recorded
    from flexmarket.transport.connect import check_shared, open_link

    if source is not None:
        return judged(recorded(source))
    check_shared(broker)
    if run is not None:
        check_run(run)
    link = stack.enter_context(open_link(broker, user="observer"))
    link.subscribe([everything(run or "+")])
    note(f"Listening to {link.description}. Stop with Ctrl-C.")
    return judged(live(link), from_the_start=False)
