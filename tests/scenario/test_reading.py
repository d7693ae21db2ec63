import random

import pytest

from flexmarket.errors import InputError
from flexmarket.scenario.bundled import write_template
from flexmarket.scenario.loader import load

PROFILES = ["timestamp,site,load_kwh,pv_kwh"] + [
    f"2018-06-28T{hour:02}:00+02:00,{site},{hour + extra},0"
    for site, extra in (("007", 0), ("NA", 0.5))
    for hour in range(24)
]
PRICES = ["timestamp,buy_eur_kwh,sell_eur_kwh"] + [
    f"2018-06-28T{hour:02}:00+02:00,{hour},-{hour}" for hour in range(24)
]


@pytest.fixture
def read(tmp_path):
    """Load a scenario from the given lines of its three files."""
    path = write_template(tmp_path)

    def read(profiles=PROFILES, prices=PRICES, sites=("site",), encoding="utf-8", settings=None):
        files = {"profiles": profiles, "prices": prices, "sites": sites}
        for name, lines in files.items():
            (tmp_path / f"{name}.csv").write_text("\n".join(lines), encoding=encoding)
        return load(path, {name: {"file": f"{name}.csv"} for name in files} | (settings or {}))

    return read


def assert_clean(scenario):
    loads = {site.name: list(site.load_kwh) for site in scenario.sites}
    assert loads == {"007": list(range(24)), "NA": [hour + 0.5 for hour in range(24)]}
    assert list(scenario.sites[0].sell_eur_kwh) == [-hour for hour in range(24)]


@pytest.mark.parametrize(
    "resave",
    [
        lambda lines: lines,
        lambda lines: [lines[0], *random.Random(0).sample(lines[1:], len(lines) - 1)],
        lambda lines: [",".join(reversed(line.split(","))) for line in lines],
        lambda lines: [line.replace("+02:00", "").replace("T", " ") for line in lines],
        lambda lines: [line.replace(",", ", ") + "\r\n" for line in lines],
        lambda lines: ["\ufeff" + lines[0], *lines[1:]],
        lambda lines: lines + [line.replace("06-28", "06-29") for line in lines[1:]],
        lambda lines: [line.replace("28T00:00+02:00", "27T22:00Z") for line in lines],
    ],
    ids=["tidy", "shuffled", "columns", "naive", "spaced", "bom", "longer", "utc"],
)
def test_tidy_forms_read_the_same(read, resave):
    assert_clean(read(resave(PROFILES), resave(PRICES)))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", ": no row for site '007' at 2018-06-28T01:00"),
        ("2018-06-27T22:00Z,007,1,0", ", line 3: a second row for site '007'"),
        ("2018-06-28T01:00,007,NaN,0", ", line 3: load_kwh should be a finite number, not 'NaN'"),
        ("2018-06-28T01:00,007,1,inf", ", line 3: pv_kwh should be a finite number"),
        ('2018-06-28T01:00,007,"1,5",0', ", line 3: load_kwh should be a finite number"),
        ("2018-06-28T01:00,007,,0", ", line 3: load_kwh is empty"),
        ("2018-06-28T01:00,,1,0", ", line 3: site is empty"),
        ("2018-06-28T01:00,007,-1,0", ", line 3: load_kwh should be at least 0"),
        ("2018-06-28T01:00,007,1,5,0", ", line 3: 5 cells under a header of 4"),
        ("2018-06-28T01:15,007,1,0", ", line 3: .*not the start of a period"),
        ("06/28/2018 01:00,007,1,0", ", line 3: .*should be written like 2018-06-28T20:00"),
        ('2018-06-28T01:00,"007"x,1,0', ", line 3: not valid CSV"),
    ],
)
def test_bad_rows_are_refused_with_their_place(read, line, message):
    with pytest.raises(InputError, match=rf"profiles\.csv{message}"):
        read([*PROFILES[:2], line, *PROFILES[3:]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"profiles": []}, "profiles.csv: the file is empty"),
        ({"profiles": PROFILES[:1]}, "profiles.csv: no row lies on 2018-06-28"),
        ({"profiles": [*PROFILES, "2018-06-29T01:00,late,1,0"]}, "no row for site 'late'"),
        ({"profiles": ["timestamp,site,load_kw,pv_kwh"]}, "line 1: .*did you mean 'load_kwh'"),
        ({"profiles": ["timestamp,site,load_kwh"]}, "column 'pv_kwh' is missing"),
        ({"profiles": ["timestamp;site;load_kwh;pv_kwh"]}, "separated by commas"),
        ({"prices": PRICES[:-1]}, "prices.csv: no row for 2018-06-28T23:00"),
        ({"prices": [*PRICES, PRICES[1]]}, "prices.csv, line 26: a second row"),
        ({"settings": {"horizon.period_minutes": 30}}, "24 of the day's 48 periods"),
        ({"settings": {"prices.file": "gone.csv"}}, "gone.csv: cannot be read"),
        ({"sites": ["site", "é"], "encoding": "latin-1"}, "sites.csv, line 2: not UTF-8"),
        ({"sites": ["site", "0007"]}, "line 2: site '0007' has no profile; did you mean '007'"),
        ({"sites": ["site", "NA", "NA"]}, "line 3: site 'NA' is already on line 2"),
        ({"sites": ["site,power_kw,power_kw"]}, "column 'power_kw' appears twice"),
        ({"sites": ["site,capacity"]}, "did you mean 'capacity_kwh'"),
        ({"sites": ["site,efficiency", "NA,98"]}, "sites.csv, line 2: efficiency: should be less"),
        ({"sites": ["site,min_soc_kwh", "NA,11"]}, "line 2: min_soc_kwh .* above capacity_kwh"),
        ({"sites": ["site,ageing_segments", "NA,2.5"]}, "line 2: ageing_segments: .* integer"),
        ({"sites": ["site,export_kw", "NA,-1"]}, "sites.csv, line 2: export_kw: should be greater"),
    ],
)
def test_bad_files_are_refused(read, given, message):
    with pytest.raises(InputError, match=message):
        read(**given)


@pytest.mark.parametrize("date", ["2025-03-30", "2025-10-26"])
def test_a_time_without_offset_is_refused_while_the_clocks_change(read, date):
    lines = [line.replace("2018-06-28", date).replace("+02:00", "") for line in PROFILES]
    with pytest.raises(InputError, match=r"line 4: .*needs a UTC offset"):
        read(lines, settings={"horizon.date": date})


def test_the_sites_file_overrides_the_defaults_cell_by_cell(read):
    sites = ["site,capacity_kwh,power_kw,export_kw", "007,13.5,,", "NA,0,0,3"]
    first, second = read(sites=sites, settings={"battery.power_kw": 5, "sites.export_kw": 7}).sites
    assert (first.battery.capacity_kwh, first.battery.power_kw, first.export_kw) == (13.5, 5, 7)
    assert (second.battery, second.export_kw) == (None, 3)


def test_the_ladder_is_off_for_a_profile_file_unless_asked_for(read):
    assert [site.battery.efficiency for site in read().sites] == [0.98, 0.98]
    sites = read(settings={"sites.ladder": True}).sites
    assert [site.battery.efficiency for site in sites] == [0.98, 0.979]
