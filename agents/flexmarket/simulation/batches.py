"""Many small jobs as few large ones, as handing one to a process costs a tenth of a quick solve."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

Job = Callable[[], Any]

#: A batch lasts about this long, so that replies keep coming and no question is repeated.
_BATCH_S = 0.15


class Batcher:
    """Keeps each worker two batches deep. They shrink as the queue does, so all end together."""

    def __init__(self, executor: Executor, workers: int) -> None:
        self._executor = executor
        self._depth = self._free = 2 * workers
        self._queue: deque[tuple[Job, Future[Any]]] = deque()
        self._lock = threading.Lock()
        self._job_s = _BATCH_S

    def submit(self, job: Job) -> Future[Any]:
        future: Future[Any] = Future()
        self._queue.append((job, future))
        self._send(freed=0)
        return future

    def _send(self, freed: int) -> None:
        with self._lock:
            self._free += freed
            batches = []
            while self._free and self._queue:
                size = 1 + min(len(self._queue) // (2 * self._depth), int(_BATCH_S / self._job_s))
                batches.append([self._queue.popleft() for _ in range(size)])
                self._free -= 1
        for batch in batches:
            jobs, futures = zip(*batch, strict=True)
            try:
                self._executor.submit(_run_all, jobs).add_done_callback(partial(self._end, futures))
            except RuntimeError as error:  # the pool is broken, or shut down
                for future in futures:
                    future.set_exception(error)

    def _end(self, futures: Sequence[Future[Any]], batch: Future[tuple[list[Any], float]]) -> None:
        if batch.cancelled():
            return
        if (error := batch.exception()) is not None:  # it ends the run, so nothing more is sent
            for future in futures:
                future.set_exception(error)
            return
        results, seconds = batch.result()
        self._job_s = max(seconds / len(results), 1e-3)
        self._send(freed=1)
        for future, result in zip(futures, results, strict=True):
            future.set_result(result)


def _run_all(jobs: Sequence[Job]) -> tuple[list[Any], float]:
    started = time.perf_counter()
    return [job() for job in jobs], time.perf_counter() - started
