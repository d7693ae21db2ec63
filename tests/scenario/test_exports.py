"""Real exports, as they are."""

import pytest

from flexmarket import InputError, load


@pytest.fixture
def read(shared):
    def read(table, name, date, zone, minutes=60, days=1, **settings):
        horizon = {"date": date, "timezone": zone, "period_minutes": minutes, "days": days}
        source = {"file": str(shared / "data" / name), **settings}
        return load("small", {"horizon": horizon, table: source, "buyers": []}).sites

    return read


@pytest.mark.parametrize(
    ("name", "minutes", "periods", "some"),
    [
        ("marginalpdbc_20241027.1", 60, 25, {2: 82.23, 3: 80.68, 24: 102.99}),
        ("marginalpdbc_20250101.1", 60, 24, {0: 134.49, 23: 133.06}),
        ("marginalpdbc_20250330.1", 60, 23, {2: 0.65, 22: 10.63}),
        ("marginalpdbc_20251026.1", 15, 100, {1: 96.69, 99: 88.1}),
        ("marginalpdbc_20251026.1", 60, 25, {0: (105.19 + 96.69 + 94.4 + 93.68) / 4}),
        ("marginalpdbc_20260329.1", 15, 92, {3: 3.08, 91: 6}),
        ("PrecioMD_OMIE_20200329.txt", 60, 23, {2: 18.84, 22: 20.59}),
        ("PrecioMD_OMIE_20201022.txt", 30, 48, {18: 52.49, 19: 52.49, 47: 46.30}),
    ],
)
def test_omie(read, name, minutes, periods, some):
    day = name.partition(".")[0][-8:]
    date = f"{day[:4]}-{day[4:6]}-{day[6:]}"
    site = read("prices", f"formats/omie/{name}", date, "Europe/Madrid", minutes)[0]
    assert site.periods == periods
    assert {t: 1000 * site.sell_eur_kwh[t] for t in some} == pytest.approx(some)


def test_omie_for_portugal_and_by_the_folder(read, tmp_path):
    place, portugal = ("2020-03-29", "Europe/Madrid"), {"spot": "portugal"}
    assert read("prices", "formats/omie", *place, columns=portugal)[0].sell_eur_kwh[2] == 0.02278
    rows = [f"2025;01;02;{hour};10;20;" for hour in range(1, 25)]
    (tmp_path / "day.1").write_text("\n".join(["MARGINALPDBC;", *rows, "*"]))
    for columns, eur_kwh in (({}, 0.02), (portugal, 0.01)):
        site = read("prices", tmp_path, "2025-01-02", "Europe/Madrid", columns=columns)[0]
        assert set(site.sell_eur_kwh) == {eur_kwh}


@pytest.mark.parametrize(
    ("name", "date", "zone", "first", "eur_mwh"),
    [
        ("germany_2019", "2019-03-31", "Europe/Berlin", 1, [33.95, 31.95]),
        ("germany_2019", "2019-10-27", "Europe/Berlin", 1, [-34.57, -29.97, -9.97, 0.12]),
        ("finland_2020", "2020-03-29", "Europe/Helsinki", 2, [4.44, 4.11]),  # the file is in CET
        ("finland_2020", "2020-10-25", "Europe/Helsinki", 2, [8.97, 7.28, 6.65, 6.41]),
    ],
)
def test_entsoe(read, name, date, zone, first, eur_mwh):
    site = read("prices", f"formats/entsoe/{name}.csv", date, zone)[0]
    assert 1000 * site.sell_eur_kwh[first : first + len(eur_mwh)] == pytest.approx(eur_mwh)


def test_ausgrid(read):
    (site,) = read(
        "profiles", "formats/ausgrid/ausgrid_sample.csv", "2012-07-01", "Australia/Sydney", 30, 3
    )
    assert (site.name, site.periods) == ("1", 144)
    assert site.load_kwh[:2] == pytest.approx([1.25 + 0.855, 1.25 + 0.786])
    assert site.pv_kwh[96 + 14 : 96 + 17].tolist() == [0, 0.019, 0.031]


def test_enphase(read):
    (site,) = read(
        "profiles",
        "formats/enphase/custom_report_excerpt.csv",
        "2024-06-24",
        "Europe/Amsterdam",
        days=7,
    )
    assert site.load_kwh[[0, 5, -1]].tolist() == [0.475, 0.268, 0.551]
    assert site.pv_kwh[4:6].tolist() == [0, 0.01]


def test_home_assistant(read):
    export = ("profiles", "formats/home_assistant/history_excerpt.csv", "2024-03-26", "UTC")
    with pytest.raises(InputError, match=r"set profiles\.unit"):
        read(*export)
    with pytest.raises(InputError, match=r"set profiles\.fill"):
        read(*export, unit="kWh")
    (site,) = read(*export, unit="kWh", fill="linear")
    assert site.pv_kwh[[6, 8, 9, 11]] == pytest.approx([0.758, 0, 6.889 / 3, 6.889 / 3])
    assert site.pv_kwh[6:23].sum() == pytest.approx(8234.096 - 8217.157)


def test_homes_of_one_place_and_year_meet_the_prices_of_another(shared):
    data = shared / "data"
    profiles = {"file": str(data / "homes/ausgrid_summer.csv"), "date": "2012-12-08"}
    prices = {"file": str(data / "prices/es_day_ahead_2018-06-21_2018-07-05.csv")}
    sites = load("small", {"profiles": profiles, "prices": prices}).sites
    assert (len(sites), sites[0].load_kwh[0], sites[0].buy_eur_kwh[0]) == (53, 0.082, 0.06142)
