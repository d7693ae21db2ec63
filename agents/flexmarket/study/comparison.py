"""Several algorithms on one scenario."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from flexmarket.coordination.algorithms.paper_admm import VARIANTS
from flexmarket.coordination.algorithms.registry import ALGORITHMS, find_algorithm
from flexmarket.errors import InputError
from flexmarket.plugins import anchored
from flexmarket.scenario.loader import load
from flexmarket.scenario.scenario import Scenario
from flexmarket.study.comparison_plots import plot_rounds, plot_scores
from flexmarket.study.saving import describe, layout_of, save_study
from flexmarket.study.scores import all_rounds, score
from flexmarket.study.trials import TrialRunner, TrialSet, Watcher, with_algorithm

LAYOUT = layout_of("compare", ["comparison.csv", "comparison.png", "rounds.csv", "rounds.png"])


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(TrialSet):
    """The outcome of `compare`: a run of `scenario` for each algorithm, in `trials`.

    `max_iterations` is the limit that the comparison put on the paper's variants, if it did.
    `unfinished` names the algorithms that had yet to finish.
    """

    max_iterations: int | None = None
    unfinished: tuple[str, ...] = ()

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per algorithm: its effort, what it dispatched, and how near its iterates came."""
        return score(self.trials, self.scenario)

    @property
    def rounds(self) -> pd.DataFrame:
        """Every round of every algorithm."""
        return all_rounds(self.trials)

    def plot(self) -> Figure:
        """Return a figure of rounds, solves, messages, time, delivery, and cost with its bound."""
        return plot_scores(self.table)

    def plot_rounds(self) -> Figure:
        """Return a figure of each algorithm's residual and cost by round, and its final cost."""
        return plot_rounds(self.trials, self.table)

    def save(self, directory: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write the tables and figures, and return the folder's path.

        `directory` and `overwrite` are as for `Result.save`. Raises InputError if the folder is
        occupied or not writable.
        """
        files: dict[str, pd.DataFrame | Figure] = {
            "comparison.csv": self.table,
            "comparison.png": self.plot(),
            "rounds.csv": self.rounds,
            "rounds.png": self.plot_rounds(),
        }
        about = describe("compare", self.scenario, self.broker)
        about |= {"max_iterations": self.max_iterations, "unfinished": self.unfinished}
        return save_study(about, files, LAYOUT, directory, overwrite)

    def _repr_html_(self) -> str:
        return self.table.drop(columns=["warnings"]).to_html(index=False)

    def __repr__(self) -> str:
        return f"<Comparison on {self.scenario.name!r}: {[t.label for t in self.trials]}>"


def compare(
    scenario: Scenario | str | Path | None = None,
    algorithms: Sequence[str] | None = None,
    broker: str = "auto",
    watch: Watcher | None = None,
    *,
    max_iterations: int | None = None,
    progress: Callable[[Comparison], None] | None = None,
) -> Comparison:
    """Run the market once with each algorithm. Nothing is written.

    Args:
        scenario: A loaded scenario, or anything that `load` takes.
        algorithms: Names, or `file.py:function` relative to the working directory; by default all.
        broker: As for `run`.
        watch: Called with each run's label. It returns a context manager that lasts for the run
            and gives a progress listener or None.
        max_iterations: The most iterations of the paper's five variants for one offer or order.
            It replaces their `algorithm.max_rounds`.
        progress: Called after each run with the comparison so far, which can be saved.

    Returns:
        A Comparison. An algorithm that fails gets an `error` in its table, and the rest go on.

    Raises:
        InputError: The scenario or a name is wrong. Every name is checked before the first run.
        FlexmarketError: The first market cannot start, as when the broker is unreachable.
    """
    if not isinstance(scenario, Scenario):
        scenario = load(scenario)
    if algorithms is None:
        algorithms = list(dict.fromkeys([scenario.settings.algorithm.name, *ALGORITHMS]))
    labels = [algorithms] if isinstance(algorithms, str) else algorithms
    names = {label: anchored(label, Path.cwd()) for label in labels}
    if not names:
        raise InputError("algorithms: name at least one")
    if max_iterations is not None and max_iterations < 1:
        raise InputError("max_iterations: should be at least 1")
    if VARIANTS.keys().isdisjoint(names.values()):
        max_iterations = None
    for name in names.values():
        find_algorithm(name)
    done = Comparison(scenario, broker, (), max_iterations, tuple(names))
    with TrialRunner(scenario, broker, watch) as run:
        for label, name in names.items():
            limit = {"max_rounds": max_iterations} if max_iterations and name in VARIANTS else {}
            trial = run(label, with_algorithm(scenario, name=name, **limit))
            done = replace(done, trials=(*done.trials, trial), unfinished=done.unfinished[1:])
            if progress:
                progress(done)
    return done
