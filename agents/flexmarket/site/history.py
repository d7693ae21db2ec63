"""Record what a home did in each period of a run, beside what it would have done with no market."""

from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import Device
from flexmarket.site.attribution import device_changes
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule


class History:
    """One home's columns of schedules.csv and its devices' changes, filled as the periods pass.

    Args:
        periods: The number of periods in the run.
        lost_service_eur: The price of each kWh or kelvin-hour that the home goes without beyond
            what it would have with no market.
    """

    def __init__(self, periods: int, lost_service_eur: float) -> None:
        #: Each column spans the whole run, and is zero in the periods that have not yet passed.
        self.columns: dict[str, Array] = {}
        #: The real cost minus the no-market cost so far.
        self.cost_eur = 0.0
        self._periods, self.lost_service_eur = periods, lost_service_eur
        #: By shortfall column, the real total so far minus the no-market total.
        self._missed: dict[str, float] = {}

    def add(self, first: int, site: Site, done: Schedule, no_market: Schedule) -> None:
        """Record the periods of one step.

        Args:
            first: The step's first period in the run.
            site: The home's true data, from that period on.
            done: What the home did in the step.
            no_market: What the home would have done in the step with no market.
        """
        count, lost_eur = len(done.net_kwh), np.zeros(len(done.net_kwh))
        for device in site.devices if done is not no_market else ():
            if device.shortfalls:
                own_eur = self._lost_eur(device, done, no_market)
                done, lost_eur = _charged(done, device.name, own_eur), lost_eur + own_eur
        recorded = {name for device in site.devices for name in device.result_columns}
        step = {
            "baseline_net_kwh": no_market.net_kwh,  # until a `meter` message gives the reference
            "net_kwh": done.net_kwh,
            "load_kwh": site.load_kwh[:count],
            "energy_eur": done.energy_eur,
            "ageing_eur": done.ageing_eur,
            "baseline_cost_eur": no_market.energy_eur.round(9) + no_market.ageing_eur.round(9),
            "no_market_net_kwh": no_market.net_kwh,
            **({"lost_service_eur": lost_eur} if lost_eur.any() else {}),
            **{name: values for name, values in done.columns.items() if name in recorded},
            **({} if done is no_market else device_changes(site, done, no_market, self.columns)),
        }
        for name, values in step.items():
            if name not in self.columns:
                self.columns[name] = np.zeros(self._periods)
            self.columns[name][first : first + count] = values
        self.cost_eur += done.cost_eur - no_market.cost_eur

    def _lost_eur(self, device: Device, done: Schedule, no_market: Schedule) -> Array:
        """Return, by period, the price of the service that a device has lost through the market.

        The totals over the run count, so a shortfall that only comes earlier costs nothing in the
        end. Going without less than with no market is never credited.
        """
        lost = np.zeros(len(done.net_kwh))
        for name in device.shortfalls:
            more = done.runs[device.name].columns[name] - no_market.runs[device.name].columns[name]
            totals = np.cumsum(np.append(self._missed.get(name, 0.0), more))
            self._missed[name] = float(totals[-1])
            lost += np.diff(totals.clip(min=0))
        return lost * self.lost_service_eur

    def credit_no_market(self, periods: slice, most_eur: float) -> None:
        """Treat a saving that the market seems to have made as a better no-market plan.

        Call this for periods that both runs of the home begin and end in the same state. With no
        market, the home could have followed its real schedule there too. So a lower real cost only
        shows that the no-market plans were not optimal, and the no-market cost is lowered to it.

        Args:
            periods: The periods to compare. The correction is entered in the last one.
            most_eur: The proven optimality gap of the no-market plans. A saving beyond it has
                another cause, and stays in the result.
        """
        changes = [
            eur[periods] for name, eur in self.columns.items() if name.endswith("change_eur")
        ]
        saving_eur = min(-float(np.sum(changes)), most_eur)
        if saving_eur > 0:
            min(changes, key=np.sum)[-1] += saving_eur
            self.columns["baseline_cost_eur"][periods][-1] -= saving_eur
            self.cost_eur += saving_eur


def _charged(schedule: Schedule, device: str, cost_eur: Array) -> Schedule:
    """Return the schedule with `cost_eur` added to a device's own costs."""
    run = replace(schedule.runs[device], energy_eur=schedule.runs[device].energy_eur + cost_eur)
    runs = {**schedule.runs, device: run}
    return replace(schedule, energy_eur=schedule.energy_eur + cost_eur, runs=runs)
