"""A message-based multi-agent simulation of a local flexibility market.

    import flexmarket

    result = flexmarket.run(flexmarket.load("scenario.toml"))
    print(result.story())

The names below are imported on first use, so that the command and its workers start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from flexmarket.errors import FlexmarketError, InputError

__all__ = [
    "Comparison",
    "Decision",
    "FlexmarketError",
    "InputError",
    "Limits",
    "Market",
    "Offer",
    "Portfolio",
    "Progress",
    "Regimes",
    "Reproduction",
    "Result",
    "Scenario",
    "Step",
    "Sweep",
    "compare",
    "load",
    "local_broker",
    "read_result",
    "regimes",
    "reproduce",
    "run",
    "site_problem",
    "sweep",
]

_NAMES_BY_MODULE = {
    "api": ["Market", "run"],
    "coordination.algorithms.rules": ["Portfolio", "Step"],
    "market.decision": ["Decision", "Offer"],
    "report.result": ["Result", "read_result"],
    "scenario.loader": ["load"],
    "scenario.scenario": ["Scenario"],
    "scenario.site_problem": ["site_problem"],
    "simulation.progress": ["Progress"],
    "study.case_study": ["Limits"],
    "study.comparison": ["Comparison", "compare"],
    "study.regimes": ["Regimes", "regimes"],
    "study.reproduction": ["Reproduction", "reproduce"],
    "study.sweep": ["Sweep", "sweep"],
    "transport.connect": ["local_broker"],
}

if TYPE_CHECKING:
    from flexmarket.api import Market, run
    from flexmarket.coordination.algorithms.rules import Portfolio, Step
    from flexmarket.market.decision import Decision, Offer
    from flexmarket.report.result import Result, read_result
    from flexmarket.scenario.loader import load
    from flexmarket.scenario.scenario import Scenario
    from flexmarket.scenario.site_problem import site_problem
    from flexmarket.simulation.progress import Progress
    from flexmarket.study.case_study import Limits
    from flexmarket.study.comparison import Comparison, compare
    from flexmarket.study.regimes import Regimes, regimes
    from flexmarket.study.reproduction import Reproduction, reproduce
    from flexmarket.study.sweep import Sweep, sweep
    from flexmarket.transport.connect import local_broker

    __version__: str
else:  # hidden from type checkers, which would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
