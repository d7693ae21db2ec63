"""Which of a home's devices made the difference between two of its schedules, at what cost."""

import numpy as np

from flexmarket.base import Array
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule

_NOISE = 1e-9


def change_columns(device: str) -> tuple[str, str]:
    """The names of a device's change of net load and of its change of cost."""
    return f"{device}.change_kwh", f"{device}.change_eur"


def device_changes(site: Site, done: Schedule, no_market: Schedule) -> dict[str, Array]:
    """Each device's changes from `no_market` to `done`, leaving out the columns that are all zero.

    A device bears its own costs, and its change of net load at the period's effective price: the
    change of the bill for each kWh of change at the meter. So the devices add up to the home.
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
