"""The settings in a scenario's `[algorithm]` table."""

from pydantic import Field

from flexmarket.base import Settings


class AlgorithmSettings(Settings):
    """How the aggregator steers the sites, and when it stops."""

    name: str = "admm"
    """`admm`, `central`, `regular`, `fast`, `pj`, `fast-pj`, `two-step`, or `FILE.py:FUNCTION`."""
    gap: float = Field(0.008, ge=0, lt=1)
    """Stop once the flexibility cost is proven to be within this share of the optimum. A run of
    several sessions aims at that proof only if this is stated."""
    gap_eur: float = Field(1e-5, ge=0)
    """Stop, too, once it is proven to be within this amount of the optimum."""
    max_rounds: int | None = Field(None, ge=1)
    """k^max, for one offer or order. If unset: 120 for `admm`, 200 for `regular`, else 100."""
    time_limit_s: float | None = Field(None, gt=0)
    """CT^max, for one offer or order. If unset: none for `admm`, else 600."""
    rho: float = Field(1e-4, gt=0)
    """ρ⁽⁰⁾ of the paper's five algorithms: the first penalty parameter, in EUR/kWh²."""
    gamma: float = Field(1.5, gt=0)
    """γ: the damping of the dual update in `pj`, `fast-pj` and `two-step`."""
    proximal: float = Field(1.0, ge=0)
    """P: the weight of the proximal term in `pj`, `fast-pj` and `two-step`, in EUR/kWh²."""
    tau_incr: float = Field(1.5, ge=1)
    """τ^incr: the factor by which the fast update raises ρ."""
    tau_decr: float = Field(2.0, ge=1)
    """τ^decr: the factor by which the fast update lowers ρ."""
    mu: float = Field(2.0, ge=1)
    """μ: the fast update changes ρ when one residual is this many times the other."""
    soft_threshold: float = Field(0.05, ge=0)
    """The soft update applies while ‖r‖ is at most this share of the request's norm."""
    k_i: float = 2e-4
    """K^i: the integral gain of the soft update in `two-step`, in EUR/kWh²."""
    k_d: float = -5e-7
    """K^d: the derivative gain of the soft update in `two-step`, in EUR/kWh²."""
    primal_tolerance: float = Field(1e-5, ge=0)
    """ε^pri: the ‖r‖ at which the paper's five may stop, as a share of the request's norm."""
    dual_tolerance: float = Field(1e-5, ge=0)
    """ε^dual: the same for ‖s‖. They stop when both hold."""
