"""Whole runs of homes with the battery's rules and a charge on the month's peak."""

from dataclasses import replace

import numpy as np
import pytest

import flexmarket
import oracle
from flexmarket.protocol.audit import Commitment, ReadingAudit
from flexmarket.protocol.site_messages import Reading
from flexmarket.site.peak import PeakCharge
from flexmarket.site.schedule import replay
from flexmarket.site.trajectory import Trajectory
from flexmarket.testbed.trace import check_messages
from markets import buyer, run, scenario, window
from outcomes import COLUMNS, assert_money_adds_up, assert_sound
from sites import home_with

FLAT = {"buy_eur_kwh": 0.3, "sell_eur_kwh": 0.05}
PEAK = {"peak_eur_kw_month": 4, "peak_so_far_kw": 0.5}
RULES = {"grid_export": False, "charge_kw": 2, "hybrid_kw": 3}
HOMES = {"profiles__synthetic": 2, "battery": RULES, "prices": FLAT | PEAK}
MONTHS_END = {"horizon__date": "2024-05-30", "horizon__days": 3}
DSO = buyer("dso", window(1.0, "03:00", "04:00", "down"), max_price_eur_kwh=20)


def test_each_month_pays_for_raising_its_own_peak():
    peak = PeakCharge(10, np.array([0, 0, 0, 1, 1]), least_kw=2, reached_kw=3)
    net_kw = np.array([2.5, 4, 5, -1, 3])
    assert peak.cost_eur(net_kw).tolist() == [0, 10, 10, 0, 10]
    for cut in range(1, 5):
        rest_eur = peak.after(net_kw[:cut]).cost_eur(net_kw[cut:])
        assert rest_eur.tolist() == peak.cost_eur(net_kw)[cut:].tolist()


def test_two_runs_are_level_only_if_their_peaks_are():
    peak = PeakCharge(10, np.array([0, 0, 1]), least_kw=2)
    start = Trajectory(replace(home_with([], [0.3] * 3), peak=peak))

    def after(*net_kwh):
        return start.after(replay(home_with([], [0.3] * len(net_kwh), load=net_kwh), {}))

    assert not after(3).is_level_with(after(4))
    assert after(1).is_level_with(after(2))
    assert after(3, 3).is_level_with(after(4, 4))


@pytest.mark.parametrize(
    ("algorithm", "solver"),
    [
        ("central", "highs"),
        pytest.param(None, "cbc", marks=pytest.mark.slow),
        (None, "highs"),
    ],
)
def test_a_new_peak_is_a_cost_of_the_order(algorithm, solver):
    named = {"algorithm__name": algorithm} if algorithm else {}
    dso = buyer("dso", window(3.0, "03:00", "04:00", "down"), max_price_eur_kwh=20)
    case, result = run(dso, **HOMES | named, solver__name=solver)
    assert_sound(case, result)
    peaks_kw = result.schedules.groupby("site")[["net_kwh", "no_market_net_kwh"]].max()
    raised_kw = np.diff(peaks_kw.clip(lower=0.5).sum()[::-1]).item()
    assert raised_kw > 0.5
    assert result.summary["flexibility_cost_eur"] == pytest.approx(4 * raised_kw, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rolling",
    [
        {},
        {"every_periods": 12, "load_error": 0.2, "pv_error": 0.3},
        {"every_periods": 1},
    ],
)
def test_three_days_over_a_months_end_replay_and_pass_the_audit(rolling, tmp_path):
    (tmp_path / "sites.csv").write_text(
        "site,battery.grid_charging,hybrid_kw,peak_so_far_kw\nhome_001,false,2.5,1\n"
    )
    more = {"rolling": rolling, "sites__file": str(tmp_path / "sites.csv")}
    case, result = run(DSO, **HOMES | MONTHS_END | more)
    second = case.sites[1]
    assert (second.battery.grid_charging, second.battery.hybrid_kw) == (False, 2.5)
    assert [site.peak.least_kw for site in case.sites] == [0.5, 1]
    for site, (_, rows) in zip(case.sites, result.schedules.groupby("site"), strict=True):
        cost_eur = oracle.replay_cost(site, *(rows[name].tolist() for name in COLUMNS))
        assert rows[["energy_eur", "ageing_eur"]].sum(axis=None) == pytest.approx(cost_eur)
    assert result.summary["trades"][0]["ordered_kwh"] > 0
    assert_money_adds_up(result)
    summary = result.summary
    by_device_eur = sum(each["cost_eur"] for each in summary["devices"].values())
    assert by_device_eur == pytest.approx(summary["flexibility_cost_eur"], abs=1e-6)
    assert not any(line.is_breach for line in check_messages(iter(result.log)))
    assert all(line.startswith("Delivery") for line in summary["warnings"])


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"prices": FLAT | {"peak_so_far_kw": 2}}, "prices.peak_so_far_kw"),
        ({"sites__peak_so_far_kw": 2}, "sites.peak_so_far_kw"),
    ],
)
def test_a_peak_so_far_without_a_charge_gets_a_warning(changes, key):
    assert f"{key}: has no effect" in " ".join(scenario(DSO, **changes).warnings)


@pytest.mark.parametrize("name", PEAK)
def test_a_negative_term_of_the_peak_charge_is_refused(name):
    with pytest.raises(flexmarket.InputError, match=f"prices.{name}"):
        scenario(DSO, prices=FLAT | {name: -1})


@pytest.mark.parametrize(("surcharge_eur_kwh", "is_refunded"), [(0.0, False), (16.0, True)])
def test_the_audit_allows_for_a_peak_that_a_plan_only_reaches_sooner(
    surcharge_eur_kwh, is_refunded
):
    """The plan swaps two periods for nothing, so after the first its peak is 1 kWh higher."""
    commitment = Commitment(
        ends_at=0.0,
        period_minutes=15,
        own_kwh=np.array([0.0, 1.0]),
        own_gap_eur=0.0,
        net_kwh=[np.array([1.0, 0.0])],
        cost_eur=[0.0],
        is_steered=True,
        dearest_eur_kwh=0.0,
        lambda_eur_kwh=0.0,
    )
    reading = Reading(conversation=1, net_kwh=(1.0,), cost_eur=16.3)
    audited = ReadingAudit(surcharge_eur_kwh=surcharge_eur_kwh).read(commitment, reading, True)
    assert (audited.cost_eur == 16.3) == is_refunded
