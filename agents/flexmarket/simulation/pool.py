"""The processes in which sites are solved, and the batching of their jobs."""

import gc
import itertools
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from multiprocessing import resource_tracker
from typing import Any, TypeAlias

import loky

from flexmarket.optimisation.solver import SolverSettings

Submit: TypeAlias = Callable[[Callable[[], Any]], Future[Any]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SOLVING = ("flexmarket.site.relaxation",)

_open: ContextVar[Submit | None] = ContextVar("pool", default=None)


@contextmanager
def open_pool(solver: SolverSettings, jobs: int) -> Iterator[Submit]:
    """Start solver processes, and yield a function that submits a job to them.

    Inside an `early_pool` block, that pool is reused.

    Args:
        solver: Its `workers` sets the number of processes: by default one per core. With zero, jobs
            run in this process.
        jobs: The most jobs that can run at once, which caps the number of processes.
    """
    if solver.workers == 0 or not jobs:
        yield run_here
    elif outer := _open.get():
        yield outer
    else:
        count = min(solver.workers or loky.cpu_count(), jobs)
        with ExitStack() as stack:
            executors = [stack.enter_context(open_executor(1, _SOLVING)) for _ in range(count)]
            yield Batcher(executors).submit


@contextmanager
def early_pool(solver: SolverSettings, jobs: int) -> Iterator[None]:
    """Start the solver processes in advance, for all markets run inside the block."""
    with open_pool(solver, jobs) as submit:
        token = _open.set(submit)
        try:
            yield
        finally:
            _open.reset(token)


@contextmanager
def open_executor(count: int, modules: Sequence[str] = ()) -> Iterator[Executor]:
    """Yield a process pool. Leaving the block ends its workers and solvers, and their files."""
    with tempfile.TemporaryDirectory(prefix="flexmarket-", ignore_cleanup_errors=True) as scratch:
        executor = loky.ProcessPoolExecutor(
            count,
            initializer=_prepare_worker,
            initargs=(os.getpid(), scratch, modules),
            env={**_ONE_THREAD, "TMPDIR": scratch},
        )
        try:
            with _interrupts_held():
                executor.submit(int)  # starts the workers
            yield executor
        finally:
            executor.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Block SIGINT, so that workers started in the block survive a Ctrl-C while loading."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would release the signal
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def run_here(function: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function())
    return future


def _prepare_worker(parent: int, scratch: str, modules: Sequence[str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_follow, args=(parent, scratch), daemon=True).start()
    for module in modules:
        import_module(module)
    gc.freeze()  # loky collects garbage every second, which need not search the modules


def _follow(parent: int, scratch: str) -> None:
    """End this worker if its parent is killed."""
    _wait_for_end(parent)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _wait_for_end(parent: int) -> None:
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        import psutil

        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
    else:
        while os.getppid() == parent:
            time.sleep(0.5)


Job = Callable[[], Any]
_Queue = deque[tuple[Job, Future[Any]]]

#: The target duration of a batch, short enough that the aggregator does not resend its signals.
_BATCH_S = 0.1
#: The most batches queued at one worker.
_DEPTH = 2


@dataclass(eq=False)
class _Worker:
    executor: Executor
    #: The jobs that only this worker may take.
    own: _Queue = field(default_factory=deque)
    batches: int = 0


class Batcher:
    """Sends jobs to workers in batches, as each transfer costs a tenth of a quick solve.

    Each executor is one worker process. Batches shrink with the queue, so that the workers finish
    together. Jobs with the same `owner` attribute go to the same worker, which caches that owner's
    optimisation model. Any other job goes to the first free worker.
    """

    def __init__(self, executors: Sequence[Executor]) -> None:
        self._workers = [_Worker(executor) for executor in executors]
        self._turns = itertools.cycle(self._workers)
        self._worker_of: dict[Hashable, _Worker] = {}
        self._shared: _Queue = deque()
        self._lock = threading.Lock()
        #: The latest mean duration of a job, keyed by whether the job has an `owner`.
        self._job_s = {False: _BATCH_S, True: _BATCH_S}

    def submit(self, job: Job) -> Future[Any]:
        future: Future[Any] = Future()
        if (owner := getattr(job, "owner", None)) is None:
            self._shared.append((job, future))
        else:
            if owner not in self._worker_of:
                self._worker_of[owner] = next(self._turns)
            self._worker_of[owner].own.append((job, future))
        self._send()
        return future

    def _send(self, freed: _Worker | None = None) -> None:
        with self._lock:
            if freed is not None:
                freed.batches -= 1
            batches = [
                (worker, bool(worker.own), self._take(worker))
                for depth in range(_DEPTH)
                for worker in self._workers
                if worker.batches == depth and self._has_work(worker)
            ]
        for worker, is_owned, batch in batches:
            jobs, futures = zip(*batch, strict=True)
            try:
                running = worker.executor.submit(_run_all, jobs)
            except RuntimeError as error:  # the process is dead, or shut down
                for future in futures:
                    future.set_exception(error)
            else:
                running.add_done_callback(partial(self._end, worker, is_owned, futures))

    def _has_work(self, worker: _Worker) -> bool:
        """Return whether to send `worker` a batch. The last shared jobs go to idle workers."""
        return bool(worker.own) or len(self._shared) > worker.batches * len(self._workers)

    def _take(self, worker: _Worker) -> list[tuple[Job, Future[Any]]]:
        queue, takers = (worker.own, 1) if worker.own else (self._shared, len(self._workers))
        most = int(_BATCH_S / self._job_s[queue is worker.own])
        worker.batches += 1
        return [queue.popleft() for _ in range(1 + min(len(queue) // (2 * takers), most))]

    def _end(
        self,
        worker: _Worker,
        is_owned: bool,
        futures: Sequence[Future[Any]],
        batch: Future[tuple[list[Any], float]],
    ) -> None:
        if batch.cancelled():
            return
        if (error := batch.exception()) is not None:  # an error ends the run: send no more jobs
            for future in futures:
                future.set_exception(error)
            return
        results, seconds = batch.result()
        self._job_s[is_owned] = max(seconds / len(results), 1e-3)
        self._send(freed=worker)
        for future, result in zip(futures, results, strict=True):
            future.set_result(result)


def _run_all(jobs: Sequence[Job]) -> tuple[list[Any], float]:
    started = time.perf_counter()
    return [job() for job in jobs], time.perf_counter() - started
