"""The paper's five ADMM variants, each of which is its Algorithm 1 with some parts disabled."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.rules import Portfolio, Step
from flexmarket.coordination.problem.settings import AlgorithmSettings

_LARGEST = 1e6
"""Cap on ρ and |λ|, which would otherwise overflow under an infeasible request."""


@dataclass(frozen=True)
class Variant:
    """An ADMM update rule, defined by which parts of the paper's Algorithm 1 are enabled."""

    fast: bool = False
    """Whether the penalty parameter ρ adapts to the ratio of the residuals."""
    jacobian: bool = False
    """Whether the proximal term P and the damping γ of proximal Jacobian ADMM apply."""
    control: bool = False
    """Whether the soft dual update has the integral gain K^i and the derivative gain K^d."""

    def __call__(self, portfolio: Portfolio) -> Generator[Step, None, bool]:
        """Yield ADMM steps until the primal and dual residuals are within their tolerances."""
        settings = self.effective(portfolio.settings)
        request_kwh, equalities = _norm(portfolio.request_kwh), portfolio.sole_requests
        least_eur_kwh = np.where(equalities, -_LARGEST, 0.0)
        duals = Duals(np.zeros(len(equalities)), settings.rho)
        r_kwh = primal_residual(portfolio.excess_kwh, equalities)
        while True:
            yield Step(duals.lambda_eur_kwh, duals.rho, settings.proximal, equalities)
            held, before_kwh = equalities | (duals.lambda_eur_kwh != 0), r_kwh
            r_kwh = primal_residual(portfolio.excess_kwh, held)
            s_kwh = r_kwh - before_kwh
            if has_converged(r_kwh, s_kwh, request_kwh, settings):
                return True
            duals = updated(duals, r_kwh, s_kwh, request_kwh, settings).clipped(least_eur_kwh)

    def effective(self, settings: AlgorithmSettings) -> AlgorithmSettings:
        """Return the settings with the parameters of each disabled part set to have no effect."""
        return settings.model_copy(
            update=({} if self.fast else {"tau_incr": 1.0, "tau_decr": 1.0})
            | ({} if self.jacobian else {"gamma": 1.0, "proximal": 0.0})
            | ({} if self.control else {"k_i": 0.0, "k_d": 0.0})
        )


VARIANTS = {
    "regular": Variant(),
    "fast": Variant(fast=True),
    "pj": Variant(jacobian=True),
    "fast-pj": Variant(fast=True, jacobian=True),
    "two-step": Variant(fast=True, jacobian=True, control=True),
}


@dataclass(frozen=True, eq=False)
class Duals:
    """The state of ADMM between rounds: the prices λ, the penalty ρ and the summed residual."""

    lambda_eur_kwh: Array
    rho: float
    sum_kwh: Array | None = None
    """The sum of the primal residuals since the first soft update, k*; None before that update."""

    def clipped(self, least_eur_kwh: Array) -> "Duals":
        """Return a copy with λ at least `least_eur_kwh`, and with λ and ρ at most `_LARGEST`."""
        lambda_eur_kwh = np.clip(self.lambda_eur_kwh, least_eur_kwh, _LARGEST)
        return Duals(lambda_eur_kwh, min(self.rho, _LARGEST), self.sum_kwh)


def updated(
    duals: Duals, r_kwh: Array, s_kwh: Array, request_kwh: float, settings: AlgorithmSettings
) -> Duals:
    """Apply the dual update: the fast one while ‖r‖ > `soft_threshold`·‖FR‖, else the soft one.

    Args:
        duals: The state after the previous round.
        r_kwh: The primal residual r.
        s_kwh: The dual residual s.
        request_kwh: ‖FR‖, the norm of the flexibility request.
        settings: The variant's parameters.
    """
    sum_kwh = None if duals.sum_kwh is None else duals.sum_kwh + r_kwh
    if _norm(r_kwh) > settings.soft_threshold * request_kwh:
        rho = next_rho(duals.rho, r_kwh, s_kwh, settings)
        return Duals(fast_update(duals.lambda_eur_kwh, rho, r_kwh, settings), rho, sum_kwh)
    sum_kwh = r_kwh if sum_kwh is None else sum_kwh
    lambda_eur_kwh = soft_update(duals.lambda_eur_kwh, r_kwh, sum_kwh, s_kwh, settings)
    return Duals(lambda_eur_kwh, duals.rho, sum_kwh)


def primal_residual(excess_kwh: Array, held: np.ndarray) -> Array:
    """Return the primal residual r: each limit's excess, counting slack only where `held`.

    Args:
        excess_kwh: `sign × (Σ net − W^flex)` for each limit.
        held: Which limits are priced or treated as equalities.
    """
    return np.where(held, excess_kwh, np.maximum(excess_kwh, 0.0))


def next_rho(rho: float, r_kwh: Array, s_kwh: Array, settings: AlgorithmSettings) -> float:
    """Return the adapted penalty: τ^incr·ρ if ‖r‖ > μ‖s‖, ρ/τ^decr if ‖s‖ > μ‖r‖, else ρ."""
    if _norm(r_kwh) > settings.mu * _norm(s_kwh):
        return rho * settings.tau_incr
    if _norm(s_kwh) > settings.mu * _norm(r_kwh):
        return rho / settings.tau_decr
    return rho


def fast_update(
    lambda_eur_kwh: Array, rho: float, r_kwh: Array, settings: AlgorithmSettings
) -> Array:
    """Return the prices after the fast dual update, `λ + γ·ρ·r`, for the primal residual r."""
    return lambda_eur_kwh + settings.gamma * rho * r_kwh


def soft_update(
    lambda_eur_kwh: Array, r_kwh: Array, sum_kwh: Array, s_kwh: Array, settings: AlgorithmSettings
) -> Array:
    """Return the prices after the soft dual update, `λ + γ·ρ⁽⁰⁾·r + K^i·Σr + K^d·s`."""
    control_eur_kwh = settings.k_i * sum_kwh + settings.k_d * s_kwh
    return fast_update(lambda_eur_kwh, settings.rho, r_kwh, settings) + control_eur_kwh


def has_converged(
    r_kwh: Array, s_kwh: Array, request_kwh: float, settings: AlgorithmSettings
) -> bool:
    """Test the primal and dual residuals: ‖r‖ ≤ ε^pri·‖FR‖ and ‖s‖ ≤ ε^dual·‖FR‖."""
    return (
        _norm(r_kwh) <= settings.primal_tolerance * request_kwh
        and _norm(s_kwh) <= settings.dual_tolerance * request_kwh
    )


def _norm(values: Array) -> float:
    return float(np.linalg.norm(values))
