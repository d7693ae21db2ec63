import numpy as np
import pytest

from flexmarket import InputError, load

NIGHT = {"start": "22:30", "end": "06:00", "buy_eur_kwh": 0.1}
FLAT = {"buy_eur_kwh": 0.3, "sell_eur_kwh": 0.05}


def prices(table, **more):
    site = load("small", {"prices": table, **more}).sites[0]
    return site.buy_eur_kwh, site.sell_eur_kwh


def test_time_of_use_runs_through_midnight_and_shares_a_cut_period():
    buy, sell = prices(FLAT | {"windows": [NIGHT]})
    assert buy == pytest.approx([0.1] * 6 + [0.3] * 16 + [0.2, 0.1])
    assert set(sell) == {0.05}


def test_a_weekend_rate():
    weekend = {"start": "00:00", "end": "24:00", "days": "weekends", "buy_eur_kwh": 0.2}
    buy, _ = prices(FLAT | {"windows": [weekend]}, **{"horizon.days": 5})  # from a Thursday
    assert buy[::24].tolist() == [0.3, 0.3, 0.2, 0.2, 0.3]


def test_a_window_holds_in_its_months_only():
    winter = NIGHT | {"start": "23:00", "months": [11, 12, 1]}
    days = {"horizon.date": "2024-01-31", "horizon.days": 2}
    buy, _ = prices(FLAT | {"windows": [winter]}, **days)
    assert np.flatnonzero(buy == 0.1).tolist() == [0, 1, 2, 3, 4, 5, 23]


@pytest.mark.parametrize("months", [[], [0], [13], [1.5], [True], ["May"], 5])
def test_months_are_a_list_of_numbers_from_1_to_12(months):
    with pytest.raises(InputError, match=r"prices\.windows\.0\.months"):
        prices(FLAT | {"windows": [NIGHT | {"months": months}]})


def test_tax_is_on_spot_and_toll_and_only_on_buying():
    buy, sell = prices({"spot_eur_mwh": 100, "toll_eur_kwh": 0.05, "tax": 0.2})
    assert (buy[0], sell[0]) == pytest.approx((0.18, 0.1))


def test_sites_have_their_own_tariffs(tmp_path):
    (tmp_path / "sites.csv").write_text("site,tariff\nhome_001,flat\n")
    case = load("small", {"tariffs.flat": FLAT, "sites.file": str(tmp_path / "sites.csv")})
    assert [site.sell_eur_kwh[0] for site in case.sites[:3]] == pytest.approx(
        [0.06142, 0.05, 0.06142]
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"prices": {"buy_eur_kwh": 0.3}}, "prices.sell_eur_kwh: is required"),
        (
            {"tariffs.a": FLAT | {"taxx": 0.2}},
            "tariffs.a.taxx: unknown setting; did you mean 'tax'",
        ),
        ({"tariffs.a": FLAT | {"toll_eur_kwh": [1, 2]}}, "tariffs.a.toll_eur_kwh: has 2 values"),
    ],
)
def test_a_wrong_tariff_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load("small", changes)


def test_windows_follow_the_tariffs_zone(shared):
    site = load(shared / "inputs" / "markets" / "tariff-windows-ignore-timezone").sites[0]
    assert site.buy_eur_kwh.tolist() == [0.3] + [0.1] * 7 + [0.3] * 16


@pytest.mark.parametrize(
    ("zone", "first"), [("UTC", [22, 23, 0]), ("+02:00", [0, 1, 2]), ("+05:30", [3.5, 4.5, 5.5])]
)
def test_hourly_values_follow_the_tariffs_zone(zone, first):
    buy, _ = prices(FLAT | {"buy_eur_kwh": list(range(24)), "timezone": zone})
    assert buy[:3].tolist() == first


def test_a_weekend_begins_in_the_tariffs_zone():
    weekend = {"start": "00:00", "end": "24:00", "days": "weekends", "buy_eur_kwh": 0.2}
    table = FLAT | {"windows": [weekend], "timezone": "UTC"}
    buy, _ = prices(table, **{"horizon.date": "2018-06-30"})  # a Saturday
    assert buy.tolist() == [0.3] * 2 + [0.2] * 22


def test_a_file_in_utc_can_have_a_local_toll(tmp_path):
    rows = "".join(f"2018-06-{day} {hour:02}:00,0\n" for day in (27, 28) for hour in range(24))
    (tmp_path / "spot.csv").write_text(f"time,spot_eur_mwh\n{rows}")
    table = {"file": tmp_path / "spot.csv", "timezone": "UTC", "toll_eur_kwh": [1] + [0] * 23}
    case = load("small", {"prices": table})
    assert case.sites[0].buy_eur_kwh.argmax() == 2
    assert 'set prices.tariff_timezone = "Europe/Madrid"' in case.warnings[0]
    case = load("small", {"prices": table | {"tariff_timezone": "Europe/Madrid"}})
    assert (case.sites[0].buy_eur_kwh.argmax(), case.warnings) == (0, ())
