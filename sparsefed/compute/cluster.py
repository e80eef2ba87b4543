"""A party's own Dask cluster as its pool.

The scheduler redoes a lost worker's tasks, but cannot remake the parts of stores that it held.
Those are sent again from the party's own copy, and the tasks that needed them are started afresh.
"""

import asyncio
import concurrent.futures
import hashlib
import pkgutil
import ssl
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import numpy as np
from distributed import Client, Future, KilledWorker, Security
from distributed.client import ClosedClientError

from sparsefed.compute.cluster_store import ClusterStore, Part, Placement
from sparsefed.compute.memory import WORKER_BYTES
from sparsefed.compute.pool import OnParts, Pool
from sparsefed.compute.store import Store
from sparsefed.errors import ConfigError, SparsefedError

T = TypeVar("T")

CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 60
CHECK_SECONDS = 1  # how often a waiting party looks for lost workers
MAX_STARTS = 5  # of one task; past that, it is probably the task that kills the workers
STORE_SHARE = 0.6  # of a worker's memory limit; past it, Dask by default spills to disk
PARTS_PER_WORKER = 3  # so that a lost worker's share can go to several others
LOST_FOR_GOOD = (
    "The Dask cluster lost a task for good. Check the scheduler, and the memory of its workers."
)
TLS_SETTINGS = (
    "distributed.comm.tls.ca-file, .client.cert and .client.key in Dask's config, or the variables "
    "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, ...__CLIENT__CERT and ...__CLIENT__KEY"
)


def _connect(address: str) -> Client:
    """Connect to a scheduler, with the TLS settings in Dask's own files or variables."""
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask has no error type of its own, and wraps some in others
        raise ConfigError(f"compute.scheduler: {_advice(address, error)}") from None


def _advice(address: str, error: Exception) -> str:
    secure = address.startswith(("tls://", "wss://"))
    try:
        security = Security()
        context = security.get_connection_args("client")["ssl_context"]
    except (OSError, ValueError, TypeError):  # its message could quote a key given as text
        return f"Dask cannot load its TLS files. Check {TLS_SETTINGS}."
    if secure and context is None:
        return f"{address} needs Dask's own TLS settings. Set {TLS_SETTINGS}."
    if security.require_encryption and not secure:
        return f"Dask's settings require encryption, so write {address} with tls://."
    if isinstance(error.__cause__ or error, ssl.SSLError):
        return (
            f"TLS with the Dask scheduler at {address} failed. It must listen on tls://, and one "
            f"authority must have signed its certificate and ours. Check {TLS_SETTINGS}."
        )
    doubt = "that it accepts our certificate" if secure else "whether it listens on tls://"
    return (
        f"no Dask scheduler answers at {address}. Start it, check {doubt}, or remove the key to "
        "use local workers."
    )


@contextmanager
def _reaching_scheduler() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, CancelledError, ClosedClientError):
        raise SparsefedError("The connection to the Dask scheduler is lost.") from None


