"""What the roles are told of a scenario."""

from flexmarket.protocol.envelope import Horizon
from flexmarket.roles.session import Charter
from flexmarket.scenario.scenario import Scenario


def charter_of(scenario: Scenario) -> Charter:
    return Charter(
        horizon=Horizon(
            start=scenario.timestamps[0].to_pydatetime(),
            period_minutes=round(60 * scenario.period_hours),
            periods=len(scenario.timestamps),
        ),
        sites=tuple(site.name for site in scenario.sites),
        buyer_roles={buyer.terms.name: buyer.terms.role for buyer in scenario.buyers},
        rules=scenario.settings.market,
        algorithm=scenario.settings.algorithm,
    )
