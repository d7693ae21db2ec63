"""The ways in which a row may give: paid shortfalls, and the emergency slack of firm limits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.columns import Columns
from flexmarket.coordination.rows import Rows

_OFFSETS_KWH = 1e-4 * 1.3 ** np.arange(100)


@dataclass(frozen=True, eq=False)
class Slack:
    """Segments of a convex penalty: each eases some rows by up to its width, at its price."""

    price_eur_kwh: Array
    width_kwh: Array
    eases: Array
    """Segments by rows: 1 where the segment eases the row."""

    @classmethod
    def none(cls, rows: Rows) -> Self:
        """Every limit must be met in full."""
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, len(rows))))

    @classmethod
    def linear(cls, rows: Rows, price_eur_kwh: float) -> Self:
        """Every kWh of shortfall costs the same."""
        return cls(np.full(len(rows.wanted_kwh), price_eur_kwh), rows.wanted_kwh, rows.relief.T)

    @classmethod
    def quadratic(cls, rows: Rows, penalty_eur_kwh2: float, around_kwh: Array) -> Self:
        """Chords of P × shortfall², which are shortest, and so truest, near `around_kwh`."""
        offsets_kwh = np.concatenate([[-np.inf], -_OFFSETS_KWH[::-1], _OFFSETS_KWH, [np.inf]])
        points_kwh = np.clip(around_kwh[:, None] + offsets_kwh, 0.0, rows.wanted_kwh[:, None])
        shortfall, left = np.nonzero(np.diff(points_kwh))
        low_kwh, high_kwh = points_kwh[shortfall, left], points_kwh[shortfall, left + 1]
        price_eur_kwh = penalty_eur_kwh2 * (low_kwh + high_kwh)
        return cls(price_eur_kwh, high_kwh - low_kwh, rows.relief.T[shortfall])

    def with_emergency(self, columns: Columns, dear_eur_kwh: float) -> Self:
        """Also let every row be breached, at a price well above that of any shortfall."""
        return self.capped(columns, 10 * max(dear_eur_kwh, self.price_eur_kwh.max(initial=0.0)))

    def capped(self, columns: Columns, price_eur_kwh: float) -> Self:
        """Also let every row be passed at this price, which no row's price can then exceed."""
        rows = columns.rows
        width_kwh = np.maximum(columns.most_usage_kwh() - rows.room_kwh, 0.0) + 1.0
        return type(self)(
            np.append(self.price_eur_kwh, np.full(len(rows), price_eur_kwh)),
            np.append(self.width_kwh, width_kwh),
            np.vstack([self.eases, np.eye(len(rows))]),
        )

    def value_eur(self, prices_eur_kwh: Array) -> float:
        """The slack's term in the Lagrangian: the least `penalty − prices · easing`."""
        gain_eur_kwh = np.minimum(self.price_eur_kwh - self.eases @ prices_eur_kwh, 0.0)
        return float(self.width_kwh @ gain_eur_kwh)
