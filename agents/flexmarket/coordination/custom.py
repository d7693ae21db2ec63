"""An update rule from a user's own file, checked at every step."""

from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np

from flexmarket.coordination.steering import Portfolio, Rule, Step
from flexmarket.errors import InputError
from flexmarket.plugins import blamed_on, load_plugin


def custom_rule(name: str) -> Rule:
    """The rule `file.py:function`. Its faults become InputErrors that name the file."""
    load_plugin(name)
    return partial(_checked_steps, name)


def _checked_steps(name: str, portfolio: Portfolio) -> Generator[Step, None, bool]:
    with blamed_on(name):
        steps = load_plugin(name)(portfolio)
        if not isinstance(steps, Generator):
            raise InputError(f"{name}: should be a generator that yields a Step for each round")
        while True:
            try:
                step = next(steps)
            except StopIteration as stop:
                return bool(stop.value)
            yield _checked(name, step, len(portfolio.request_kwh))


def _checked(name: str, step: Any, limits: int) -> Step:
    if not isinstance(step, Step):
        raise InputError(f"{name}: should yield a Step, not {type(step).__name__}")
    prices_eur_kwh = np.array(step.prices_eur_kwh, dtype=float)
    equalities = np.array(step.equalities, dtype=bool)
    if prices_eur_kwh.shape != (limits,) or equalities.shape not in ((), (limits,)):
        raise InputError(f"{name}: a Step's arrays need one entry for each limit, here {limits}")
    if not np.isfinite(prices_eur_kwh).all():
        raise InputError(f"{name}: a Step's prices should be finite")
    if not (0 <= step.rho < np.inf and 0 <= step.proximal < np.inf):
        raise InputError(f"{name}: a Step's rho and proximal should be finite and at least 0")
    return Step(prices_eur_kwh, float(step.rho), float(step.proximal), equalities)
