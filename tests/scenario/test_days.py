"""Several days, and the requests that lie on them."""

import numpy as np
import pandas as pd
import pytest

from flexmarket.errors import InputError
from flexmarket.scenario.loader import load
from markets import buyer, scenario, window


@pytest.mark.parametrize(("date", "hours"), [("2018-03-24", 71), ("2018-10-27", 73)])
@pytest.mark.parametrize("minutes", [60, 15])
def test_prices_and_requests_repeat_by_the_wall_clock(date, hours, minutes):
    horizon = {"horizon__date": date, "horizon__period_minutes": minutes}
    case = scenario(buyer("dso", window(2)), horizon__days=3, **horizon)
    assert len(case.timestamps) == len(case.sites[0].load_kwh) == hours * 60 // minutes
    hour = case.timestamps.hour
    np.testing.assert_array_equal(case.sites[0].buy_eur_kwh, load().sites[0].buy_eur_kwh[hour])
    np.testing.assert_array_equal(case.buyers[0].needs[0].flex_kwh, 2 * (hour == 20))


def test_homes_keep_their_first_day_and_their_character_under_changing_weather():
    one, week = (scenario(profiles__synthetic=30, horizon__days=days).sites for days in (1, 7))
    for short, long in zip(one, week, strict=True):
        np.testing.assert_array_equal(short.load_kwh, long.load_kwh[:24])
        np.testing.assert_array_equal(short.pv_kwh, long.pv_kwh[:24])
    load_kwh = np.array([site.load_kwh.reshape(7, 24).sum(axis=1) for site in week])
    assert np.corrcoef(load_kwh.T).min() > 0.8
    pv_kwh = sum(site.pv_kwh for site in week).reshape(7, 24).sum(axis=1)
    assert pv_kwh.min() < 0.8 * pv_kwh.max()


def test_a_file_without_offsets_is_read_on_all_days(tmp_path):
    stamps = pd.date_range("2018-06-27", periods=96, freq="h")
    prices = pd.DataFrame({"timestamp": stamps, "buy_eur_kwh": range(96), "sell_eur_kwh": 0})
    prices.to_csv(tmp_path / "prices.csv", index=False)
    source = {"file": tmp_path / "prices.csv"}
    assert list(scenario(prices=source, horizon__days=2).sites[0].buy_eur_kwh) == [*range(24, 72)]
    with pytest.raises(InputError, match=r"2018-07-01 00:00\+02:00 \(24 of 96"):
        scenario(prices=source, horizon__days=4)


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        ({"day": 2}, [(0, [43])]),
        ({"day": 3, "arrives": "11:30"}, [(59, [67])]),
        ({"arrives": "02:00"}, [(2, [20]), (26, [43]), (49, [67])]),
        ({"day": 1, "arrives": "20:00"}, [(20, [20])]),
    ],
)
def test_a_request_is_known_from_its_arrival(request_, expected):
    """The second day has no 02:00."""
    days = {"horizon__date": "2018-03-24", "horizon__days": 3, "rolling__every_periods": 1}
    needs = scenario(buyer("dso", window(2, **request_)), **days).buyers[0].needs
    assert [(n.known_from, np.flatnonzero(n.flex_kwh).tolist()) for n in needs] == expected


@pytest.mark.parametrize(
    ("request_", "every", "cause"),
    [
        ({"day": 2}, None, "there is no day 2: horizon.days is 1"),
        ({"arrives": "12:00"}, None, "set rolling.every_periods to 20"),
        ({"arrives": "18:30"}, 6, "does not meet between its arrival at 18:30 and its start"),
        ({"arrives": "20:30"}, 1, "it arrives at 20:30, after its start at 20:00"),
        ({"arrives": "noon"}, 1, "arrives: should be a time"),
    ],
)
def test_a_request_that_cannot_be_heard_is_refused(request_, every, cause):
    with pytest.raises(InputError, match=rf"buyers\.0\.requests\.0\b.*{cause}"):
        scenario(buyer("dso", window(2, **request_)), rolling={"every_periods": every})
