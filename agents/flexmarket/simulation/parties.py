"""Choose the parties that a process hosts, and the login that it uses."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from flexmarket.errors import InputError
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.readers.problems import did_you_mean, hint_or_choices
from flexmarket.scenario.scenario import Scenario
from flexmarket.transport.address import SIMULATOR


class Parties(NamedTuple):
    """The parties on one connection, and its default user name on a broker with logins."""

    user: str
    addresses: Sequence[Address]

    @classmethod
    def alone(cls, address: Address) -> "Parties":
        return cls(str(address), [address])


def whole_market(scenario: Scenario) -> Parties:
    """Return all the scenario's parties, except those that outside agents play."""
    names = [b.terms.name for b in scenario.buyers]
    buyers = [Address("buyer", n) for n in names if n not in scenario.settings.outside.buyers]
    return Parties(SIMULATOR, [*_own_sites(scenario), *buyers, OBSERVER, AGGREGATOR])


def some_sites(scenario: Scenario, choice: str | None) -> Parties:
    """Return the HEMS agents that the option `--sites` selects.

    Args:
        scenario: The scenario that lists the sites.
        choice: A site's name, a range `FIRST-LAST` of indices from 0, or None for all sites that no
            outside agent plays.
    """
    names = [site.name for site in scenario.sites]
    if choice is None:
        if not _own_sites(scenario):
            raise InputError(f"{scenario.name}: every site is outside; choose one with --sites")
        return Parties("host", _own_sites(scenario))
    if choice in names:
        return Parties.alone(Address("hems", choice))
    ends = re.fullmatch(r"(\d{1,9})-(\d{1,9})", choice)
    if not ends or not int(ends[1]) <= int(ends[2]) < len(names):
        raise InputError(
            f"{choice!r} is neither a site of {scenario.name} nor a range within "
            f"0-{len(names) - 1}{did_you_mean(choice, names)}"
        )
    chosen = names[int(ends[1]) : int(ends[2]) + 1]
    return Parties(f"host.{choice}", [Address("hems", name) for name in chosen])


def one_buyer(scenario: Scenario, role: str, name: str | None) -> Parties:
    """Return the buyer with `role` (dso or brp). `name` is needed only if there are several."""
    names = [buyer.terms.name for buyer in scenario.buyers if buyer.terms.role == role]
    if not names:
        raise InputError(f"{scenario.name}: has no buyer with the role {role}")
    if name is None and len(names) > 1:
        raise InputError(f"{scenario.name}: choose a {role} with --name: {', '.join(names)}")
    if name is not None and name not in names:
        raise InputError(f"{scenario.name}: has no {role} {name!r}{hint_or_choices(name, names)}")
    return Parties.alone(Address("buyer", name or names[0]))


def logins_of(scenario: Scenario, ranges: Sequence[str]) -> dict[str, Sequence[Address]]:
    """Return each broker login that the scenario needs, with the sites that the login hosts.

    Args:
        scenario: The scenario that lists the sites and buyers.
        ranges: The values of `--sites`, each of which gets a login of its own.
    """
    everyone = [
        *(Address("hems", name) for name in scenario.site_names),
        *(Address("buyer", buyer.terms.name) for buyer in scenario.buyers),
    ]
    own: dict[str, Sequence[Address]] = {
        str(user): () for user in (SIMULATOR, AGGREGATOR, OBSERVER, *everyone)
    }
    return own | {"host": _own_sites(scenario)} | dict(some_sites(scenario, r) for r in ranges)


def _own_sites(scenario: Scenario) -> list[Address]:
    outside = set(scenario.settings.outside.sites)
    return [Address("hems", site.name) for site in scenario.sites if site.name not in outside]
