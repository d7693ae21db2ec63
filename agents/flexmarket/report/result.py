"""The result that users get: its tables, with methods to describe, plot and save them."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from flexmarket.report.conversation import conversation_table
from flexmarket.report.figure_worker import start_drawing
from flexmarket.report.page import render, render_page
from flexmarket.report.story import tell
from flexmarket.results import folder, storage
from flexmarket.results import tables as record

if TYPE_CHECKING:  # matplotlib takes half a second to load, so the methods that draw import it
    from flexmarket.report.style import Figure


class Result(record.ResultTables):
    """A finished market.

    `summary` is a dict; `schedules`, `flexibility`, `households`, `rounds`, `buyers`, `moves`,
    `grid`, `congestion` and `days` are DataFrames; `messages` is a list of dicts, parsed when
    first used.
    """

    @classmethod
    def of(cls, plain: record.ResultTables) -> Self:
        """Return a Result that shares the data of `plain`."""
        return cls(**{field.name: getattr(plain, field.name) for field in fields(plain)})

    def story(self) -> str:
        """Return the summary that the command prints, as plain text."""
        return str(tell(self))

    def conversation(self, party: str | None = None) -> pd.DataFrame:
        """Return a row for each message: time, sender, recipient, type, gist and fault.

        `gist` is the content in a few words. `party` keeps only one site's or buyer's messages.
        """
        return conversation_table(self.log, party)

    def _repr_html_(self) -> str:
        return render("summary.html", summary=self.summary, story=tell(self))

    def plot_load(self) -> "Figure":
        """Return a figure of the net load with and without the market, and of the requests."""
        from flexmarket.report import figures

        return figures.plot_load(self)

    def plot_season(self) -> "Figure":
        """Return a figure of the totals by day, a calendar, duration curves and the worst days."""
        from flexmarket.report import season_figures

        return season_figures.plot_season(self)

    def plot_buyers(self) -> "Figure":
        """Return a figure of each buyer's own load against its limit, position or request.

        Raises InputError if `buyers` is empty.
        """
        from flexmarket.report import buyers

        return buyers.plot_buyers(self)

    def plot_grid(self) -> "Figure":
        """Return a figure of the grid's highest loading and its voltage range, before and after.

        Raises InputError if the result has no grid.
        """
        from flexmarket.report import figures

        return figures.plot_grid(self)

    def plot_rounds(self) -> "Figure":
        """Return a figure of λ, the residual, the cost and its proven bound, by round."""
        from flexmarket.report import rounds

        return rounds.plot_rounds(self)

    def plot_homes(self) -> "Figure":
        """Return a figure of which homes delivered, at what cost, and what they earned."""
        from flexmarket.report import homes

        return homes.plot_homes(self)

    def plot_home(self, site: str | None = None) -> "Figure":
        """Return a figure of one home's load, PV, devices and ageing cost.

        `site` is the home's name; by default, the one that delivered most among those that use
        the most devices. Raises InputError if the result has no schedule for it.
        """
        from flexmarket.report import homes

        return homes.plot_home(self, site)

    def save(self, directory: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write the result folder and return its path.

        Args:
            directory: A new or empty folder; by default a new one under `results/`.
            overwrite: Whether `directory` may hold an earlier result, which is replaced.

        Raises:
            InputError: The folder is occupied or not writable.
        """
        drawn = start_drawing(self)
        with folder.chosen_or_fresh(directory, self.summary["scenario"]) as target:
            storage.write_result(
                self, target, lambda: {storage.REPORT: render_page(self, drawn)}, overwrite
            )
        return target


def read_result(directory: str | Path) -> Result:
    """Read the result folder `directory` and return its Result.

    Raises InputError if the folder holds no result, or a damaged one.
    """
    return Result.of(storage.read_result(directory))
