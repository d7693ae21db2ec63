"""The market's session with a seller that has no homes, solver or algorithm."""

import mesa
import numpy as np
import pytest

from flexmarket.market.ledger import Ledger
from flexmarket.market.package import Package
from flexmarket.protocol.topics import AGGREGATOR
from flexmarket.roles.buyer import BuyerRole
from flexmarket.roles.initiator import Initiator
from flexmarket.roles.operator.session import Session
from flexmarket.roles.operator.state import MarketRecord, Status
from flexmarket.roles.role import Send
from flexmarket.roles.timing import Timing
from flexmarket.simulation.factories import aggregator_config
from markets import buyer, scenario, window


class Generator:
    """Sells any change of one site's load at EUR 0.5 a kWh, and delivers three quarters of it."""

    def __init__(self, site):
        self.site = site

    def declare_baselines(self):
        yield from ()
        return Package(net_kwh={self.site: np.full(24, 10.0)})

    def plan(self, obligations, start, trade, carry):
        yield from ()
        met_kwh = [each.flex_kwh for each in obligations]
        return Package(net_kwh={self.site: 10 - sum(met_kwh)}, met_kwh=met_kwh)

    def price_eur(self, package, held):
        return 0.5 * (held.net_kwh[self.site] - package.net_kwh[self.site]).sum()

    def record_order(self, trade, package, held):
        pass

    def dispatch(self, package):
        yield from ()
        return package

    def commit(self, package):
        self.net_kwh = package.net_kwh[self.site]

    def read_meters(self, periods):
        yield from ()
        return {self.site: 10 - 0.75 * (10 - self.net_kwh)}


class Operator(Initiator):
    def __init__(self, model, config):
        super().__init__(model, AGGREGATOR, Timing())
        self.record = MarketRecord(Ledger(24), conversation=1)
        self.session = Session(self, config, self.record, Status(), Generator(config.sites[0]))

    def _script(self):
        return self.session.run()


def test_the_market_clears_and_settles_for_any_seller():
    buyers = buyer("dso", window(4), accept_share=0.5), buyer("brp", window(6))
    case, model = scenario(*buyers, profiles__synthetic=1), mesa.Model()
    config = aggregator_config(case)
    operator = Operator(model, config)
    roles = [operator, *(BuyerRole(model, each, config.horizon) for each in case.buyers)]
    by_address = {role.address: role for role in roles}
    queue = [(operator, effect) for effect in operator.start(0.0)]
    for sender, effect in queue:
        if isinstance(effect, Send):
            role = by_address[effect.to]
            queue += [(role, each) for each in role.receive(0.0, sender.address, effect.message)]
    assert operator.finished
    bills = operator.record.ledger.bills()
    assert [trade.price_eur for trade in bills] == pytest.approx([1, 3])
    assert [bill.delivered_kwh.sum() for bill in bills.values()] == pytest.approx([2, 4])
    assert [bill.settled_eur for bill in bills.values()] == pytest.approx([1, 1])
