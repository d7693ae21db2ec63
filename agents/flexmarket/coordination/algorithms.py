"""The algorithms by name."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from flexmarket.coordination.admm import admm
from flexmarket.coordination.rounds import Round
from flexmarket.coordination.search import Search
from flexmarket.coordination.settings import AlgorithmSettings
from flexmarket.errors import InputError

Algorithm: TypeAlias = Callable[[Search], Iterator[Round]]
"""Yields rounds. When it resumes, the replies are in the book and the search is up to date."""

ALGORITHMS: dict[str, Algorithm] = {"admm": admm}


def needs_site_data(settings: AlgorithmSettings) -> bool:
    """Whether the homes must disclose their models."""
    return settings.name == "central"


def find_algorithm(name: str) -> Algorithm:
    """The algorithm of that name."""
    if name not in ALGORITHMS:
        known = ", ".join(sorted(ALGORITHMS))
        raise InputError(f"algorithm.name: there is no algorithm {name!r}; choose from {known}")
    return ALGORITHMS[name]
