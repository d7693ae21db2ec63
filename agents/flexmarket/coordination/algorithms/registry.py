"""The registry of coordination algorithms by name."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial

from flexmarket.coordination.algorithms.central import central
from flexmarket.coordination.algorithms.column_generation import admm
from flexmarket.coordination.algorithms.paper_admm import VARIANTS
from flexmarket.coordination.algorithms.rules import custom_rule, run_rule
from flexmarket.coordination.algorithms.stopping import Run
from flexmarket.coordination.problem.pool import Computation, Round
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.errors import InputError
from flexmarket.plugins import is_plugin
from flexmarket.protocol.observer_messages import StopReason


@dataclass(frozen=True)
class Algorithm:
    """A coordination algorithm, with its default limits on rounds and time."""

    rounds: Callable[[Run], Generator[Round | Computation, None, StopReason]]
    """Yields the rounds and returns why it stopped. The replies are in the pool when it resumes."""
    max_rounds: int = 100
    time_limit_s: float = 600.0
    stops_on_gap: bool = False
    """Whether convergence means a proven gap. Otherwise the update rule decides."""


ALGORITHMS: dict[str, Algorithm] = {
    "admm": Algorithm(admm, max_rounds=120, time_limit_s=math.inf, stops_on_gap=True),
    "central": Algorithm(central, stops_on_gap=True),
    **{
        name: Algorithm(partial(run_rule, variant), max_rounds=200 if name == "regular" else 100)
        for name, variant in VARIANTS.items()
    },
}


def needs_site_data(settings: AlgorithmSettings) -> bool:
    """Return whether the configured algorithm requires the homes to disclose their models."""
    return settings.name == "central"


def find_algorithm(name: str) -> Algorithm:
    """Return the built-in algorithm `name`, or load a user's update rule `FILE.py:FUNCTION`."""
    if is_plugin(name):
        return Algorithm(partial(run_rule, custom_rule(name)))
    if name not in ALGORITHMS:
        raise InputError(
            f"algorithm.name: there is no algorithm {name!r}; "
            f"choose from {', '.join(ALGORITHMS)}, or name your own as FILE.py:FUNCTION"
        )
    return ALGORITHMS[name]
