"""Why a search stops, and that no proof rests on a bound above the cost."""

from dataclasses import replace

import numpy as np
import pytest

from coordination.portfolios import Toy, drive, open_pool, request, toy_optimum, toys
from flexmarket.coordination.master import search
from flexmarket.coordination.master.bound import DualBound
from flexmarket.errors import FlexmarketError
from flexmarket.protocol.audit import rounding_eur

FLEX_KWH = np.array([9.0, 5, -7, 0])


@pytest.mark.parametrize(
    ("settings", "reason", "converged"),
    [
        ({}, "gap proven", True),
        ({"max_rounds": 3, "gap": 1e-6}, "round limit", False),
        ({"time_limit_s": 1.5, "gap": 1e-6}, "time limit", False),
        ({"bounds": False}, "bound stalled", False),
        ({"name": "pj", "max_rounds": 3}, "round limit", False),
        ({"name": "pj", "time_limit_s": 1.5}, "time limit", False),
        ({"name": "pj", "primal_tolerance": 2, "dual_tolerance": 2}, "rule converged", True),
    ],
)
def test_the_last_round_says_why_the_search_stopped(settings, reason, converged):
    sites = toys(20)
    outcome, _, records = drive(sites, request(sites, FLEX_KWH), **settings)
    assert (outcome.stop_reason, outcome.converged) == (reason, converged)
    assert outcome.cut_short == (reason == "time limit")
    assert [record.stop_reason for record in records] == [None] * (len(records) - 1) + [reason]


@pytest.mark.parametrize("extra_eur", [1000, 0.1])
@pytest.mark.parametrize(
    ("method", "flex_kwh"), [("bound_eur", FLEX_KWH), ("penalised_eur", 100 * FLEX_KWH)]
)
def test_a_miscalculated_bound_is_an_error(monkeypatch, method, flex_kwh, extra_eur):
    true, sites = getattr(DualBound, method), toys(20)
    monkeypatch.setattr(DualBound, method, lambda *args: true(*args) + extra_eur)
    with pytest.raises(FlexmarketError, match=r"the lower bound of EUR .* exceeds the cost"):
        drive(sites, request(sites, flex_kwh, penalty=1e-4), gap=1e-6)


def test_a_miscalculated_term_for_the_uncovered_sites_is_an_error(monkeypatch):
    true, sites = search.dual_bounds, toys(5)
    monkeypatch.setattr(
        search, "dual_bounds", lambda *args: [replace(e, uncovered_eur=1000) for e in true(*args)]
    )
    with pytest.raises(FlexmarketError, match="exceeds the cost"):
        drive(sites, request(sites, FLEX_KWH / 4))


class Overstating(Toy):
    """A site that adds `extra_eur` to each of its bounds."""

    extra_eur = 0.0

    def answer(self, signal):
        net_kwh, cost_eur, bound_eur = super().answer(signal)
        return net_kwh, cost_eur, bound_eur + self.extra_eur


def drive_with_overstated_bounds(extra_eur, flex_kwh):
    sites = toys(5) | {"x": Overstating(0.01, 0.01, 2)}
    sites["x"].extra_eur = extra_eur
    return drive(sites, request(sites, flex_kwh), gap=1e-6)[0], toy_optimum(sites, flex_kwh)[0]


def test_a_site_that_overstates_its_bounds_proves_nothing():
    outcome, _ = drive_with_overstated_bounds(1000, FLEX_KWH)
    assert (outcome.bound_eur, outcome.converged) == (0, False)
    assert not outcome.shortfall_kwh.any()


def test_a_bound_that_the_audit_takes_for_rounding_still_counts():
    outcome, optimum_eur = drive_with_overstated_bounds(rounding_eur(0, 0), FLEX_KWH)
    assert outcome.converged
    assert outcome.bound_eur <= outcome.cost_eur == pytest.approx(optimum_eur, abs=1e-4)


@pytest.mark.parametrize("extra_eur", [1e-4, 1e-2, 1.0, 1e9])
@pytest.mark.parametrize("scale", [1, 100])
def test_no_stated_bound_causes_an_error_or_a_bound_above_the_cost(extra_eur, scale):
    outcome, _ = drive_with_overstated_bounds(extra_eur, scale * FLEX_KWH)
    assert outcome.bound_eur <= outcome.cost_eur


def test_a_baseline_with_a_negative_cost_causes_no_error_once_its_site_is_lost():
    sites = toys(5)
    pool = open_pool(sites)
    pool.baselines["s0"] = replace(pool.baselines["s0"], cost_eur=-5.0)
    pool.set_aside("s0")
    outcome, _, _ = drive(sites, request(sites, FLEX_KWH / 4), pool)
    assert (outcome.bound_eur, outcome.converged) == (None, False)
