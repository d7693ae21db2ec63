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
    #: The most that a peak charge or lost service can add to one kWh.
    surcharge_eur_kwh: float = 0.0

    @property
    def is_exact(self) -> bool:
        """Whether the searches aim at a proof: in a single session, or for a stated gap.

        Otherwise each home's plan may be `GOOD_PLAN_EUR` a day from its optimum.
        """
        return len(self.session_windows) == 1 or "gap" in self.algorithm.model_fields_set
