"""Pickle a run's state without its inputs, and unpickle nothing but the classes of such a state."""

import io
import pickle
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields, is_dataclass
from types import BuiltinFunctionType, FunctionType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from flexmarket.devices.device import Device
from flexmarket.site.relaxation import Relaxation

#: A function that rebuilds an object, and its arguments, as `__reduce__` returns them.
Reduction: TypeAlias = tuple[Any, ...]

#: The packages whose classes a state may hold. None of them does I/O when it is constructed.
_OWN_PACKAGES = tuple(
    f"flexmarket.{name}."
    for name in ("base", "coordination", "devices", "grid", "market", "protocol", "roles", "site")
)
_STANDARD_CLASSES = {
    "builtins": {"complex", "range", "slice"},
    "collections": {"Counter", "OrderedDict", "deque"},
    "datetime": {"date", "datetime", "time", "timedelta", "timezone"},
}


class Pickling:
    """Converts states to bytes and back. What a state shares with the inputs is only referred to.

    Args:
        inputs: Data that never changes, and that the reading process has too. Arrays, dataclasses
            and settings are found in it at any depth.
        plugins: The names of the plug-in modules whose classes a state may hold.
    """

    def __init__(self, inputs: object = (), plugins: Collection[str] = ()) -> None:
        self._inputs, self._plugins = list(_parts(inputs)), plugins
        self._numbers = {id(part): number for number, part in enumerate(self._inputs)}
        #: The longest input series for each place in memory at which one ends.
        self._series: dict[object, NDArray[Any]] = {}
        for part in self._inputs:
            if (end := _end_of(part)) and len(part) > len(self._series.get(end, ())):
                self._series[end] = part

    def dumps(self, state: object, external: Callable[[Any], Reduction | None]) -> bytes:
        """Pickle `state`. Raises PicklingError if `loads` would refuse a part of it.

        Args:
            state: The object to pickle.
            external: Returns the reduction of an object that the caller stores itself, or None.
                It may use `stored`.
        """
        pickling = self

        class Pickler(pickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                return pickling._shared(value) or external(value) or pickling._reduced(value)

        try:
            Pickler(file := io.BytesIO(), protocol=5).dump(state)
        except (TypeError, AttributeError) as error:
            raise pickle.PicklingError(str(error)) from error
        return file.getvalue()

    def loads(self, data: bytes, external: Callable[..., object]) -> Any:
        """Unpickle a state, with `external` in place of `stored`."""
        functions = {"stored": external, "_input": self._input, "_array": _array, "_new": _new}
        is_allowed = self._is_allowed

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                if module == __name__ and name in functions:
                    return functions[name]
                found: Any = sys.modules.get(module)  # nothing is imported on a file's word
                for step in name.split("."):
                    found = getattr(found, step, None)
                if not is_allowed(found):
                    raise pickle.UnpicklingError(f"{module}.{name} is no part of a run's state")
                return found

        return Unpickler(io.BytesIO(data)).load()

    def _shared(self, value: object) -> Reduction | None:
        """Return a reference if `value` is an input, or the last periods of an input series."""
        if (number := self._numbers.get(id(value))) is not None:
            return _input, (number, None)
        if isinstance(value, np.ndarray):
            whole = self._series.get(_end_of(value))
            if whole is not None and len(value) <= len(whole):
                return _input, (self._numbers[id(whole)], len(value))
        return None

    def _input(self, number: int, last: int | None) -> object:
        return self._inputs[number] if last is None else self._inputs[number][-last:]

    def _reduced(self, value: object) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufmMSU":
            order = "F" if np.isfortran(array := np.asarray(value)) else "C"
            shape = value.shape if isinstance(value, np.ndarray) else None
            return _array, (value.dtype.str, shape, order, array.tobytes(order))  # type: ignore[arg-type]
        if isinstance(value, Device):  # its own reduction would load a file that the pickle names
            return _new, (type(value),), vars(value)
        if isinstance(value, Relaxation):  # it only caches a solver's model
            return Relaxation, (value.site, value.solver)
        is_named = isinstance(value, type | FunctionType | BuiltinFunctionType)
        if is_named and value not in _FUNCTIONS and not self._is_allowed(value):
            raise pickle.PicklingError(f"it holds {value!r}")
        return NotImplemented

    def _is_allowed(self, kind: object) -> bool:
        return isinstance(kind, type) and (
            f"{kind.__module__}.".startswith(_OWN_PACKAGES)
            or kind.__module__ in self._plugins
            or kind.__name__ in _STANDARD_CLASSES.get(kind.__module__, ())
        )


def stored(*key: object) -> object:
    """Stand, in a pickle, for the `external` function that `Pickling.loads` is given."""
    raise pickle.UnpicklingError("only Pickling.loads can read this")


def _input(number: int, last: int | None) -> object:
    """Stand, in a pickle, for `Pickling._input`."""
    return stored(number, last)


def _array(dtype: str, shape: tuple[int, ...] | None, order: Any, data: bytes) -> object:
    values = np.frombuffer(data, dtype)
    return values[0] if shape is None else values.reshape(shape, order=order).copy(order)


def _new(kind: type) -> object:
    return object.__new__(kind)


_FUNCTIONS = (stored, _input, _array, _new)


def _end_of(value: object) -> object:
    """Return the address, stride and type of a series' last element; None if it is no series."""
    if not isinstance(value, np.ndarray) or value.ndim != 1 or not len(value):
        return None
    (stride,) = value.strides
    return value.ctypes.data + stride * (len(value) - 1), stride, value.dtype


def _parts(value: Any) -> Iterator[Any]:
    """Yield the arrays, dataclasses and settings in `value`, in the same order in any process."""
    if isinstance(value, np.ndarray | BaseModel) or is_dataclass(value):
        yield value
    if is_dataclass(value):
        value = [getattr(value, each.name) for each in fields(value)]
    elif isinstance(value, Mapping | BaseModel):
        value = list(dict(value).values())
    for item in value if isinstance(value, tuple | list) else ():
        yield from _parts(item)
