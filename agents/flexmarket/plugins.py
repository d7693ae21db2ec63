"""Functions and classes from a user's own Python file, named as `path/to/file.py:function`."""

import hashlib
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flexmarket.errors import FlexmarketError, InputError

_MODULE_PREFIX = "flexmarket_plugin_"


def is_plugin(name: str) -> bool:
    return name.rpartition(":")[0].endswith(".py") or name.endswith(".py")


def anchored(name: str, folder: Path) -> str:
    """Resolve a plug-in's relative path against `folder`. Other names are returned unchanged."""
    file, _, function = name.rpartition(":")
    if is_plugin(name) and (folder / file).is_file():
        return f"{(folder / file).resolve()}:{function}"
    return name


def short_name(name: str) -> str:
    """Return a plug-in's `name` without its folders, for use in results."""
    return Path(name).name if is_plugin(name) else name


def load_plugin(name: str) -> Callable[..., Any]:
    """Run the file, and return its function or class. Raises InputError if that fails."""
    file, _, function = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"{name}: should name a file and a function, as in mine.py:my_function")
    try:
        source = Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    digest = hashlib.sha256(file.encode() + source).hexdigest()[:16]
    module_name = _MODULE_PREFIX + digest
    if module_name not in sys.modules:
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = file
        try:
            with blamed_on(name):
                exec(compile(source, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[module_name]
            raise
    found: object = getattr(sys.modules[module_name], function, None)
    if not callable(found):
        raise InputError(f"{file}: defines no function {function!r}")
    return found


@contextmanager
def blamed_on(name: str | None = None) -> Iterator[None]:
    """Turn an exception in a user's code into an InputError that names the file and line.

    Args:
        name: The plug-in to blame, even if the traceback does not pass through its file. With
            None, an exception that passes through no plug-in's file is left as it is.
    """
    try:
        yield
    except FlexmarketError:
        raise
    except Exception as error:
        if not (place := place_of(error) or name):
            raise
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error


def place_of(error: Exception) -> str | None:
    """Return "FILE, line N" for the traceback's innermost frame in a plug-in's file, if any."""
    for frame, line in reversed([*traceback.walk_tb(error.__traceback__)]):
        is_plugin_module = str(frame.f_globals.get("__name__")).startswith(_MODULE_PREFIX)
        if is_plugin_module and frame.f_code.co_filename == frame.f_globals["__file__"]:
            return f"{frame.f_code.co_filename}, line {line}"
    return None
