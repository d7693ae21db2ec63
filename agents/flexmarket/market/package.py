"""What passes between the market and a seller: obligations to plan for, and the plans' summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flexmarket.base import Array
from flexmarket.market.band import Band
from flexmarket.market.reasons import HeldBackBy


@dataclass(frozen=True)
class Obligation:
    """Flexibility that a group of sites must deliver, and a band that their net load must keep.

    Attributes:
        sites: The group.
        flex_kwh: The change from the group's reference, with up-regulation positive.
        band: The limits on the group's net load. They are always firm.
        firm: Whether `flex_kwh` must be met in full. If not, it may fall short at a penalty.
        weights: For a congestion point, each site's weight in the group's sum. Flexibility at such
            a point may also count for other obligations.
    """

    sites: frozenset[str]
    flex_kwh: Array
    band: Band
    firm: bool
    weights: Mapping[str, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Package:
    """A seller's plans for a list of obligations, as far as the market may know them.

    Attributes:
        net_kwh: Each site's planned net load over the session's window.
        met_kwh: For each obligation, the part of its flexibility that the plans deliver.
        shadow_prices_eur_kwh: For each obligation, the cost of its last kWh in each period.
        held_back_by: Why the plans may deliver less than the sites' own limits allow.
    """

    net_kwh: Mapping[str, Array]
    met_kwh: Sequence[Array] = ()
    shadow_prices_eur_kwh: Sequence[Array] = ()
    held_back_by: HeldBackBy | None = None
