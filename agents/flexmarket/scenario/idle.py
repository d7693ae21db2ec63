"""Warn of settings that a scenario states but that can have no effect.

Such a setting is never refused. A setting that holds its default counts as not stated.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from flexmarket.base import Settings
from flexmarket.grid.feeder import FeederSettings
from flexmarket.readers.prices import PriceSettings
from flexmarket.readers.profile_settings import ProfileSettings
from flexmarket.readers.sessions import SessionSettings
from flexmarket.readers.settings import FileSettings
from flexmarket.readers.sites import Row
from flexmarket.readers.weather import WeatherSettings
from flexmarket.scenario.needs import session_starts
from flexmarket.scenario.portfolio import GridConnection
from flexmarket.scenario.prices import PRICE_PARTS, Prices
from flexmarket.scenario.scenario import Scenario
from flexmarket.scenario.schema import EvTable, ScenarioFile

#: Each item holds the keys without effect (perhaps none), the reason, and how to give them effect.
_Idle = Iterator[tuple[list[str], str, str]]


def idle_warnings(scenario: Scenario, rows: Mapping[str, Row]) -> Iterator[str]:
    """Yield a warning for each setting without effect.

    Args:
        scenario: The loaded scenario.
        rows: The rows of its sites file, by site.
    """
    settings = scenario.settings
    found = [*_profiles(settings), *_prices("prices", settings.prices)]
    for name, tariff in settings.tariffs.items():
        found += _prices(f"tariffs.{name}", tariff)
    found += [*_buyers(settings), *_sessions(settings), *_faults(settings)]
    found += [*_device_data(settings), *_sites(settings, rows), *_devices(scenario, rows)]
    found += _own_peaks(scenario, rows)
    for keys, reason, advice in found:
        for key in keys:
            yield f"{key}: has no effect, because {reason}; remove it, or {advice}."


def _stated(place: str, table: Settings, *names: str) -> list[str]:
    """Return the dotted keys of the `names` (default: all) that differ from their defaults."""
    changed = table.model_dump(exclude_defaults=True)
    return [f"{place}.{name}" for name in names or changed if changed.get(name, {}) != {}]


def _reading(place: str, table: FileSettings, files: Iterable[str], names: Iterable[str]) -> _Idle:
    """Find unused reader settings. `names` are the settings that only say how to read `files`."""
    kinds = {Path(name).suffix.lower() for name in files}
    if not kinds:
        yield _stated(place, table, *names), f"[{place}] reads no file", f"set {place}.file"
    for kind, name, reason, advice in (
        (".csv", "sheet", "a CSV file has no sheets", "name a workbook"),
        (".xlsx", "separator", "a workbook has no separator", "name a CSV file"),
        (".xlsx", "encoding", "a workbook states its own encoding", "name a CSV file"),
    ):
        if kinds == {kind}:
            yield _stated(place, table, name), reason, f"{advice} in {place}.file"


def _profiles(settings: ScenarioFile) -> _Idle:
    table = settings.profiles
    files = (*table.file, *table.pv_file) if table.file else ()
    yield from _reading("profiles", table, files, ProfileSettings.model_fields)
    if files and not settings.weather.synthetic:
        advice = "set profiles.synthetic in place of profiles.file"
        yield _stated("profiles", table, "latitude_deg"), "it only places synthetic homes", advice


def _prices(place: str, table: Prices) -> _Idle:
    names = [name for name in PriceSettings.model_fields if name != "timezone"]
    yield from _reading(place, table, table.file, names)
    if not table.file and table.tariff_timezone and table.timezone:
        reason = f"{place}.tariff_timezone overrides it, and there is no file"
        yield [f"{place}.timezone"], reason, f"set {place}.file"
    elif not table.follows_the_clock:
        keys = _stated(place, table, "tariff_timezone", *["timezone"] * (not table.file))
        yield keys, "no price is stated by the time of day", "add windows or 24 hourly values"
    if table.file and table.columns.sell and table.sell_eur_kwh is not None:
        cause = f"{place}.sell_eur_kwh"
        yield [f"{place}.columns.sell"], f"{cause} overrides the file", f"remove {cause}"
    if not table.peak_eur_kw_month:
        keys = _stated(place, table, "peak_so_far_kw")
        yield keys, "the tariff has no peak charge", f"set {place}.peak_eur_kw_month"
    for index, window in enumerate(table.windows):
        if all(getattr(window, name) is None for name in PRICE_PARTS):
            advice = f"give it one of {', '.join(PRICE_PARTS)}"
            yield [f"{place}.windows.{index}"], "it states no price", advice


def _sites(settings: ScenarioFile, rows: Mapping[str, Row]) -> _Idle:
    table, grid = settings.sites, settings.grid
    yield from _reading("sites", table, filter(None, [table.file]), FileSettings.model_fields)
    if not table.has_ladder(settings.profiles.synthetic is not None):
        keys = _stated("sites", table, "ladder_investment_eur", "ladder_efficiency")
        yield keys, "the ladder is off", "set sites.ladder = true"
    used = {*table.tariffs, *(row.texts.get("tariff") for row in rows.values())}
    keys = [f"tariffs.{name}" for name in settings.tariffs if name not in used]
    advice = "name it in sites.tariffs or in the tariff column of sites.file"
    yield keys, "no site has this tariff", advice
    if grid is None and any("bus" in row.texts for row in rows.values()):
        yield ["the column 'bus' of sites.file"], "there is no [grid]", "add one"
    if grid and grid.file:
        keys = _stated("grid", grid, *FeederSettings.model_fields)
        yield keys, "the network is read from a file", "set grid.synthetic in place of grid.file"


def _own_peaks(scenario: Scenario, rows: Mapping[str, Row]) -> _Idle:
    """Find sites' own values of `peak_so_far_kw` where no site pays a peak charge."""
    if not any(site.peak for site in scenario.sites):
        keys = _stated("sites", scenario.settings.sites, "peak_so_far_kw")
        if any("peak_so_far_kw" in row.numbers for row in rows.values()):
            keys.append("the column 'peak_so_far_kw' of sites.file")
        yield keys, "no site's tariff has a peak charge", "set prices.peak_eur_kw_month"


