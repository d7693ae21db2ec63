"""The coordination problem: coupling limits on the net load of groups of sites."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Coupling(NamedTuple):
    """The left-hand side of a limit: a signed, weighted sum of net loads in one period.

    Multipliers are stored by coupling, so that they give a bound for any problem on the same sum.
    """

    sites: frozenset[str]
    period: int
    sign: int
    coefficients: frozenset[tuple[str, float]] = frozenset()


@dataclass(frozen=True)
class Limit:
    """One coupling constraint: `sign × (Σ coefficient × net load − net_kwh) ≤ Σ shortfall[relief]`.

    The sum runs over `sites` in `period`. Sign +1 gives an upper limit, as for up-regulation, and
    −1 a lower limit. A limit without `relief` is firm: it allows no shortfall.
    """

    sites: frozenset[str]
    period: int
    sign: Literal[1, -1]
    net_kwh: float
    relief: tuple[int, ...] = ()
    """The indices, in the problem's `wanted_kwh`, of the shortfalls that relax this limit."""
    coefficients: Mapping[str, float] = field(default_factory=dict, hash=False)
    """The weight of each site's net load, of either sign; 1 for a site that is not listed.
    Tolerances apply to the weighted sum in kWh, so scale the largest weight to about 1."""

    def __post_init__(self) -> None:
        for site, weight in self.coefficients.items():
            if site not in self.sites or not math.isfinite(weight):
                raise ValueError(f"a limit cannot have the coefficient {weight} for site {site!r}")

    def signed_coefficient(self, site: str) -> float:
        """Return `sign × coefficient` for a site, or zero if the limit does not include it."""
        return self.sign * self.coefficients.get(site, 1.0) if site in self.sites else 0.0

    @property
    def coupling(self) -> Coupling:
        """The limit's left-hand side, as a hashable key for its multiplier."""
        weights = frozenset(item for item in self.coefficients.items() if item[1] != 1)
        return Coupling(self.sites, self.period, self.sign, weights)


@dataclass(frozen=True)
class CoordinationProblem:
    """The task of choosing one plan for each site so that all limits are met at least cost (ALFM).

    If that is infeasible, the objective is `cost + penalty_eur_kwh2 × Σ shortfall²` (ALFO), where
    shortfall k lies between 0 and `wanted_kwh[k]`. If `penalty_eur_kwh2` is None, the shortfall
    is minimised first and the cost second.
    """

    limits: tuple[Limit, ...]
    wanted_kwh: tuple[float, ...]
    penalty_eur_kwh2: float | None
