"""Record what a home did in each period of a run, beside what it would have done with no market."""

import numpy as np

from flexmarket.base import Array
from flexmarket.site.attribution import device_changes
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule


class History:
    """One home's columns of schedules.csv and its devices' changes, filled as the periods pass.

    Args:
        periods: The number of periods in the run.
    """

    def __init__(self, periods: int) -> None:
        #: Each column spans the whole run, and is zero in the periods that have not yet passed.
        self.columns: dict[str, Array] = {}
        #: The real cost minus the no-market cost so far.
        self.cost_eur = 0.0
        self._periods = periods

    def add(self, first: int, site: Site, done: Schedule, no_market: Schedule) -> None:
        """Record the periods of one step.

        Args:
            first: The step's first period in the run.
            site: The home's true data, from that period on.
            done: What the home did in the step.
            no_market: What the home would have done in the step with no market.
        """
        count = len(done.net_kwh)
        recorded = {name for device in site.devices for name in device.result_columns}
        step = {
            "baseline_net_kwh": no_market.net_kwh,  # until a `meter` message gives the reference
            "net_kwh": done.net_kwh,
            "load_kwh": site.load_kwh[:count],
            "energy_eur": done.energy_eur,
            "ageing_eur": done.ageing_eur,
            "baseline_cost_eur": no_market.energy_eur.round(9) + no_market.ageing_eur.round(9),
            "no_market_net_kwh": no_market.net_kwh,
            **{name: values for name, values in done.columns.items() if name in recorded},
            **({} if done is no_market else device_changes(site, done, no_market, self.columns)),
        }
        for name, values in step.items():
            if name not in self.columns:
                self.columns[name] = np.zeros(self._periods)
            self.columns[name][first : first + count] = values
        self.cost_eur += done.cost_eur - no_market.cost_eur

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
