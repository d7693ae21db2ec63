"""The invented exports in shared/inputs/files give their stated values, or a helpful refusal."""

import json

import pytest

from flexmarket.errors import InputError
from flexmarket.scenario.loader import load

#: For each export that is refused: the setting that its message names, and a value for it.
ADVICE = {
    "preamble_green_button": {"profiles.columns.load": "Usage #2"},
    "price_currency_sign": {"prices.exchange_rate": 0.25},
    "tariffs_as_homes_graz": {
        "profiles.columns.load": [f"Verbrauch {n}tarif" for n in ("Einheits", "Hoch", "Nieder")]
    },
}
#: Layouts that no reader supports. Each must be refused, and never be misread.
UNSUPPORTED = {
    "date_beside_start_sce",
    "ev_date_and_time_apart_dft",
    "ev_json_evcc",
    "range_with_to_green_button",
    "weather_epw",
    "weather_knmi",
    "weather_missing_999_dwd",
    "weather_yyyymmddhh_dwd",
}


def test_each_export_is_read_right_or_refused_with_advice_that_works(shared):
    folders, faults = sorted((shared / "inputs/files").iterdir()), {}
    for folder in folders:
        try:
            check(folder)
        except (InputError, AssertionError) as error:
            faults[folder.name] = str(error)[:400]
    assert folders
    assert not faults, "\n".join(f"{name}: {fault}" for name, fault in faults.items())


def check(folder):
    path, expected = folder / "scenario.toml", json.loads((folder / "expected.json").read_text())
    if folder.name in UNSUPPORTED:
        with pytest.raises(InputError):
            load(path)
        return
    if advice := ADVICE.get(folder.name, {}):
        assert expected.get("may_refuse") or expected.get("must_refuse")
        with pytest.raises(InputError, match=next(iter(advice))):
            load(path)
    else:
        assert not expected.get("must_refuse")
    (site,) = load(path, advice).sites
    for name in expected.keys() & {"load_kwh", "pv_kwh", "buy_eur_kwh"}:
        right = pytest.approx(expected[name], abs=expected.get("tolerance", 1e-6))
        assert list(getattr(site, name)) == right, name
