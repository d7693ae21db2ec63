"""Split a home's change of net load and cost, against its no-market load, by device."""

from collections.abc import Mapping

import numpy as np

from flexmarket.base import Array
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule

_NOISE = 1e-9


def change_columns(device: str) -> tuple[str, str]:
    """Return the column names for a device's change of net load and its change of cost."""
    return f"{device}.change_kwh", f"{device}.change_eur"


def device_changes(
    site: Site, done: Schedule, no_market: Schedule, earlier: Mapping[str, Array] | None = None
) -> dict[str, Array]:
    """Return each device's change of net load and cost, omitting columns that are all zero.

    A device's cost change is the change of its own costs, plus its change of net load times the
    period's effective price (change of bill / change at the meter), plus its share of a change of
    the peak charge. So the devices sum to the home.

    Args:
        site: The home.
        done: The schedule that the home carried out.
        no_market: The schedule that the home would have carried out without the market.
        earlier: This function's columns for the run's earlier periods, if any.
    """
    periods = len(done.net_kwh)
    buy, sell = site.buy_eur_kwh[:periods], site.sell_eur_kwh[:periods]
    bought_kwh = done.net_kwh.clip(min=0) - no_market.net_kwh.clip(min=0)
    metered_kwh, bought_share = done.net_kwh - no_market.net_kwh, (done.net_kwh > 0).astype(float)
    np.divide(bought_kwh, metered_kwh, out=bought_share, where=metered_kwh != 0)
    price_eur_kwh = sell + bought_share * (buy - sell)
    columns = {}
    for device, run in done.runs.items():
        before, (energy, cost) = no_market.runs[device], change_columns(device)
        own_eur = run.energy_eur + run.ageing_eur - before.energy_eur - before.ageing_eur
        columns[energy] = run.net_kwh - before.net_kwh
        columns[cost] = own_eur + price_eur_kwh * columns[energy]
    if done.peak_eur is not None and no_market.peak_eur is not None:
        _share_peak(columns, list(done.runs), done.peak_eur - no_market.peak_eur, earlier or {})
    return {name: values for name, values in columns.items() if (abs(values) > _NOISE).any()}


def _share_peak(
    columns: dict[str, Array], devices: list[str], peak_eur: Array, earlier: Mapping[str, Array]
) -> None:
    """Add each device's share of the change of peak charge `peak_eur` to its cost in `columns`.

    A period's change goes to the devices whose net load changed in the same direction, in
    proportion. If none did, an earlier change of the peak is the cause, and the devices share it by
    the energy that they have moved so far.
    """
    energies, costs = zip(*map(change_columns, devices), strict=True)
    change_kwh = np.array([columns[name] for name in energies])
    for period in np.flatnonzero(peak_eur):
        weights = (change_kwh[:, period] * np.sign(peak_eur[period])).clip(min=0)
        if weights.sum() <= _NOISE:
            weights = np.abs(change_kwh[:, : period + 1]).sum(axis=1)
            weights += [np.abs(earlier.get(name, 0.0)).sum() for name in energies]
        if weights.any():
            for name, share in zip(costs, weights / weights.sum(), strict=True):
                columns[name][period] += share * peak_eur[period]
