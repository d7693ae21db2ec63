"""Settings that can have no effect."""

import re

import pytest

from flexmarket import load
from flexmarket.scenario.bundled import bundled_files

FLAT = {"buy_eur_kwh": 0.3, "sell_eur_kwh": 0.05}
DSO = "buyers.0"
RED = {f"{DSO}.light": "red", f"{DSO}.max_price_eur_kwh": None}
HOME = {"profiles": {"file": "home.csv"}}
POLICY = {f"{DSO}.policy": "blind.py:take"}


@pytest.fixture
def folder(tmp_path):
    """The default scenario, with files for it to name."""
    files = {
        "scenario.toml": bundled_files()["small"].read_text(encoding="utf-8"),
        "home.csv": "time,load_kwh\n" + "".join(f"2018-06-28 {h:02}:00,1\n" for h in range(24)),
        "sites.csv": "site,power_kw\nhome,2\n",
        "blind.py": "def take(offer): ...",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path


@pytest.mark.parametrize(
    ("key", "value", "beside", "reason"),
    [
        ("profiles.unit", "kW", {}, "reads no file"),
        ("profiles.pv_file", "pv.csv", {}, "reads no file"),
        ("profiles.columns", {"pv": []}, {}, "reads no file"),
        ("profiles.sheet", "May", HOME, "has no sheets"),
        ("profiles.latitude_deg", 50, HOME, "only places synthetic homes"),
        ("prices.date", "2020-01-01", {}, "reads no file"),
        ("prices.timezone", "UTC", {"prices": FLAT}, "no price is stated by the time of day"),
        ("prices.timezone", "UTC", {"prices.tariff_timezone": "+01:00"}, "overrides it"),
        ("tariffs.flat", FLAT, {}, "no site has this tariff"),
        ("sites.decimal", ",", {}, "reads no file"),
        ("sites.ladder_efficiency", 0, {"sites.ladder": False}, "the ladder is off"),
        ("sites.ladder_investment_eur", 5, HOME, "the ladder is off"),
        (f"{DSO}.budget_eur", 0, RED, "red light"),
        (f"{DSO}.accept_share", 0.5, RED, "red light"),
        (f"{DSO}.policy", "blind.py:take", RED, "red light"),
        (f"{DSO}.capacity", {"other_load_kw": 5}, {}, "has no limit"),
        ("faults.slow_s", 9, {}, "nothing is delayed"),
        ("faults.reorder_s", 9, {}, "nothing is delayed"),
        ("faults.dropouts", [{"at": "call"}], {}, "names no site"),
        ("faults.dropouts", [{"share": 1, "session": 2}], {}, "the run has 1"),
        ("prices.windows", [{"start": "01:00", "end": "02:00"}], {}, "states no price"),
    ],
)
def test_an_idle_setting_gets_a_warning_with_reason_and_advice(folder, key, value, beside, reason):
    (warning,) = load(folder, beside | {key: value}).warnings
    assert re.match(rf"{key}\S*: has no effect, because .*{reason}.*; remove it, or \w", warning)


@pytest.mark.parametrize(
    ("key", "value", "beside"),
    [
        (f"{DSO}.max_price_eur_kwh", 1, RED),
        (f"{DSO}.rebound_guard", True, {f"{DSO}.requests": []}),
        ("battery.power_kw", 5, {"battery.capacity_kwh": 0}),
        ("battery.power_kw", 5, HOME | {"sites.file": "sites.csv"}),
        ("market.margin", 1, {"buyers": []}),
        ("rolling.baseline", "refreshed", {}),
        ("rolling.every_periods", 24, {}),
        ("rolling.lookahead_hours", 6, {}),
        ("faults.dropouts.0.round", 2, {"faults.dropouts": [{"share": 1, "at": "call"}]}),
    ],
)
def test_one_that_another_run_may_need_is_a_warning(folder, key, value, beside):
    (warning,) = load(folder, beside | {key: value}).warnings
    assert warning.startswith(f"{key}: has no effect")


@pytest.mark.parametrize(
    "changes",
    [
        {"algorithm.rho": 1},
        RED | {f"{DSO}.accept_share": 1},
        POLICY | {f"{DSO}.budget_eur": 1, f"{DSO}.max_price_eur_kwh": 1},
        {"buyers": [{"name": name, "light": "red", "max_price_eur_kwh": 1} for name in "ab"]},
        {"faults": {"slow": 0, "slow_s": 9, "dropouts": [{"share": 0}]}},
        {"tariffs.flat": FLAT, "sites.tariffs": ["flat"]},
    ],
)
def test_one_that_can_matter_passes_in_silence(folder, changes):
    assert load(folder, changes).warnings == ()


def test_an_override_or_a_sweep_may_leave_another_setting_idle():
    (warning,) = load("partial", {"buyers.brp.role": "dso", "buyers.brp.light": "red"}).warnings
    assert warning.startswith(f"{DSO}.accept_share: has no effect")
    point = {"sites.ladder": False, "sites.ladder_efficiency": 0}
    (warning,) = load("small", point, varied=point).warnings
    assert warning.startswith("sites.ladder_efficiency: has no effect")


def test_the_public_markets_have_no_idle_setting(shared):
    paths = sorted(shared.glob("inputs/markets/*/scenario.toml"))
    assert paths
    for path in paths:
        assert not re.search("has no effect", " ".join(load(path).warnings)), path