class ClusterPool(Pool):
    """Runs tasks on the workers of a Dask scheduler, and outlives the loss of some."""

    holds_stores = True

    def __init__(self, address: str) -> None:
        self._client = _connect(address)
        self._checked: set[str] = set()
        try:
            if not (threads := _await_workers(self._client)):
                raise ConfigError(
                    f"compute.scheduler: the Dask scheduler at {address} has no workers. Add some."
                )
            self._check_installed(set(threads))
        except BaseException:
            self._client.close()
            raise
        self.workers = sum(threads.values())
        self.store_parts = len(threads) * PARTS_PER_WORKER
        self.identity = hashlib.sha256(self._client.scheduler_info()["id"].encode()).hexdigest()
        self._placement = Placement(self._client)
        self._unread: WeakSet[_Task[Any]] = WeakSet()

    @_reaching_scheduler()
    def submit(self, function: Callable[..., T], *arguments: Any) -> "_Task[T]":
        task = _Task(self, function, arguments)
        self._unread.add(task)
        if task.parts:
            self.restart_stuck()
        else:
            task.start()
        return task

    @_reaching_scheduler()
    def restart_stuck(self) -> None:
        """Start every task that has yet to start, or that cannot end since a worker was lost."""
        if not (alive := set(_await_workers(self._client))):
            raise SparsefedError("The Dask cluster has lost all its workers.")
        self._check_installed(alive)
        for task in [task for task in self._unread if task.is_stuck(alive)]:
            task.starts += 1
            if task.starts > MAX_STARTS:
                raise SparsefedError(LOST_FOR_GOOD)
            try:
                self._placement.place(task.parts, alive)
                task.start()
            except (CancelledError, OSError, KeyError):  # Dask's errors for a worker just lost
                time.sleep(CHECK_SECONDS)
                return

    def _check_installed(self, workers: set[str]) -> None:
        """Refuse a cluster without our sparsefed. Its workers would die at their first task."""
        if not (new := sorted(workers - self._checked)):
            return
        ask, name = pkgutil.resolve_name, "sparsefed:__version__"  # no code of ours has to travel
        ours = ask(name)
        answers = self._client.run(ask, name, workers=new, on_error="return")
        found = {f"worker at {address}": answer for address, answer in answers.items()}
        try:
            found["scheduler"] = self._client.run_on_scheduler(ask, name)
        except ImportError as error:
            found["scheduler"] = error
        for place, answer in found.items():  # any other error means that the worker was just lost
            if isinstance(answer, ImportError | str) and answer != ours:
                has = f"sparsefed {answer}" if isinstance(answer, str) else "no sparsefed"
                raise ConfigError(
                    f"compute.scheduler: the Dask {place} has {has}. Install sparsefed "
                    f"{ours} for the scheduler and every worker, and restart them."
                )
        self._checked |= workers

    def launch(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Future:
        """Hand a task to the scheduler. It runs on the worker that holds its part, if any."""
        plain, futures = list(arguments), []
        slots: list[tuple[int, int | None]] = []
        for at, each in enumerate(arguments):
            if isinstance(each, Part):
                futures.append(each.future)
                slots.append((at, None))
            elif isinstance(each, OnParts):
                futures += [self.launch(each.function, (p, *each.arguments)) for p in each.parts]
                slots.append((at, len(each.parts)))
        for at, _ in slots:
            plain[at] = None
        homes = [each.home for each in arguments if isinstance(each, Part) and each.home]
        key = f"{function.__name__}-{uuid.uuid4().hex}"  # Dask learns durations by this name
        call = _Call(function, plain, slots)
        return self._client.submit(_run, call, *futures, key=key, workers=homes[:1] or None)

    @_reaching_scheduler()
    def room_bytes(self) -> int:
        limits = self._client.run(_memory_limit, on_error="ignore").values()
        each = max(int(min(limits, default=0) * STORE_SHARE) - WORKER_BYTES, 0)
        return each * (len(limits) - 1)  # the shares are equal, and one worker may be lost

    def sized_for(self, tasks: int) -> Pool:
        return self  # published stores can be read only on the cluster

    def store(self, shape: tuple[int, ...], dtype: Any = np.uint64, on_disk: bool = False) -> Store:
        return ClusterStore(self._placement, self.store_parts, shape, dtype, on_disk)

    def close(self) -> None:
        self._client.close()


def _memory_limit(dask_worker: Any) -> int:
    return dask_worker.memory_manager.memory_limit or 0


def _await_workers(client: Client) -> dict[str, int]:
    """The threads of each worker. It is empty if none has come in time."""
    if client.scheduler is None:  # Dask has given up reconnecting
        raise ClosedClientError
    if not (threads := client.nthreads()):
        with suppress(TimeoutError):
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        threads = client.nthreads()
    return threads


class _Task(Generic[T]):
    """A task that can be started again. Only its last start's result is ever read."""

    def __init__(self, pool: ClusterPool, function: Callable[..., T], arguments: tuple[Any, ...]):
        self._pool, self._function, self._arguments = pool, function, arguments
        self._future: Future | None = None
        self._homes: set[str] = set()
        self.starts = 0
        self.parts = [each for each in arguments if isinstance(each, Part)]
        self.parts += [p for each in arguments if isinstance(each, OnParts) for p in each.parts]

    def start(self) -> None:
        self._future = self._pool.launch(self._function, self._arguments)
        self._homes = {part.home for part in self.parts if part.home}

    def is_stuck(self, alive: set[str]) -> bool:
        if self._future is None or self._future.cancelled():
            return True
        return not self._future.done() and not self._homes <= alive

    def result(self) -> T:
        while True:
            if self._future is not None:
                with suppress(CancelledError):
                    return self._fetched(self._future)
            self._pool.restart_stuck()

    def _fetched(self, future: Future) -> T:
        """The result of this start. Raises CancelledError if it is lost, or another has begun.

        ``Future.result`` waits for ever on a result that is lost in transit with the task's home,
        and a time limit on it would cut long transfers.
        """
        fetch = asyncio.run_coroutine_threadsafe(_awaited(future), future.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([fetch], CHECK_SECONDS).done:
                self._pool.restart_stuck()
                if self._future is not future:
                    raise CancelledError
            return fetch.result()
        except (KilledWorker, OSError):
            raise SparsefedError(LOST_FOR_GOOD) from None
        finally:
            fetch.cancel()


async def _awaited(future: Future) -> Any:
    return await future


class _Call:
    """Arguments that Dask neither walks through nor prints when a task fails.

    ``slots`` has the position of each argument that Dask supplies, and for ``OnParts`` the number
    of its results.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: list[Any],
        slots: list[tuple[int, int | None]],
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.slots = slots


_one_at_a_time = threading.Lock()


def _run(call: _Call, *supplied: Any) -> Any:
    arguments, values = list(call.arguments), iter(supplied)
    for at, count in call.slots:
        arguments[at] = next(values) if count is None else list(islice(values, count)).copy
    with _one_at_a_time:  # tasks share SEAL objects, and SEAL holds the GIL anyway
        return call.function(*arguments)
