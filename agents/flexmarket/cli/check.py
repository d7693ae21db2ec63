"""`flexmarket check`."""

from flexmarket.cli import options
from flexmarket.cli.exits import exit_status
from flexmarket.cli.terminal import say
from flexmarket.errors import InputError


def check(scenario: options.Source = None, changes: options.Changes = None) -> None:
    """Show how a scenario and its files are understood, and every problem, without solving."""
    with exit_status():
        from flexmarket.report.inventory import inventory
        from flexmarket.report.words import count
        from flexmarket.scenario.loader import examine

        case, findings = examine(scenario, options.overrides_of(changes, {}))
        warnings = [f"Warning: {warning}" for warning in findings.warnings]
        for block in (findings.notes, list(inventory(case)) if case else [], warnings):
            if block:
                say("\n".join(block) + "\n")
        if findings.problems:
            raise InputError(
                "\n".join([count(len(findings.problems), "problem"), *findings.problems])
            )
        say("No problems found.")
