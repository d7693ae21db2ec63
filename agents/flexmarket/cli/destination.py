"""The result folder of `flexmarket run`, and the checkpoint that it holds until the run ends."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from flexmarket.cli import options
from flexmarket.cli.terminal import note
from flexmarket.errors import InputError
from flexmarket.results import checkpoint_folder as saved
from flexmarket.results.folder import CHECKPOINT, chosen_or_fresh
from flexmarket.results.storage import SUMMARY

if TYPE_CHECKING:
    from flexmarket.scenario.scenario import Scenario


class Destination:
    """Applies `--out`, `--overwrite` and `--resume`. Raises InputError if the folder is taken.

    A resumed run replaces the result of its own interrupt, and no other without `--overwrite`.
    """

    def __init__(self, out: Path | None, overwrite: bool, resume: bool) -> None:
        if out is None and resume:
            raise InputError("--resume: needs --out, with the folder of the run that was stopped")
        if out is not None and saved.has_checkpoint(out / CHECKPOINT):
            if not (resume or overwrite):
                raise InputError(
                    f"{out}: holds the checkpoint of an unfinished run; carry on with --resume, "
                    "start anew with --overwrite, or choose another folder"
                )
            overwrite = overwrite or saved.is_interrupted_result(out / CHECKPOINT, out / SUMMARY)
        options.check_out(out, overwrite)
        self.out, self.overwrite, self._resume = out, overwrite, resume

    @contextmanager
    def for_run(self, scenario: "Scenario", dask: str | None) -> Iterator[Path | None]:
        """Yield the folder for the run's checkpoint, or None, and tell the user how to resume."""
        from flexmarket.simulation.checkpoint import day_ends, obstacle_to_resuming
        from flexmarket.simulation.factories import aggregator_config

        obstacle = obstacle_to_resuming(scenario, dask)
        has_days = bool(day_ends(scenario, aggregator_config(scenario)))
        if self._resume and obstacle:
            raise InputError(f"--resume: {obstacle}")
        if self.out is not None and not self._resume:
            saved.remove_checkpoint(self.out / CHECKPOINT)
        if has_days and obstacle:
            note(f"No checkpoint is kept: {obstacle}.")
        if obstacle or not (has_days or self._resume):
            yield None
            return
        with chosen_or_fresh(self.out, scenario.name) as self.out:
            folder = self.out / CHECKPOINT
            how = f"repeat the command with --out {shlex.quote(str(self.out))} --resume"
            if not self._resume:
                note(f"If this run is stopped, {how}.")
            elif not saved.has_checkpoint(folder):
                note(f"{self.out} holds no checkpoint, so the run starts from its beginning.")
            is_refused = False
            try:
                yield folder
            except InputError:
                is_refused = True
                raise
            finally:
                if saved.has_checkpoint(folder) and not is_refused:
                    with suppress(OSError):  # the terminal may be gone
                        note(f"To carry on from the last whole day, {how}.")

    def note_saved(self, is_complete: bool) -> None:
        """Remove the checkpoint of a complete run, or let a resumed run replace this result."""
        if self.out is not None and is_complete:
            saved.remove_checkpoint(self.out / CHECKPOINT)
        elif self.out is not None and saved.has_checkpoint(self.out / CHECKPOINT):
            saved.note_interrupted_result(self.out / CHECKPOINT, self.out / SUMMARY)
