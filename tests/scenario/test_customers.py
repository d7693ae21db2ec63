"""Buyers: their customers, their derived needs and their own Python files."""

import numpy as np
import pytest

from flexmarket.errors import InputError
from flexmarket.scenario.bundled import write_template
from flexmarket.scenario.loader import load
from markets import buyer, scenario

GROUPS = {"sites__zones": ["north", "south"], "sites__brps": ["brp-a", "brp-b"]}


def customers(case):
    return [sorted(int(site[-3:]) for site in each.sites) for each in case.buyers]


def test_zones_and_brps_are_dealt_out_so_that_they_overlap():
    buyers = (
        buyer("dso", zone="north"),
        buyer("all"),
        buyer("brp-a"),
        buyer("brp", portfolio="brp-b"),
    )
    assert customers(scenario(*buyers, **GROUPS)) == [[0, 2], [0, 1, 2, 3], [0, 1], [2, 3]]


def test_the_sites_file_overrides_the_deal(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("site,zone,brp,power_kw\nhome_000,007,,2\nhome_001,,brp,\n")
    case = scenario(buyer("brp"), sites={"file": path, "zones": ["north"]})
    assert list(case.zones.values()) == ["007", "north", "north", "north"]
    assert (case.brps, customers(case)) == ({"home_001": "brp"}, [[1]])
    assert case.sites[0].battery.power_kw == 2


def test_a_listed_zone_may_be_empty():
    case = scenario(buyer("dso", zone="south"), profiles__synthetic=1, **GROUPS)
    assert customers(case) == [[]]


def test_a_capacity_is_laid_on_the_periods():
    capacity = {"import_kw": 50, "other_load_kw": list(range(24))}
    (need,) = scenario(buyer("dso", capacity=capacity), horizon__period_minutes=30).buyers[0].needs
    assert (need.import_kwh, need.export_kwh) == (25, np.inf)
    np.testing.assert_array_equal(need.other_load_kwh, np.arange(48) // 2 / 2)


@pytest.mark.parametrize(
    ("bought_kw", "kwh"), [(4, [2, 2]), (list(range(24)), [10, 10]), (list(range(48)), [20, 20.5])]
)
def test_a_position_holds_only_in_its_window(bought_kw, kwh):
    position = {"bought_kw": bought_kw, "start": "20:00", "end": "21:00", "tolerance_kw": 1}
    (need,) = scenario(buyer("brp", position=position), horizon__period_minutes=30).buyers[0].needs
    assert np.flatnonzero(~np.isnan(need.bought_kwh)).tolist() == [40, 41]
    assert (need.bought_kwh[40:42].tolist(), need.tolerance_kwh) == (kwh, 0.5)


@pytest.mark.parametrize(("stated", "limit"), [(None, 0.2), (0.5, 0.2), (0, 0)])
def test_the_imbalance_price_limits_the_price(stated, limit):
    position = {"bought_kw": 1, "imbalance_eur_kwh": 0.2}
    case = scenario(buyer("brp", position=position, max_price_eur_kwh=stated))
    assert case.buyers[0].terms.max_price_eur_kwh == limit


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (buyer("dso", zone="nort"), "zone: no site has the zone 'nort'; did you mean 'north'"),
        (buyer("brp", portfolio="brp_a"), "portfolio: .* did you mean 'brp-a'"),
        (buyer("brp-aa"), "portfolio: is the buyer's name if left out.* did you mean 'brp-a'"),
        (buyer("brp-a", zone="north"), 'zone: only a buyer with role = "dso"'),
        (buyer("dso", position={"bought_kw": 1}), 'position: only a buyer with role = "brp"'),
        (buyer("dso", capacity={"other_load_kw": [1, 2]}), "other_load_kw: has 2 values; give 24"),
        (buyer("dso", capacity={"other_load_kw": "a"}), "other_load_kw: should be a finite"),
        (buyer("dso", capacity={"inport_kw": 1}), "did you mean 'import_kw'"),
        (buyer("brp-a", position={"bought_kw": 1, "end": "20:30"}), "position: .* cuts through"),
        (buyer("dso", policy="nowhere.py:f"), "policy: nowhere.py: No such file"),
    ],
)
def test_a_wrong_buyer_is_refused_in_one_line(table, cause):
    with pytest.raises(InputError, match=rf"^.*scenario\.toml: buyers\.0.*{cause}.*$"):
        scenario(table, **GROUPS)


@pytest.mark.parametrize("key", ["buyers.0.policy", "algorithm.name"])
def test_a_python_file_is_found_beside_the_scenario_and_tried(tmp_path, key):
    write_template(tmp_path)
    (tmp_path / "mine.py").write_text("def f(x):\n    return x\n")
    case = load(tmp_path, {key: "mine.py:f"})
    names = (case.buyers[0].terms.policy, case.settings.algorithm.name)
    assert f"{tmp_path.resolve() / 'mine.py'}:f" in names
    with pytest.raises(InputError, match=f"{key}: .*defines no function 'g'"):
        load(tmp_path, {key: "mine.py:g"})
