"""The algorithms by name."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from flexmarket.coordination.algorithms.central import central
from flexmarket.coordination.algorithms.column_generation import admm
from flexmarket.coordination.algorithms.paper_admm import VARIANTS
from flexmarket.coordination.algorithms.rules import custom_rule, run_rule
from flexmarket.coordination.algorithms.run import Run
from flexmarket.coordination.problem.pool import Computation, Round
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.errors import InputError
from flexmarket.plugins import is_plugin


@dataclass(frozen=True)
class Algorithm:
    """A source of rounds, and the limits that it has unless the settings give others."""

    rounds: Callable[[Run], Iterator[Round | Computation]]
    """When it resumes, the replies are in the pool."""
    max_rounds: int = 100
    time_limit_s: float = 600.0


ALGORITHMS: dict[str, Algorithm] = {
    "admm": Algorithm(admm, max_rounds=120, time_limit_s=math.inf),
    "central": Algorithm(central),
    **{
        name: Algorithm(partial(run_rule, variant), max_rounds=200 if name == "regular" else 100)
        for name, variant in VARIANTS.items()
    },
}


def needs_site_data(settings: AlgorithmSettings) -> bool:
    """Whether the homes must disclose their models."""
    return settings.name == "central"


def find_algorithm(name: str) -> Algorithm:
    """The algorithm of that name, or the rule in `file.py:function`."""
    if is_plugin(name):
        return Algorithm(partial(run_rule, custom_rule(name)))
    if name not in ALGORITHMS:
        raise InputError(
            f"algorithm.name: there is no algorithm {name!r}; "
            f"choose from {', '.join(ALGORITHMS)}, or name your own as FILE.py:FUNCTION"
        )
    return ALGORITHMS[name]
