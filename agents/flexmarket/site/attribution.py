"""Split a home's change of net load and cost, against its no-market load, by device."""

import numpy as np

from flexmarket.base import Array
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule

_NOISE = 1e-9


def change_columns(device: str) -> tuple[str, str]:
    """Return the column names for a device's change of net load and its change of cost."""
    return f"{device}.change_kwh", f"{device}.change_eur"


def device_changes(site: Site, done: Schedule, no_market: Schedule) -> dict[str, Array]:
    """Return each device's change of net load and cost, omitting columns that are all zero.

    A device's cost change is the change of its own costs, plus its change of net load times the
    period's effective price (change of bill / change at the meter). So the devices sum to the home.

    Args:
        site: The home.
        done: The schedule that the home carried out.
        no_market: The schedule that the home would have carried out without the market.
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
    return {name: values for name, values in columns.items() if (abs(values) > _NOISE).any()}
