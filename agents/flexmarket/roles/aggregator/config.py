"""The aggregator's configuration, which holds no site's data."""

from dataclasses import dataclass

from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.roles.operator.state import MarketConfig


@dataclass(frozen=True)
class AggregatorConfig(MarketConfig):
    """The market's configuration, together with the seller's sites and algorithm."""

    sites: tuple[str, ...]
    #: The sites whose HEMS is an outside agent, not a part of this simulation.
    outside: frozenset[str]
    algorithm: AlgorithmSettings
    #: Whether the run has no forecast error, so that a reading must match its plan.
    perfect_forecasts: bool = False
