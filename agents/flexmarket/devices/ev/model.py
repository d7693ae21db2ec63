"""The variables and constraints of charging sessions in a MILP.

Each vector has one entry for each slot: a period of one stay. The stays follow each other.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.ev.stay import Stay
from flexmarket.optimisation.program import Expression, Indices, Mask, Program


class Flows(NamedTuple):
    """The AC energy charged and discharged in each slot, and that still needed after the slot."""

    charge: Expression
    discharge: Expression
    due: Expression


def slots(stays: Sequence[Stay], name: str) -> Array:
    """Concatenate the array attribute `name` of all stays."""
    return np.concatenate([getattr(stay, name) for stay in stays])


def by_stay(stays: Sequence[Stay], values: Array) -> list[Array]:
    """Split one value for each slot into an array for each stay."""
    return np.split(values, np.cumsum([len(stay.periods) for stay in stays])[:-1])


def last_slots(stays: Sequence[Stay]) -> Indices:
    """Return the index of each stay's last slot."""
    return np.asarray(np.cumsum([len(stay.periods) for stay in stays]) - 1)


def add_stays(program: Program, stays: Sequence[Stay], ceiling_kwh: Array, exact: Mask) -> Flows:
    """Add the stays' flows, with due_t = due_t−1 − charge_t + discharge_t / η².

    Args:
        program: The MILP.
        stays: At least one stay. All have the same charger settings.
        ceiling_kwh: The most energy that may still be needed after each slot.
        exact: The slots that need a binary against charging and discharging at once.
    """
    charger, count = stays[0].charger, len(ceiling_kwh)
    charge = program.variables("charge", count, upper=slots(stays, "most_kwh"))
    discharge = Expression.of(np.zeros(count))
    if charger.v2g:
        discharge = program.variables("discharge", count, upper=slots(stays, "most_given_kwh"))
    due = program.variables("due", count, upper=ceiling_kwh)
    goes_on, new_kwh = np.ones(count), np.zeros(count)
    firsts = np.cumsum([0, *(len(stay.periods) for stay in stays[:-1])])
    goes_on[firsts], new_kwh[firsts] = 0.0, [stay.due_kwh for stay in stays]
    gain = charge - discharge * charger.efficiency**-2
    program.equal("due_evolution", due, due.previous(0.0) * goes_on + new_kwh - gain)
    flows = Flows(charge, discharge, due)
    if charger.min_power_kw:
        _least_power(program, stays, flows, ceiling_kwh, goes_on)
    elif charger.v2g and exact.any():
        program, most_kwh = program.during(exact), slots(stays, "most_kwh")[exact]
        charges = program.binaries("charge_on", len(most_kwh))
        gives = program.binaries("discharge_on", len(most_kwh))
        program.at_most("charge_limit", charge[exact], charges * most_kwh)
        program.at_most("discharge_limit", discharge[exact], gives * most_kwh)
        program.at_most("one_direction", charges + gives, 1.0)
    return flows


def add_elastic_stays(program: Program, stays: Sequence[Stay]) -> tuple[Flows, Expression]:
    """Add stays that may end short, without V2G. Return their flows, and each one's lost energy.

    Energy is lost if it is still needed at a stay's end, and cannot be charged after the plan.
    """
    charger = stays[0].charger.model_copy(update={"v2g": False})
    one_way, counts = [replace(s, charger=charger) for s in stays], [len(s.periods) for s in stays]
    ceiling_kwh = np.repeat([stay.due_kwh for stay in stays], counts)
    flows = add_stays(program, one_way, ceiling_kwh, np.zeros(sum(counts), dtype=bool))
    lost, later_kwh = program.variables("lost", len(stays)), [stay.later_kwh for stay in stays]
    program.at_least("loss", lost, flows.due[last_slots(stays)] - np.array(later_kwh))
    return flows, lost


def _least_power(
    program: Program, stays: Sequence[Stay], flows: Flows, ceiling_kwh: Array, goes_on: Array
) -> None:
    """Forbid a power below `min_power_kw`, except in the slot that completes a stay's charging.

    The binary `full` is 1 from that slot on. Nothing is then due, and the charger stays off.
    `goes_on` is 0 in each stay's first slot, and 1 in the others.
    """
    least_kwh, most_kwh = slots(stays, "least_kwh"), slots(stays, "most_kwh")
    on, full = (program.binaries(name, len(most_kwh)) for name in ("charge_on", "full"))
    completes = full - full.previous(0.0) * goes_on
    program.at_least("stays_full", completes, 0.0)
    program.at_most("none_due_if_full", flows.due, (1.0 - full) * ceiling_kwh)
    program.at_most("charge_limit", flows.charge, on * most_kwh + completes * least_kwh)
    program.at_least("charge_least", flows.charge, on * least_kwh)
    if stays[0].charger.v2g:
        gives = program.binaries("discharge_on", len(most_kwh))
        program.at_most("discharge_limit", flows.discharge, gives * most_kwh)
        program.at_least("discharge_least", flows.discharge, gives * least_kwh)
        on += gives
    program.at_most("one_direction", on + full, 1.0)
