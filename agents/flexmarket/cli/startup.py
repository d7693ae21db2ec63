"""Import Mesa without the subpackages that a market does not use, to shorten the start of a run."""

import sys
from importlib import import_module
from types import ModuleType

_UNUSED = ("experimental", "space")
"""Mesa's subpackages that import SciPy and NetworkX, which takes about half a second."""


def import_mesa_core() -> None:
    """Import `mesa`, and defer its unused subpackages until some code asks for them.

    Does nothing if Mesa is already imported, or if its core needs those subpackages.
    """
    if "mesa" in sys.modules:
        return
    placeholders = {f"mesa.{name}": ModuleType(f"mesa.{name}") for name in _UNUSED}
    sys.modules.update(placeholders)
    try:
        mesa = import_module("mesa")
    except (ImportError, AttributeError):
        for name in [name for name in sys.modules if name.startswith("mesa.")]:
            del sys.modules[name]
        return
    for name in _UNUSED:
        del sys.modules[f"mesa.{name}"]
        vars(mesa).pop(name, None)
    vars(mesa)["__getattr__"] = _deferred


def _deferred(name: str) -> ModuleType:
    """Import a deferred subpackage when it is first read as an attribute of `mesa`."""
    if name not in _UNUSED:
        raise AttributeError(f"module 'mesa' has no attribute {name!r}")
    return import_module(f"mesa.{name}")
