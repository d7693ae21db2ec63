"""From a file, a folder or a bundled name to a checked scenario."""

import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.grid.flow import Grid
from flexmarket.market.terms import Buyer
from flexmarket.plugins import blamed_on
from flexmarket.readers.findings import Findings, abridged
from flexmarket.readers.frames import frames_as_files
from flexmarket.readers.problems import did_you_mean, hint_or_choices
from flexmarket.readers.settings import LoadContext
from flexmarket.readers.sheet import with_rows_named
from flexmarket.readers.sites import Row
from flexmarket.scenario.bundled import DEFAULT, FILE_NAME, bundled_files
from flexmarket.scenario.consistency import oddities, overloads
from flexmarket.scenario.grid import check_flow
from flexmarket.scenario.homes import homes_of, own_loads_kwh
from flexmarket.scenario.idle import idle_warnings
from flexmarket.scenario.portfolio import Groups, build_site
from flexmarket.scenario.prices import Tariff
from flexmarket.scenario.scenario import Scenario
from flexmarket.scenario.schema import ScenarioFile
from flexmarket.scenario.settings_file import read_settings
from flexmarket.scenario.validation import located


def load(
    source: str | Path | None = None,
    overrides: Mapping[str, object] | None = None,
    *,
    varied: Collection[str] = (),
) -> Scenario:
    """Load a TOML file, a folder that holds `scenario.toml`, a bundled name, or the default.

    `overrides` replace settings of the file by dotted key, such as `{"solver.name": "highs"}` or
    `{"buyers.dso.budget_eur": 2}`; None removes a setting. A DataFrame may stand for a file,
    as in `{"profiles.file": frame}`. Bad input raises InputError.
    `varied` is accepted for compatibility, and ignored.
    """
    scenario, findings = examine(source, overrides)
    if scenario is None or findings.problems:
        raise InputError("\n".join(findings.problems))
    return scenario


def examine(
    source: str | Path | None, overrides: Mapping[str, object] | None = None
) -> tuple[Scenario | None, Findings]:
    """Load as much of a scenario as possible, and collect its problems, warnings and notes."""
    findings, scenario = Findings(), None
    with (
        findings.collecting(),
        blamed_on(),
        _within_memory(source),
        frames_as_files(overrides or {}) as plain,
    ):
        path = _locate(source)
        if settings := read_settings(path, plain, findings):
            scenario, rows = _assemble(settings, path, findings)
            # A wrong setting is left out, which could make a right one look idle.
            if scenario is not None and not findings.problems:
                findings.warnings += idle_warnings(scenario, rows)
    if scenario is not None:
        findings.problems += abridged(list(overloads(scenario, path)))
        if scenario.grid is not None:
            with findings.collecting():
                check_flow(scenario.grid, scenario.sites, scenario.timestamps, path)
        findings.warnings += abridged(list(oddities(scenario)))
        scenario = replace(scenario, warnings=tuple(findings.warnings))
    findings.problems = list(map(with_rows_named, findings.problems))
    return scenario, findings


@contextmanager
def _within_memory(source: str | Path | None) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{source or DEFAULT}: there is not enough memory to load its files; shorten "
            "horizon.days, or split the files by site"
        ) from None


