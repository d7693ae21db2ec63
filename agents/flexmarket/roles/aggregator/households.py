"""The seller's accounts with its households: what each contributed, and what each is paid."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flexmarket.base import Array, within
from flexmarket.protocol.audit import Commitment, Discrepancy, ReadingAudit
from flexmarket.protocol.site_messages import Reading


@dataclass
class HouseholdAccount:
    """One household over the whole run. Changes of load are positive for less load."""

    #: The change from the reference that the dispatched plans promised.
    promised_kwh: Array
    #: The promised change, corrected by the difference between the plan and the meter.
    delivered_kwh: Array
    #: The part of the promised change for which the household is credited.
    credited_kwh: Array
    #: Two rows: the least and the most by which any dispatch moved the load from the baseline of
    #: its own session. NaN where there has been no dispatch.
    steered_kwh: Array
    #: Whether any dispatch has differed from the baseline of its session.
    was_steered: bool = False
    #: What taking part in the market has cost the household so far.
    cost_eur: float = 0.0
    audit: ReadingAudit = field(default_factory=ReadingAudit)

    @classmethod
    def empty(cls, periods: int, surcharge_eur_kwh: float = 0.0) -> "HouseholdAccount":
        """Return the account of a household that has not yet been dispatched.

        `surcharge_eur_kwh` is the most that a peak charge or lost service can add to one kWh.
        """
        promised_kwh, delivered_kwh, credited_kwh = np.zeros((3, periods))
        steered_kwh, audit = (
            np.full((2, periods), np.nan),
            ReadingAudit(surcharge_eur_kwh=surcharge_eur_kwh),
        )
        return cls(promised_kwh, delivered_kwh, credited_kwh, steered_kwh, audit=audit)

    def enter(
        self,
        commitment: Commitment,
        reading: Reading | None,
        window: slice,
        reference_kwh: Array,
        perfect_forecasts: bool,
    ) -> list[Discrepancy]:
        """Enter one session's dispatched plan and audited meter reading.

        A household that followed its plan is credited with its promise, whatever forecast error
        did to the meter. Any other is credited only with what it delivered.

        Args:
            commitment: The site's baseline in this session, and the plans that may be in force.
            reading: The site's reading of the window's first periods, if it gave one.
            window: The periods that the session planned.
            reference_kwh: The site's reference over that window.
            perfect_forecasts: Whether the run has no forecast error.

        Returns:
            The statements in the reading that the site's plans contradict.
        """
        if reading is None:
            self.audit.skip(commitment)
            plans_kwh = commitment.own_kwh, commitment.net_kwh[0]
            self._promise(window, reference_kwh, *plans_kwh, perfect_forecasts)
            return []
        audited = self.audit.read(commitment, reading, perfect_forecasts)
        plans_kwh = commitment.own_kwh, audited.planned_kwh
        self._promise(window, reference_kwh, *plans_kwh, perfect_forecasts)
        count = len(reading.net_kwh)
        passed = slice(window.start, window.start + count)
        promised_kwh = self.promised_kwh[passed]
        delivered_kwh = promised_kwh + audited.planned_kwh[:count] - np.array(reading.net_kwh)
        credited_kwh = promised_kwh if audited.is_kept else within(delivered_kwh, promised_kwh)
        self.delivered_kwh[passed], self.credited_kwh[passed] = delivered_kwh, credited_kwh
        self.cost_eur = audited.cost_eur
        return audited.discrepancies

    def _promise(
        self,
        window: slice,
        reference_kwh: Array,
        baseline_kwh: Array,
        planned_kwh: Array,
        perfect_forecasts: bool,
    ) -> None:
        """Record the change from the reference that a dispatched plan promises.

        The reference may be older than the session's baseline. Earlier dispatches then explain a
        part of their difference, which counts, and newer forecasts the rest, which does not. So
        under forecast error the promise is limited to what some dispatch asked in that period.
        """
        least_kwh, most_kwh = self.steered_kwh[:, window]
        np.fmin(least_kwh, baseline_kwh - planned_kwh, out=least_kwh)
        np.fmax(most_kwh, baseline_kwh - planned_kwh, out=most_kwh)
        self.was_steered |= bool((baseline_kwh != planned_kwh).any())
        change_kwh = reference_kwh - planned_kwh
        is_exact = perfect_forecasts and self.was_steered
        self.promised_kwh[window] = change_kwh if is_exact else change_kwh.clip(least_kwh, most_kwh)


def household_payments_eur(
    revenue_eur: float,
    cost_eur: Mapping[str, float],
    contribution_kwh: Mapping[str, float],
    household_share: float,
) -> dict[str, float]:
    """Return what each household is paid: a refund of its cost, plus a share of any profit.

    Args:
        revenue_eur: The buyers' payments minus the penalties. Refunds do not depend on it.
        cost_eur: What the market cost each household. A household keeps a saving.
        contribution_kwh: What each household did for the orders. The profit is divided by this.
        household_share: The share of the profit that goes to the households.
    """
    refund_eur = {site: max(cost, 0.0) for site, cost in cost_eur.items()}
    bonus_eur = household_share * max(revenue_eur - sum(refund_eur.values()), 0.0)
    weights = {site: max(contribution_kwh[site], 0.0) for site in cost_eur}
    total = sum(weights.values())
    return {
        site: refund + (bonus_eur * weights[site] / total if total else 0.0)
        for site, refund in refund_eur.items()
    }
