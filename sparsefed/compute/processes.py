"""A pool of worker processes on this host."""

import importlib
import queue
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from sparsefed.compute import memory
from sparsefed.compute.child import Worker, WorkerStoppedError
from sparsefed.compute.pool import Pool
from sparsefed.compute.store import Store, detach

T = TypeVar("T")


class ProcessPool(Pool):
    """Starts its workers when the first task comes, or when it is told to ``warm`` up."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._threads = ThreadPoolExecutor(workers, "sparsefed-pool")
        self._started: list[Worker] = []
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def _start(self) -> None:
        while len(self._started) < self.workers:
            worker = Worker(environment={"OMP_NUM_THREADS": "1"})
            self._started.append(worker)
            self._idle.put(worker)
            memory.worker_ids.add(worker.process.pid)

    def warm(self, modules: Iterable[str]) -> None:
        self._start()
        names = list(modules)
        for worker in self._started:  # a failure shows later, in the task that needs the module
            self._threads.submit(worker.call, _import_all, names)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        self._start()
        return self._threads.submit(self._run, function, arguments)

    def _run(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        worker = self._idle.get()
        try:
            return worker.call(function, *arguments)
        finally:
            self._idle.put(worker)

    def store(self, shape: tuple[int, ...], dtype: Any = np.uint64, on_disk: bool = False) -> Store:
        return Store(shape, dtype, on_disk, self._detach_everywhere)

    def _detach_everywhere(self, token: str) -> None:
        detach(token)
        for worker in self._started:
            with suppress(WorkerStoppedError):
                worker.call(detach, token)

    def close(self) -> None:
        memory.sample()
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._started:
            memory.worker_ids.discard(worker.process.pid)
            worker.close()
        self._threads.shutdown()


def _import_all(modules: list[str]) -> None:
    for name in modules:
        importlib.import_module(name)
