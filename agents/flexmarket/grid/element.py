"""One element of a network file, whose values are checked as they are read."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flexmarket.errors import InputError
from flexmarket.grid.network import LoadOrigin, Network


@dataclass(frozen=True)
class FileElement:
    """A row of one of the file's tables. A wrong value raises ValueError."""

    table: str
    index: int
    values: Mapping[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}" + f" ({self.own_name!r})" * bool(self.own_name)

    @property
    def own_name(self) -> str:
        return str(self.values["name"]).strip() if self.has("name") else ""

    @property
    def name(self) -> str:
        return self.own_name or f"{self.table} {self.index}"

    @property
    def origin(self) -> LoadOrigin:
        return LoadOrigin(self.table, self.index, self.own_name)

    def has(self, key: str) -> bool:
        value = self.values.get(key)
        return value is not None and not (isinstance(value, float) and math.isnan(value))

    def number(self, key: str, default: float | None = None) -> float:
        """Return the finite number under `key`, which is required unless there is a default."""
        if not self.has(key):
            if default is None:
                raise ValueError(f"{key} is missing")
            return default
        value = self.values[key]
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise ValueError(f"{key} should be a finite number, not {value!r}")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) <= 0:
            raise ValueError(f"{key} should be above 0, not {value:g}")
        return value

    def limit(self, key: str, below: float = math.inf) -> float | None:
        """Return an optional limit. A value that is not between 0 and `below` means no limit."""
        if self.values.get(key) in (math.inf, -math.inf):
            return None
        return value if 0 < (value := self.number(key, 0)) < below else None

    def flag(self, key: str, default: bool = True) -> bool:
        return bool(self.number(key, default))

    def bus(self, key: str, network: Network) -> int:
        if (index := self.number(key)) not in network.buses:
            raise ValueError(f"{key} is {index:.15g}, and there is no such bus")
        return int(index)


def read_each(elements: Iterable[FileElement], read: Callable[[FileElement], None]) -> None:
    """Read the elements in turn. Raises InputError, naming the first that is wrong."""
    for element in elements:
        try:
            read(element)
        except ValueError as error:
            raise InputError(f"{element}: {error}") from None
        except ArithmeticError:
            raise InputError(f"{element}: its values give no finite impedance") from None


def first_of(names: Sequence[object]) -> str:
    """Name the first of several elements and count the others, as in `line 3 and 2 more`."""
    return f"{names[0]}" + f" and {len(names) - 1:,} more" * (len(names) > 1)


def refuse_unmodelled(elements: list[FileElement]) -> None:
    """Raise InputError for elements that the flow cannot model, naming the first of each kind."""
    by_table: dict[str, list[FileElement]] = {}
    for element in elements:
        by_table.setdefault(element.table, []).append(element)
    lines = [
        f"{first_of(same)}: this kind of element is not modelled; "
        "replace it with lines, two-winding transformers and fixed loads, or take it out of service"
        for same in by_table.values()
    ]
    if lines:
        raise InputError("\n".join(lines))