def _device_data(settings: ScenarioFile) -> _Idle:
    """Find unused sources of weather, charging sessions and hot water."""
    weather, profiles = settings.weather, settings.profiles
    tables = {kind.name: table for kind, table in settings.device_tables().items()}
    if "heat_pump" in tables or settings.devices:
        yield from _reading("weather", weather, weather.file, WeatherSettings.model_fields)
        if weather.file and weather.first_time is None:
            keys = _stated("weather", weather, "step_minutes")
            yield keys, "the file has its own times", "set weather.first_time"
    elif _stated("weather", weather):
        yield ["weather"], "there is no heat pump", "add [heat_pump]"
    if isinstance(ev := tables.get("ev"), EvTable):
        yield from _reading("ev", ev, ev.file, [*SessionSettings.model_fields, "assign"])
    water = _stated("profiles", profiles, "synthetic_hot_water")
    if profiles.file and profiles.columns.hot_water and water:
        yield ["profiles.columns.hot_water"], f"{water[0]} overrides it", f"remove {water[0]}"
    if "water_heater" not in tables:
        yield water, "there is no water heater", "add [water_heater]"


def _devices(scenario: Scenario, rows: Mapping[str, Row]) -> _Idle:
    """Find settings that need a device which no site has, or that the sites file overrides."""
    settings = scenario.settings
    devices = [device for site in scenario.sites for device in site.devices]
    owned = {device.name for device in devices}
    tables = {kind.name: table for kind, table in settings.device_tables().items()}
    columns = {key for row in rows.values() for key in (*row.numbers, *row.flags)}
    for name in sorted({key.partition(".")[0] for key in columns if "." in key} - tables.keys()):
        yield [f"the {name} columns of sites.file"], f"there is no [{name}] table", f"add [{name}]"
    if "ev" in owned and not any(each.settings.v2g for each in devices if each.name == "ev"):
        names = "capacity_kwh", "min_soc_kwh", "efficiency", "wear_eur_kwh"
        keys = _stated("ev", tables["ev"], *names)
        yield keys, "it is only for vehicle-to-grid", "set ev.v2g = true"
    for name, error in (("heat_pump", "temperature_error_k"), ("ev", "ev_error_hours")):
        if name not in owned:
            keys = _stated("rolling", settings.rolling, error)
            if name == "heat_pump" and name in tables and not settings.devices:
                keys += _stated("weather", settings.weather, "file", "synthetic")
            yield keys, f"no site has the device [{name}]", "give it to one"
    defaults = _stated("sites", settings.sites, *GridConnection.model_fields)
    for name, table in tables.items():
        if name in owned:
            defaults += _stated(name, table)
        else:  # A setting of zero is how a scenario switches the device off.
            keys = [key for key in _stated(name, table) if getattr(table, key.partition(".")[2])]
            advice = f"give one {'a capacity and ' * (name == 'battery')}a power"
            yield keys, f"no site has a {name}", advice
    own = [rows[site.name].numbers if site.name in rows else {} for site in scenario.sites]
    keys = [key for key in defaults if all(key.removeprefix("sites.") in each for each in own)]
    yield keys, "sites.file gives every site its own value", "empty that column"


