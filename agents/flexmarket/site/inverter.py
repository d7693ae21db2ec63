"""The inverter's piecewise-linear curves in a program."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flexmarket.site.battery import Curve
from flexmarket.site.device import Switch
from flexmarket.site.program import Expression, Mask, Program


@dataclass(frozen=True)
class Flow:
    """Charging or discharging, as the sum of the pieces of its curve."""

    ac_kwh: Expression
    cells_kwh: Expression
    opening: Expression
    """The share of the first piece that is in use."""
    switches: tuple[Switch, ...]


def add_inverter(
    program: Program, charging: Curve, discharging: Curve, exact: Mask
) -> tuple[Flow, Flow]:
    charge = _add_flow(program, charging, exact, gain=1)
    discharge = _add_flow(program, discharging, exact, gain=-1)
    _one_direction(program, charge, discharge, exact)
    return charge, discharge


def _add_flow(program: Program, curve: Curve, exact: Mask, gain: int) -> Flow:
    """`gain` is 1 if energy on the cells' side is won, and -1 if it is spent.

    While energy has a value, a solver takes the more efficient piece first by itself. So outside
    the exact periods a gate is needed only where the curve gets more efficient.
    """
    widths_kwh = np.diff(curve.ac_kwh)
    slopes = np.diff(curve.cells_kwh) / widths_kwh
    shares = [program.variables(len(exact), upper=1.0) for _ in widths_kwh]
    pieces = [share * width for share, width in zip(shares, widths_kwh, strict=True)]
    nothing = Expression.of(np.zeros(len(exact)))

    gates = (np.flatnonzero(gain * np.diff(slopes) > 1e-12) + 1).tolist()
    runs = [shares[start:end] for start, end in pairwise([0, *gates, len(shares)])]
    switches = []
    for gate, (before, after) in zip(gates, pairwise(runs), strict=True):
        on = _fill_in_order(program, before, after)
        switches.append(Switch(on, sum(pieces[gate:], on * curve.ac_kwh[gate])))
    for run in runs:
        for earlier, later in pairwise(run):
            _fill_in_order(program, [earlier[exact]], [later[exact]])

    cells_kwh = sum((piece * slope for piece, slope in zip(pieces, slopes, strict=True)), nothing)
    return Flow(sum(pieces, nothing), cells_kwh, shares[0], tuple(switches))


def _fill_in_order(
    program: Program, before: list[Expression], after: list[Expression]
) -> Expression:
    """A gate: the pieces after it stay empty until those before it are full."""
    on = program.binaries(len(before[0]))
    for share in before:
        program.at_least(share, on)
    for share in after:
        program.at_most(share, on)
    return on


def _one_direction(program: Program, charge: Flow, discharge: Flow, exact: Mask) -> None:
    """δ^bat: never both in one period. Without the binary, a full first piece shuts the other."""
    program.at_most((charge.opening + discharge.opening)[~exact], 1.0)
    charging = program.binaries(int(exact.sum()))
    program.at_most(charge.opening[exact], charging)
    program.at_most(discharge.opening[exact], 1.0 - charging)
