"""The files of a checkpoint's folder: find, lock and remove them."""

import hashlib
import shutil
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.results.folder import CHECKPOINT_HEAD

#: The file with a digest of the result that an interrupt of the run has left.
_INTERRUPTED = "interrupted-result"


def changes_of(head: Path) -> Path:
    """Return the path of the file that grows beside a checkpoint's or a journal's main file."""
    return head.with_name(f"{head.name}.changes")


def has_checkpoint(folder: Path) -> bool:
    return (folder / CHECKPOINT_HEAD).is_file()


def remove_checkpoint(folder: Path) -> None:
    """Delete a checkpoint's files, and its folder unless that holds other files."""
    head = folder / CHECKPOINT_HEAD
    if not (head.exists() or changes_of(head).exists()):
        return
    locked(folder).close()
    for file in (head, changes_of(head), folder / f".{head.name}.new", folder / _INTERRUPTED):
        file.unlink(missing_ok=True)
    for scratch in folder.glob(".flexmarket-*"):  # of a result that was being written
        shutil.rmtree(scratch, ignore_errors=True)
    with suppress(OSError):
        folder.rmdir()


def note_interrupted_result(folder: Path, summary: Path) -> None:
    """Record that the result with this summary.json is the checkpointed run's, cut short."""
    (folder / _INTERRUPTED).write_bytes(hashlib.sha256(summary.read_bytes()).digest())


def is_interrupted_result(folder: Path, summary: Path) -> bool:
    """Return whether `note_interrupted_result` was called for this very summary.json."""
    with suppress(OSError):
        return (folder / _INTERRUPTED).read_bytes() == hashlib.sha256(summary.read_bytes()).digest()
    return False


def locked(folder: Path) -> ExitStack:
    """Create and lock a checkpoint's folder. Raises InputError if a running market uses it."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        file = stack.enter_context(changes_of(folder / CHECKPOINT_HEAD).open("ab"))
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{folder}: is in use by a run that is still going") from None
            except OSError:  # the file system has no locks
                pass
        return stack.pop_all()
