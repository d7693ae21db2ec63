"""Load a device class from a user's file, and report its faults with their file and line."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from flexmarket.base import Settings
from flexmarket.devices.device import Device, DeviceModel, DeviceRun, PhysicsError, Shortfall, Trace
from flexmarket.errors import InputError
from flexmarket.optimisation.program import Expression, Solution
from flexmarket.plugins import load_plugin, place_of

_RETURNS: dict[str, Any] = {
    **dict.fromkeys(("of_home", "until", "after", "open_ended", "forecast", "connected"), Device),
    **dict.fromkeys(("reserved_kwh", "supply_kwh", "unserved_kwh", "wear_eur_kwh"), object),
    **dict.fromkeys(("is_fitted", "has_own_rule", "warnings"), object),
    **dict.fromkeys(("resting", "follow"), Mapping),
    **dict.fromkeys(("is_coupled", "check_rules", "leeway"), object),
    **dict.fromkeys(("add_to", "add_rules"), DeviceModel),
    **dict.fromkeys(("replay", "shifted", "trimmed"), DeviceRun),
    "beside": Device,
    "describe": str,
}
"""The type that each method or property of a device must return."""
_VERDICTS = ("replay", "shifted", "trimmed", "check_rules")
"""The methods that reject setpoints by raising PhysicsError."""


def load_class(source: str) -> type[Device]:
    """Load the device class `file.py:Class`, and wrap each of its hooks in checks.

    Raises InputError if the class is no complete device.
    """
    kind = load_plugin(source)
    if not (isinstance(kind, type) and issubclass(kind, Device)) or inspect.isabstract(kind):
        raise InputError(f"{source}: should be a flexmarket.devices.Device, with add_to and replay")
    if not (str(getattr(kind, "name", "")).isidentifier() and hasattr(kind, "result_columns")):
        raise InputError(f"{source}: needs result_columns, and a name of letters, digits and _")
    if vars(kind).get("source") != source:
        kind.source = source
        # A subclass may add integer variables that its parent knows nothing of.
        kind.repairs_fractions = vars(kind).get("repairs_fractions", False)
        _check_class_variables(kind)
        for hook in _RETURNS:
            if hasattr(original := inspect.getattr_static(kind, hook), "__get__"):
                setattr(kind, hook, _CheckedHook(kind, hook, original))
    return kind


def fault(kind: type[Device], hook: str, cause: str, place: str | None = None) -> InputError:
    """Return the error for a plug-in's fault, at `place` or else at the hook's definition."""
    file, member = str(kind.source).rpartition(":")[0], inspect.getattr_static(kind, hook, None)
    while isinstance(member, _CheckedHook):
        member = member.original
    for wrapped in ("__func__", "fget", "func"):  # of a class method, property or cached property
        member = getattr(member, wrapped, member)
    if (code := getattr(member, "__code__", None)) and code.co_filename == file:
        place = place or f"{file}, line {code.co_firstlineno}"
    return InputError(f"{place or kind.source}: device {kind.name!r}, {hook}: {cause}")


@contextmanager
def blamed(kind: type[Device], hook: str) -> Iterator[None]:
    """Turn an exception in a plug-in's hook into an InputError that names the file and line.

    A PhysicsError passes where it is the hook's way to reject setpoints.
    """
    try:
        yield
    except Exception as error:
        is_verdict = isinstance(error, PhysicsError) and hook in _VERDICTS
        if is_verdict or isinstance(error, InputError) or kind.source is None:
            raise
        raise fault(kind, hook, f"{type(error).__name__}: {error}", place_of(error)) from error


class _CheckedHook:
    """A descriptor that replaces a plug-in's method or property, and checks every call of it."""

    def __init__(self, kind: type[Device], hook: str, original: Any) -> None:
        self.kind, self.hook, self.original = kind, hook, original

    def __get__(self, device: Any, owner: type) -> Any:
        is_unbound = device is None and not isinstance(self.original, classmethod | staticmethod)
        if is_unbound or owner is not self.kind:  # a subclass checks only its own results
            return self.original.__get__(device, owner)
        with blamed(self.kind, self.hook):
            if not callable(member := self.original.__get__(device, owner)):
                return _checked(self.hook, device, member)

        def call(*args: Any, **kwargs: Any) -> Any:
            with blamed(self.kind, self.hook):
                return _checked(self.hook, device, member(*args, **kwargs), *args)

        return call


