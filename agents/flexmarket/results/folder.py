"""Output folders: written whole or not at all, and never over files that are not a result."""

import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from flexmarket.errors import InputError

#: Where results go unless the user names a folder.
RESULTS = Path("results")

#: The folder, inside a result's, that holds the checkpoint of an unfinished run, and its main file.
CHECKPOINT, CHECKPOINT_HEAD = "checkpoint", "checkpoint.json"

_FILE_MANAGER_LITTER = frozenset({".DS_Store", "Thumbs.db"})


@dataclass(frozen=True)
class Layout:
    """A kind of output folder: the files that it may hold, and how an earlier one is known."""

    files: frozenset[str]
    is_held_by: Callable[[Path], bool]


#: Of a folder that replaces nothing, and so must be new or empty.
NEW_LAYOUT = Layout(frozenset(), lambda _: False)


def fresh_directory(name: str) -> Path:
    """Make a new, empty folder under `results/`. Runs that end together get different ones."""
    slug = re.sub(r"\W+", "-", name)[:48].strip("-") or "market"
    stem = f"{slug}-{datetime.now():%Y%m%d-%H%M%S}"
    RESULTS.mkdir(exist_ok=True)
    directory, numbers = RESULTS / stem, itertools.count(2)
    while True:
        with suppress(FileExistsError):
            directory.mkdir()
            return directory
        directory = RESULTS / f"{stem}-{next(numbers)}"


@contextmanager
def chosen_or_fresh(directory: str | Path | None, name: str) -> Iterator[Path]:
    """`directory`, or else a fresh one, which is removed again if it is not filled."""
    if directory is not None:
        yield Path(directory)
        return
    fresh = fresh_directory(name)
    try:
        yield fresh
    except BaseException:
        with suppress(OSError):
            fresh.rmdir()
        raise


def check_writable(directory: str | Path) -> None:
    """Raise `InputError` unless `directory` is a folder to write in, or can be made one."""
    path = Path(os.path.realpath(directory))
    nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"{directory}: cannot hold a result, because {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{directory}: no permission to write in {nearest}")


def check_free(directory: str | Path, overwrite: bool, layout: Layout) -> None:
    """Raise `InputError` unless a result may go to `directory`.

    A missing or empty folder is free. With `overwrite`, so is one that holds only a result. A
    checkpoint in the folder does not count, and stays when the result is written.
    """
    check_writable(directory)
    path = Path(directory)
    entries = sorted(path.iterdir()) if path.is_dir() else []
    entries = [entry for entry in entries if entry.name not in _FILE_MANAGER_LITTER]
    entries = [entry for entry in entries if not _is_checkpoint(entry)]
    if not entries:
        return
    foreign = [entry for entry in entries if entry.name not in layout.files or not entry.is_file()]
    if not layout.is_held_by(path):
        foreign = entries
    if foreign:
        raise InputError(
            f"{directory}: holds {foreign[0].name}, which is not part of a result and is never "
            "replaced; choose a new or empty folder"
        )
    if not overwrite:
        raise InputError(
            f"{directory}: holds an earlier result; choose another folder, or replace it with "
            "--overwrite (in Python, overwrite=True)"
        )


def write_folder(
    directory: str | Path, fill: Callable[[Path], None], overwrite: bool, layout: Layout
) -> None:
    """Have `fill` write its files aside, then move them into place.

    Raises `InputError`, and leaves the folder as it was, if it is taken or a file in it is locked.
    """
    check_free(directory, overwrite, layout)
    target = Path(directory).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    pinned = _is_pinned(target)
    beside = target if pinned else target.parent
    if _is_checkpoint(target / CHECKPOINT):  # what a killed process leaves there goes with it
        pinned, beside = True, target / CHECKPOINT
    with tempfile.TemporaryDirectory(
        prefix=".flexmarket-", dir=beside, ignore_cleanup_errors=True
    ) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        fill(new)
        if not pinned:
            check_free(directory, overwrite, layout)  # writing took time, and the old one goes
            with suppress(PermissionError):  # Windows renames no folder that is in use
                _swap_folders(new, target, old)
                return
        try:
            target.mkdir(exist_ok=True)
            _move_files(new, target, old, layout)
        except PermissionError as error:
            raise InputError(
                f"{directory}: cannot replace {Path(error.filename or target).name}, which is "
                "protected or open in another program; close it, or choose another folder"
            ) from error


def replace_file(path: Path, text: str) -> None:
    """Write a file whole or not at all, and have it on the disk before returning."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _is_checkpoint(path: Path) -> bool:
    """Return whether `path` is the folder of a checkpoint, which may be only partly written."""
    return path.name == CHECKPOINT and any(path.glob(f"{CHECKPOINT_HEAD}*"))


def _is_pinned(target: Path) -> bool:
    """Whether the folder itself must stay: it is in use as it is, or cannot be renamed."""
    return target.is_dir() and (
        target == Path.cwd() or os.path.ismount(target) or not os.access(target.parent, os.W_OK)
    )


def _swap_folders(new: Path, target: Path, old: Path) -> None:
    try:
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)


def _move_files(new: Path, target: Path, old: Path, layout: Layout) -> None:
    """Exchange the files of a folder that cannot be swapped: all of them, or none."""
    old.mkdir()
    moves = [(target / name, old / name) for name in layout.files if (target / name).exists()]
    moves += [(file, target / file.name) for file in new.iterdir()]
    try:
        for source, destination in moves:
            source.rename(destination)
    except BaseException:
        for source, destination in reversed(moves):
            if destination.exists() and not source.exists():
                destination.rename(source)
        raise
