import os
from pathlib import Path

import pytest

from flexmarket.transport.brokers import find_mosquitto, private_mosquitto

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Turn a skipped test into a failure if FLEXMARKET_NO_SKIPS is set, as it is in CI."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("FLEXMARKET_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"FLEXMARKET_NO_SKIPS is set. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference cases beside the checkout."""
    if not (SHARED / "cases").is_dir():
        pytest.skip("the reference data is absent: no ../shared/cases beside the checkout")
    return SHARED


@pytest.fixture
def mosquitto():
    """The starter of a private Mosquitto."""
    if find_mosquitto() is None:
        pytest.skip("Mosquitto is not installed")
    return private_mosquitto


@pytest.fixture
def receive():
    """Take a number of messages from a link, failing instead of hanging if they do not come."""

    def take(link, count=1, within_s=60):
        deliveries = []

        def give_up():
            assert len(deliveries) == count, f"only {len(deliveries)} of {count} messages came"

        link.call_later(within_s, give_up)
        while len(deliveries) < count:
            if (delivery := link.next_delivery()) is not None:
                deliveries.append(delivery)
        return deliveries

    return take
