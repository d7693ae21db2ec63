"""The inverter's piecewise-linear curves in a program."""

from dataclasses import dataclass

import numpy as np

from flexmarket.devices.battery.settings import Curve
from flexmarket.devices.device import Switch
from flexmarket.optimisation.program import Expression, Mask, Program

_TAIL_PERIODS = 3
"""The number of final periods of a discharge that the tail cuts cover. More do not help."""
_SHARE_WEIGHT = 1 / 16
"""The weight of constraints on shares, so that the simplex method settles the energies first."""


@dataclass(frozen=True)
class InverterFlow:
    """Charging or discharging, as the sum of the pieces of its curve."""

    ac_kwh: Expression
    cells_kwh: Expression
    shares: tuple[Expression, ...]
    """The share of each piece that is in use."""
    switches: tuple[Switch, ...]


def add_inverter(
    program: Program, charging: Curve, discharging: Curve, exact: Mask
) -> tuple[InverterFlow, InverterFlow]:
    """Add the charge σ^ch and discharge σ^dis, each with its cell-side energy a^inv(σ)."""
    program = program.weighted(_SHARE_WEIGHT)
    charge = _add_flow(program.part("charge"), charging, exact, gain=1)
    discharge = _add_flow(program.part("discharge"), discharging, exact, gain=-1)
    _one_direction(program, charge, discharge, exact)
    return charge, discharge


def _add_flow(program: Program, curve: Curve, exact: Mask, gain: int) -> InverterFlow:
    """Add one direction of the inverter curve: `gain` is 1 for charging, −1 for discharging.

    While energy has a value, a solver fills the more efficient piece first anyway. So outside the
    `exact` periods, a binary is needed only where the curve becomes more efficient.

    A piece's variable is its share minus the next piece's share, or minus the binary that opens
    the next piece. The variable's lower bound then keeps the pieces in order, without a constraint.
    """
    widths_kwh = np.diff(curve.ac_kwh)
    slopes = np.diff(curve.cells_kwh) / widths_kwh
    is_gate = gain * np.diff(slopes) > 1e-12
    periods, last = len(exact), len(slopes)

    shares = [program.variables(f"piece{last}", periods, upper=1.0)]
    ac_kwh, cells_kwh = shares[0] * widths_kwh[-1], shares[0] * (widths_kwh[-1] * slopes[-1])
    switches: list[Switch] = []
    for piece in range(last - 1, 0, -1):
        later, lead = shares[0], program.variables(f"piece{piece}", periods, upper=1.0)
        if is_gate[piece - 1]:
            on = _opening(program, piece, later)
            switches.insert(0, Switch(on, ac_kwh + on * curve.ac_kwh[piece]))
            share = lead + on
        else:
            share = lead + later
            if exact.any():
                own = program.during(exact)
                own.at_least(f"fills{piece}", share[exact], _opening(own, piece, later[exact]))
        shares.insert(0, share)
        ac_kwh += share * widths_kwh[piece - 1]
        cells_kwh += share * (widths_kwh[piece - 1] * slopes[piece - 1])
    return InverterFlow(ac_kwh, cells_kwh, tuple(shares), tuple(switches))


def _opening(program: Program, piece: int, later: Expression) -> Expression:
    """Add and return a binary that must be 1 for the piece after `piece` to have a share."""
    on = program.binaries(f"past{piece}", len(later))
    program.at_most(f"opens{piece + 1}", later, on)
    return on


def _one_direction(
    program: Program, charge: InverterFlow, discharge: InverterFlow, exact: Mask
) -> None:
    """Forbid charging and discharging in one period, with δ^bat in the `exact` periods.

    In other periods, the shares of the two first pieces only have to sum to at most 1.
    """
    both = (charge.shares[0] + discharge.shares[0])[~exact]
    program.during(~exact).at_most("one_direction", both, 1.0)
    if not exact.any():
        return
    program = program.during(exact)
    charging = program.binaries("charging", int(exact.sum()))
    program.at_most("charge_limit", charge.shares[0][exact], charging)
    program.at_most("discharge_limit", discharge.shares[0][exact], 1.0 - charging)


def add_tail_cuts(
    program: Program, flow: InverterFlow, curve: Curve, taper: float, stock_kwh: Expression
) -> None:
    """Cuts: emptying a tapering battery takes several periods, and each pays the fixed loss.

    G(s) counts how often the curve's first piece must be filled to draw a stock s. It is concave,
    so a variable can stand for it: below its tangents, at least what the period's own flow must
    leave behind, and falling by no more than the first piece's share. The cuts remove no
    schedule. They halve the gap of the relaxation, and the nodes that it takes to close it.
    """
    slopes = np.diff(curve.cells_kwh) / np.diff(curve.ac_kwh)
    if not flow.switches or taper * slopes.max() >= 1:
        return
    first_ac_kwh, first_cells_kwh, slope = curve.ac_kwh[1], curve.cells_kwh[1], slopes[1:].max()
    if slope > slopes[0]:
        return
    stocks_kwh = [0.0, first_ac_kwh / taper]
    for _ in range(_TAIL_PERIODS - 1):
        left_kwh = stocks_kwh[-1] + first_cells_kwh - slope * first_ac_kwh
        stocks_kwh.append(left_kwh / (1 - taper * slope))
    counts = np.append(0.0, stocks_kwh[1] / first_cells_kwh + np.arange(_TAIL_PERIODS))
    rises = np.diff(counts) / np.diff(stocks_kwh)
    if (np.diff(rises) > 0).any():
        return

    program = program.weighted(_SHARE_WEIGHT)
    count = program.variables("tail", len(stock_kwh), upper=counts[-1])
    for k, rise in enumerate(rises):
        program.at_most(f"cut_tail{k + 1}", count, (stock_kwh - stocks_kwh[k]) * rise + counts[k])
    left = np.diff(np.interp(curve.ac_kwh / taper - curve.cells_kwh, stocks_kwh, counts))
    owed = [share * step for share, step in zip(flow.shares, left, strict=True)]
    program.at_least("cut_tail_left", count, sum(owed[1:], owed[0]))
    program.at_most("cut_tail_fall", count.previous(0.0) - count, flow.shares[0])