def _checked(hook: str, device: Any, value: Any, *args: Any) -> Any:
    """Return a hook's result `value`, or raise if its type, length or numbers are wrong."""
    _expect("the result", value, _RETURNS[hook])
    if hook == "warnings":
        lines = [] if isinstance(value, str) else list(value)
        if isinstance(value, str) or not all(isinstance(line, str) for line in lines):
            raise TypeError("should yield one string for each warning")
        return iter(lines)
    if hook.endswith("_kwh"):
        _check_series("the result", value, 0 if hook == "wear_eur_kwh" else device.periods)
    elif hook == "after" and args:
        if (left := device.periods - len(args[0].net_kwh)) and value.periods != left:
            raise ValueError(f"should cover the {left} periods left; start from super().after(run)")
    elif isinstance(value, DeviceRun):
        _check_run(device, value)
    elif isinstance(value, DeviceModel):
        for name in ("net_kwh", "min_net_kwh", "max_net_kwh", "cost_eur"):
            _check_series(name, getattr(value, name), device.periods)
        # The callbacks run after add_to has returned, so each needs a guard of its own.
        setpoints = blamed(type(device), "add_to")(partial(_read_setpoints, value.setpoints))
        wastes = value.wastes and blamed(type(device), "add_to")(value.wastes)
        return replace(value, setpoints=setpoints, wastes=wastes)
    return value


def _check_run(device: Device, run: DeviceRun) -> None:
    """Raise unless `run` has every result column, and a finite number for each period."""
    _expect("net_kwh", run.net_kwh, np.ndarray)
    if missing := device.result_columns.keys() - run.columns.keys():
        raise ValueError(f"the columns lack {min(missing)!r}, which is in result_columns")
    for name, column in run.columns.items():
        if np.shape(column) != (device.periods,):
            raise ValueError(f"{name} should have {device.periods} values, one for each period")
    recorded = {name: run.columns[name] for name in device.result_columns}
    own = {name: getattr(run, name) for name in ("net_kwh", "energy_eur", "ageing_eur")}
    for name, values in (*own.items(), *recorded.items()):
        _check_series(name, values, device.periods)


def _read_setpoints(callback: Callable[[Solution], Any], solution: Solution) -> Any:
    """Call a model's `setpoints` function, and check that it returns a mapping."""
    _expect("the result of setpoints", columns := callback(solution), Mapping)
    return columns


def _expect(what: str, value: object, kind: Any) -> None:
    """Raise TypeError unless `value`, which the message calls `what`, is an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{what} should be a {kind.__name__}, not {type(value).__name__}")


def _check_series(name: str, value: Any, periods: int) -> None:
    """Raise ValueError unless `value` is a number, or has a number or expression for each period.

    Only the limits `min_…` and `max_…` may be infinite.
    """
    is_limit, lengths = name.startswith(("min_", "max_")), {(), (periods,)}
    if isinstance(value, Expression) and not is_limit:
        value = (value.constant + value.coefficients.sum(axis=1))[: len(value.columns)]
    if (numbers := np.asarray(value, dtype=float)).shape not in lengths:
        raise ValueError(f"{name} should have {periods} values, not the shape {numbers.shape}")
    if (np.isnan(numbers) if is_limit else ~np.isfinite(numbers)).any():
        raise ValueError(f"{name} should be finite, but holds NaN, None or infinity")


def _check_class_variables(kind: type[Device]) -> None:
    """Raise InputError if a plug-in's class variables have the wrong types."""
    with blamed(kind, "its class variables"):
        _expect("result_columns", kind.result_columns, Mapping)
        _expect("priority", kind.priority, Real)
        if not issubclass(kind.Table, Settings):
            raise TypeError("Table should be a subclass of Settings")
        for trace in (trace for traces in kind.figure.values() for trace in traces):
            _expect("each entry of a panel in figure", trace, Trace)
        for wording in kind.shortfalls.values():
            _expect("each value of shortfalls", wording, Shortfall)
