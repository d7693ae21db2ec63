"""Places in a market for agents that flexmarket does not play."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from flexmarket.base import Settings
from flexmarket.protocol.topics import Address


class Outside(Settings):
    """The `[outside]` table."""

    sites: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    """HEMS that join over the broker. Each replaces the home of its name, or is one more."""
    buyers: tuple[str, ...] = ()
    """Those of the `[[buyers]]` that join over the broker."""

    @property
    def addresses(self) -> list[Address]:
        sites = [Address("hems", name) for name in self.sites]
        return [*sites, *(Address("buyer", name) for name in self.buyers)]

    def beside(self, homes: Iterable[str]) -> tuple[str, ...]:
        """The names of all sites: the scenario's own homes, then the further ones."""
        return tuple(dict.fromkeys([*homes, *self.sites]))
