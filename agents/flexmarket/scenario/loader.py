"""From a file, a folder or a bundled name to a checked scenario."""

import datetime as dt
import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from flexmarket.coordination.algorithms import find_algorithm
from flexmarket.errors import InputError
from flexmarket.market.terms import Buyer
from flexmarket.plugins import anchored, is_plugin, load_plugin
from flexmarket.scenario.bundled import DEFAULT, FILE_NAME, bundled_files
from flexmarket.scenario.document import apply_override, read_document
from flexmarket.scenario.groups import Groups
from flexmarket.scenario.portfolio import build_sites
from flexmarket.scenario.problems import did_you_mean, explain, hint_or_choices
from flexmarket.scenario.scenario import Scenario
from flexmarket.scenario.schema import ScenarioFile


def load(
    source: str | Path | None = None, overrides: Mapping[str, object] | None = None
) -> Scenario:
    """Load a TOML file, a folder that holds `scenario.toml`, a bundled name, or the default.

    `overrides` replace settings of the file by dotted key, such as `{"solver.name": "highs"}` or
    `{"buyers.dso.budget_eur": 2}`; None removes a setting. Bad input raises InputError.
    """
    path = _locate(source)
    settings = _with_plugins(_read_settings(path, overrides or {}), path)
    horizon, folder = settings.horizon, path.parent
    profiles = settings.profiles.on(horizon, folder, settings.seed)
    prices = settings.prices.on(horizon, folder)
    synthetic = settings.profiles.synthetic is not None
    names = settings.outside.beside(profiles.names)
    rows = settings.sites.rows(names, folder)
    zones, brps = settings.sites.groups(names, rows)
    _check_dropouts(settings, path, names)
    return Scenario(
        name=folder.resolve().name if path.name == FILE_NAME else path.stem,
        description=settings.description,
        seed=settings.seed,
        timestamps=horizon.timestamps(),
        period_hours=horizon.period_hours,
        sites=build_sites(
            profiles,
            prices,
            horizon.period_hours,
            settings.sites.equip(profiles.names, rows, settings.battery, path, synthetic),
        ),
        buyers=tuple(_buyers(settings, path, names, zones, brps)),
        zones=zones.of_site,
        brps=brps.of_site,
        synthetic=synthetic,
        settings=settings,
    )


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
    """A scenario on disk goes before a bundled one of the same name."""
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


def _read_settings(path: Path, overrides: Mapping[str, object]) -> ScenarioFile:
    document = read_document(path)
    for key, value in overrides.items():
        try:
            apply_override(document, key, json.loads(_to_json(value)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: cannot set {key}: {error}") from None
    try:
        # Strict JSON mode takes lists for tuples and text for dates, but never `true` for 1.
        return ScenarioFile.model_validate_json(_to_json(document), strict=True)
    except ValidationError as error:
        lines = [
            f"{path}: {line}{' (overridden)' if line.partition(':')[0] in overrides else ''}"
            for line in explain(error, ScenarioFile)
        ]
        raise InputError("\n".join(lines)) from None


def _with_plugins(settings: ScenarioFile, path: Path) -> ScenarioFile:
    """`settings` with the user's Python files anchored at the scenario's folder, and tried."""
    name = settings.algorithm.name
    if is_plugin(name):
        name = _plugin(name, path, "algorithm.name")
    else:
        try:
            find_algorithm(name)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    buyers = tuple(
        buyer
        if buyer.policy is None
        else buyer.model_copy(update={"policy": _plugin(buyer.policy, path, f"buyers.{i}.policy")})
        for i, buyer in enumerate(settings.buyers)
    )
    algorithm = settings.algorithm.model_copy(update={"name": name})
    return settings.model_copy(update={"algorithm": algorithm, "buyers": buyers})


def _plugin(name: str, path: Path, key: str) -> str:
    name = anchored(name, path.parent)
    try:
        load_plugin(name)
    except InputError as error:
        raise InputError(f"{path}: {key}: {error}") from None
    return name


def _check_dropouts(settings: ScenarioFile, path: Path, sites: Sequence[str]) -> None:
    for index, dropout in enumerate(settings.faults.dropouts):
        for name in sorted(set(dropout.sites) - set(sites)):
            cause = f"there is no site {name!r}{did_you_mean(name, sites)}"
            raise InputError(f"{path}: faults.dropouts.{index}.sites: {cause}")


def _buyers(
    settings: ScenarioFile, path: Path, sites: Sequence[str], zones: Groups, brps: Groups
) -> Iterator[Buyer]:
    for index, table in enumerate(settings.buyers):
        try:
            needs = tuple(table.needs(settings.horizon, settings.rolling, path.parent))
            yield Buyer(table.terms(), table.customers(sites, zones, brps), needs)
        except ValueError as error:
            raise InputError(f"{path}: buyers.{index}.{error}") from None


def _to_json(value: object) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dt.date | dt.time | Path):
        return str(value)
    raise TypeError(f"a {type(value).__name__} is not a setting's value")
