"""An order covers its rebound: a DSO pays only for relief against the run with no market."""

import numpy as np
import pytest

import flexmarket
from markets import QUICK, buyer, window
from outcomes import assert_money_adds_up
from seeds import seeds

DSO = {"name": "dso", "role": "dso"}
WINTER = {"date": "2025-01-14", "timezone": "Europe/Berlin", "days": 3}


def street(seed):
    """Homes whose cars, and perhaps heat pumps and batteries, wait for a night rate."""
    rng = np.random.default_rng(seed)
    night = {"start": f"{rng.integers(20, 24)}:00", "end": "06:00", "buy_eur_kwh": 0.22}
    settings = QUICK | {
        "seed": seed,
        "horizon": WINTER | {"start": str(rng.choice(["00:00", "12:00"]))},
        "profiles.synthetic": int(rng.integers(4, 7)),
        "prices": {"buy_eur_kwh": 0.34, "sell_eur_kwh": 0.08, "windows": [night]},
        "battery.share": float(rng.choice([0, 0, 0.4])),
        "ev": {"power_kw": 11},
        "rolling.baseline": ("held", "refreshed")[seed // 2 % 2],
        "buyers": [],
    }
    if rng.random() < 0.5:
        settings["heat_pump"] = {"initial_c": 20}
    if every := int(rng.choice([0, 2, 6])):
        settings["rolling.every_periods"] = every
    if rng.random() < 0.25:
        settings["rolling.lookahead_hours"] = 6
    return settings, rng.uniform(0.55, 0.8)


def total_kwh(result, column="net_kwh"):
    return result.schedules.groupby("timestamp")[column].sum()


def paid_and_relieved_kwh(result, no_market_kwh):
    ordered = result.flexibility.query("ordered_kwh != 0")
    direction = np.sign(ordered.groupby("timestamp")["ordered_kwh"].sum())
    relief_kwh = (no_market_kwh - total_kwh(result))[direction.index]
    return ordered["delivered_kwh"].abs().sum(), (direction * relief_kwh).sum()


@pytest.mark.parametrize("seed", seeds(range(40), quick=4, slow=8))
def test_a_dso_pays_for_at_most_two_per_cent_more_than_its_true_relief(seed):
    settings, share = street(seed)
    no_market_kwh = total_kwh(flexmarket.run(flexmarket.load(None, settings), broker="memory"))
    limit_kw, has_grid = share * no_market_kwh.max(), seed % 2
    if has_grid:
        settings |= {"grid": {"synthetic": True, "transformer_kva": limit_kw}, "buyers": [DSO]}
    else:
        settings |= {"buyers": [DSO | {"capacity": {"import_kw": limit_kw}}]}
    result = flexmarket.run(flexmarket.load(None, settings), broker="memory")

    paid_kwh, relief_kwh = paid_and_relieved_kwh(result, no_market_kwh)
    assert paid_kwh <= 1.02 * relief_kwh
    assert not any(each.startswith("Site ") for each in result.summary["warnings"])
    assert_money_adds_up(result)
    if "rolling.lookahead_hours" in settings and settings["rolling.baseline"] == "held":
        return  # the DSO is shown the baseline of a plan that ends before the night's charging does
    assert paid_kwh > 0
    if not any(trade["offer_reason"] for trade in result.summary["trades"]):
        assert total_kwh(result).max() <= limit_kw + 1e-3


def test_the_rebound_after_midnight_is_not_sold_again(shared):
    case = flexmarket.load(shared / "inputs/markets/rebound-bought-again", {"solver.workers": 0})
    result = flexmarket.run(case, broker="memory")
    paid_kwh, relief_kwh = paid_and_relieved_kwh(result, total_kwh(result, "no_market_net_kwh"))
    assert 500 < paid_kwh <= relief_kwh


def test_the_rebound_of_a_brps_order_is_not_sold_to_the_dso():
    def run(*buyers):
        changes = {"horizon": WINTER | {"days": 2}, "rolling": {}, "buyers": list(buyers)}
        return flexmarket.run(flexmarket.load(None, street(5)[0] | changes), broker="memory")

    brp = buyer("brp", window(99, "20:00", "24:00", day=1))
    limit_kw = total_kwh(run()).max() + 0.1
    assert total_kwh(run(brp)).max() > limit_kw + 1
    result = run(DSO | {"capacity": {"import_kw": limit_kw}}, brp)
    assert [trade["buyer"] for trade in result.summary["trades"]] == ["brp"]
    assert total_kwh(result).max() <= limit_kw + 1e-3
