"""Several processes' worth of roles on one in-memory bus."""

from contextlib import closing
from unittest.mock import patch

from flexmarket.protocol.topics import AGGREGATOR
from flexmarket.simulation.parties import Parties, whole_market
from flexmarket.simulation.stage import Stage
from flexmarket.transport.memory import MemoryBus


class Theatre:
    """The aggregator on one link, and everyone else on another."""

    def __init__(self, scenario, journal=None):
        self.scenario, self.journal = scenario, journal
        self.bus = MemoryBus(scenario.timestamps[0].timestamp())
        self.hosts = {}
        self.others = self._open([a for a in whole_market(scenario).addresses if a != AGGREGATOR])
        self.leader = self._open([AGGREGATOR], journal)
        self.stranger = self.bus.attach()

    def _open(self, addresses, journal=None):
        link = self.bus.attach()
        stage = Stage(self.scenario, "memory", "sim", Parties("", addresses), journal)
        with patch("flexmarket.simulation.stage.open_link", lambda *_: closing(link)):
            self.hosts[link] = stage._connect()
        return stage

    def restart_aggregator(self):
        self.leader.close()
        self.leader = self._open([AGGREGATOR], self.journal)

    def play_until(self, is_done):
        while not is_done() and not self.leader.aggregator.finished:
            self.hosts[self.bus.next_link()].handle_event()

    def finish(self):
        self.play_until(lambda: False)
        return self.others.result()