def _assemble(
    settings: ScenarioFile, path: Path, findings: Findings
) -> tuple[Scenario | None, dict[str, Row]]:
    """The scenario, and the rows of its sites file."""
    horizon, synthetic = settings.horizon, settings.profiles.synthetic is not None
    context = LoadContext(path, horizon, settings.seed, findings)
    profiles, equipment, rows, tables = None, None, {}, settings.device_tables()
    hot_water = any(kind.name == "water_heater" for kind in tables)
    with findings.collecting():
        profiles = settings.profiles.on(context, hot_water)
    tariffs = _tariffs(settings, context)
    names = settings.outside.beside(profiles.names) if profiles else None
    grid = None
    with findings.collecting():
        rows = settings.sites.rows(names, settings.kinds, context)
        if settings.grid and names:
            grid = settings.grid.build(names, rows, context)
    with findings.collecting():
        own = profiles.names if profiles else tuple(rows)
        equipment = settings.sites.equip(own, rows, tables, synthetic, context)
    zones, brps = settings.sites.groups(names or tuple(rows), rows)
    buyers = _buyers(settings, context, names or (), zones, brps, grid)
    if profiles is None or names is None or equipment is None:
        return None, rows
    findings.problems += _unknown_dropouts(settings, path, names)
    chosen = settings.sites.tariff_names(names, rows)
    for name in sorted(set(chosen.values()) - settings.tariffs.keys()):
        hint = did_you_mean(name, settings.tariffs)
        findings.problems.append(
            f"{path}: a site has the tariff {name!r}, but there is no [tariffs.{name}]{hint}"
        )
    homes = homes_of(settings, profiles, equipment, context)
    if homes is None or not {None, *chosen.values()} <= tariffs.keys():
        return None, rows
    prices = [tariffs[chosen.get(name)] for name in profiles.names]
    loads_kwh = own_loads_kwh(settings, profiles, equipment)
    scenario = Scenario(
        name=path.parent.resolve().name if path.name == FILE_NAME else path.stem,
        description=settings.description,
        seed=settings.seed,
        timestamps=horizon.timestamps(),
        period_hours=horizon.period_hours,
        sites=tuple(map(build_site, homes, loads_kwh, prices, equipment)),
        buyers=buyers,
        zones=zones.of_site,
        brps=brps.of_site,
        synthetic=synthetic,
        settings=settings,
        grid=grid,
    )
    return scenario, rows


def _tariffs(settings: ScenarioFile, context: LoadContext) -> dict[str | None, Tariff]:
    """By name; None stands for `[prices]`."""
    tariffs = {}
    for name, table in [(None, settings.prices), *settings.tariffs.items()]:
        with context.findings.collecting():
            key = "prices" if name is None else f"tariffs.{name}"
            tariffs[name] = table.on(context, key)
    return tariffs


def parse_override(text: str) -> tuple[str, object]:
    """Split `KEY=VALUE`. The value is read as TOML, else as text; an empty one gives None."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise InputError(f"{text!r} should be KEY=VALUE, such as algorithm.gap=0.01")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value or None


def _locate(source: str | Path | None) -> Path:
    """A scenario on disk takes precedence over a bundled one of the same name."""
    files = bundled_files()
    if source is None:
        return files[DEFAULT]
    try:
        path = Path(source).expanduser()
        for candidate in (path, path / FILE_NAME):
            if candidate.is_file():
                return candidate
    except (OSError, RuntimeError) as error:
        raise InputError(f"{source}: cannot be read: {error}") from None
    if str(source) in files:
        return files[str(source)]
    if path.is_dir():
        raise InputError(f"{path}: this folder holds no {FILE_NAME}")
    hint = hint_or_choices(str(source), files)
    raise InputError(f"{source}: no such file, folder or bundled scenario{hint}")


def _unknown_dropouts(settings: ScenarioFile, path: Path, sites: Sequence[str]) -> Iterator[str]:
    for index, dropout in enumerate(settings.faults.dropouts):
        for name in sorted(set(dropout.sites) - set(sites)):
            cause = f"there is no site {name!r}{did_you_mean(name, sites)}"
            yield f"{path}: faults.dropouts.{index}.sites: {cause}"


def _buyers(
    settings: ScenarioFile,
    context: LoadContext,
    sites: Sequence[str],
    zones: Groups,
    brps: Groups,
    grid: Grid | None,
) -> tuple[Buyer, ...]:
    """While the sites are not known, only their needs are checked."""
    buyers = []
    for index, table in enumerate(settings.buyers):
        with context.findings.collecting(), located(f"{context.path}: buyers.{index}.", InputError):
            needs = tuple(table.needs(context, settings.rolling))
            own_grid = grid if table is settings.grid_operator else None
            if own_grid:
                table.check_margins(own_grid)
            if sites:
                customers = table.customers(sites, zones, brps)
                buyers.append(Buyer(table.terms(), customers, needs, own_grid))
    return tuple(buyers)
