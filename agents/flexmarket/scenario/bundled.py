"""The scenarios that come with the package, and the template for a new one."""

import tomllib
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.shipped import shipped

DEFAULT = "small"
FILE_NAME = "scenario.toml"

_TEMPLATE = Path(__file__).with_name("template.toml")


def bundled_files() -> dict[str, Path]:
    """The file of each bundled scenario, the default first."""
    files = {path.parent.name: path for path in shipped("scenarios").glob(f"*/{FILE_NAME}")}
    order = sorted(files, key=lambda name: (name != DEFAULT, name.split("-")[0], len(name), name))
    return {name: files[name] for name in order}


def bundled() -> dict[str, str]:
    """The description of each bundled scenario, by name."""
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["description"]
        for name, path in bundled_files().items()
    }


def write_template(directory: str | Path) -> Path:
    """Write a commented `scenario.toml` into `directory` and return its path. Never overwrites."""
    path = Path(directory) / FILE_NAME
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(_TEMPLATE.read_bytes())
    except FileExistsError as error:
        raise InputError(f"{error.filename}: already exists; choose another folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    return path
