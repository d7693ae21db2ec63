"""The processes in which sites are solved."""

import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any, TypeAlias

import loky

Submit: TypeAlias = Callable[[Callable[[], Any]], Future[Any]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def open_pool(workers: int | None, jobs: int) -> Iterator[Submit]:
    """One worker for each core, or `workers`, but no more than there are `jobs` at a time.

    With zero workers the work is done in this process. Otherwise leaving the block ends the
    workers and the solvers that they started, and removes their files.
    """
    if workers == 0 or not jobs:
        yield _run_here
        return
    count = min(workers or loky.cpu_count(), jobs)
    with tempfile.TemporaryDirectory(prefix="flexmarket-", ignore_cleanup_errors=True) as scratch:
        executor = loky.ProcessPoolExecutor(
            count,
            initializer=_prepare_worker,
            initargs=(os.getpid(), scratch),
            env={**_ONE_THREAD, "TMPDIR": scratch},
        )
        try:
            with _interrupts_held():
                executor.submit(int)  # starts the workers, which load while the broker starts
            yield executor.submit
        finally:
            executor.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started in this block do not see a Ctrl-C that comes while they are loading."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would release the signal
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _run_here(function: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function())
    return future


def _prepare_worker(parent: int, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_follow, args=(parent, scratch), daemon=True).start()


def _follow(parent: int, scratch: str) -> None:
    """End this worker if its parent is killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)