def _buyers(settings: ScenarioFile) -> _Idle:
    if not settings.buyers:
        yield _stated("market", settings.market), "there is no buyer", "add [[buyers]]"
    for index, table in enumerate(settings.buyers):
        place, capacity, terms = f"buyers.{index}", table.capacity, ("budget_eur", "accept_share")
        if capacity and capacity.import_kw is None and capacity.export_kw is None:
            yield [f"{place}.capacity"], "it has no limit", "set import_kw or export_kw"
        if table.light == "red":
            # The price limit is also the bid, which ranks the buyers that have the same light.
            is_alone = sum(other.shown_light == "red" for other in settings.buyers) == 1
            keys = _stated(place, table, *terms, "policy", *["max_price_eur_kwh"] * is_alone)
            yield keys, "under a red light every offer is taken whole", "choose another light"
        if table is not settings.grid_operator:
            keys = _stated(place, table, "margin_pu", *["margin_percent"] * (not capacity))
            yield keys, "the buyer has no such limit", "give it to the DSO that operates a grid"
        has_need = table.has_need or table is settings.grid_operator
        if not has_need and table.name not in settings.outside.buyers:
            keys = _stated(place, table, *terms, "penalty_eur_kwh", "rebound_guard")
            yield keys, "the buyer asks for nothing", "add a request"


def _sessions(settings: ScenarioFile) -> _Idle:
    sessions = len(session_starts(settings.horizon, settings.rolling))
    if sessions == 1:
        keys = _stated("rolling", settings.rolling, "every_periods", "baseline")
        yield keys, "the market meets only once", "set a smaller rolling.every_periods"
    if sessions == 1 or len(settings.horizon.dates()) == 1:
        keys = _stated("rolling", settings.rolling, "lookahead_hours")
        yield keys, "every plan already runs to the end", "raise horizon.days"
    for index, dropout in enumerate(settings.faults.dropouts):
        if dropout.session > sessions:
            reason = f"it waits for session {dropout.session} and the run has {sessions}"
            yield [f"faults.dropouts.{index}"], reason, "choose an earlier session"


def _faults(settings: ScenarioFile) -> _Idle:
    """Find unused fault settings. A probability or share written as 0 is off on purpose."""
    faults = settings.faults
    for name, switches in (("reorder_s", ("reorder", "duplicate")), ("slow_s", ("slow",))):
        if faults.model_fields_set.isdisjoint(switches):
            advice = f"set faults.{' or faults.'.join(switches)}"
            yield _stated("faults", faults, name), "nothing is delayed in that way", advice
    for index, dropout in enumerate(faults.dropouts):
        place = f"faults.dropouts.{index}"
        if not dropout.sites and "share" not in dropout.model_fields_set:
            yield [place], "it names no site", "set its sites or its share"
        if dropout.at != "signal":
            reason = "only signals are counted in rounds"
            yield _stated(place, dropout, "round"), reason, 'set at = "signal"'
