"""A party's own Dask cluster as its pool. The scheduler redoes a lost worker's tasks."""

import hashlib
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, Generic, TypeVar

import numpy as np
from distributed import Client, Future, KilledWorker

from sparsefed.compute.pool import Pool
from sparsefed.compute.store import Shared, Store, held
from sparsefed.errors import ConfigError, SparsefedError

T = TypeVar("T")

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 60


class _Task(Generic[T]):
    def __init__(self, future: Future) -> None:
        self._future = future

    def result(self) -> T:
        try:
            return self._future.result()
        except (CancelledError, KilledWorker, OSError):
            raise SparsefedError(
                "The Dask cluster lost a task for good. Check the scheduler and its workers."
            ) from None


class _ClusterStore(Store):
    def __init__(self, client: Client, shape: tuple[int, ...], dtype: Any, on_disk: bool) -> None:
        super().__init__(shape, dtype, on_disk)
        self._client = client

    def publish(self) -> Any:
        """Copy the content to every worker, so that losing one does not lose it."""
        content = held(super().publish().array())
        return self._client.scatter([content], broadcast=True, hash=False)[0]


class ClusterPool(Pool):
    def __init__(self, address: str) -> None:
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise ConfigError(
                f"compute.scheduler: no Dask scheduler answers at {address}. Start it, or "
                "remove the key to use local workers."
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            self._client.close()
            raise ConfigError(
                f"compute.scheduler: the Dask scheduler at {address} has no workers. Start some."
            ) from None
        self.workers = sum(self._client.nthreads().values())
        self.identity = hashlib.sha256(self._client.scheduler_info()["id"].encode()).hexdigest()

    def submit(self, function: Callable[..., T], *arguments: Any) -> _Task[T]:
        stores = {at: each for at, each in enumerate(arguments) if isinstance(each, Future)}
        plain = [None if at in stores else each for at, each in enumerate(arguments)]
        call = _Call(function, plain, list(stores))
        return _Task(self._client.submit(_run, call, *stores.values(), pure=False))

    def sized_for(self, tasks: int) -> Pool:
        return self  # published stores can be read only on the cluster

    def store(self, shape: tuple[int, ...], dtype: Any = np.uint64, on_disk: bool = False) -> Store:
        return _ClusterStore(self._client, shape, dtype, on_disk)

    def close(self) -> None:
        self._client.close()


class _Call:
    """Arguments that Dask neither walks through nor prints when a task fails."""

    def __init__(self, function: Callable[..., Any], arguments: list[Any], stores_at: list[int]):
        self.function = function
        self.arguments = arguments
        self.stores_at = stores_at


_one_at_a_time = threading.Lock()


def _run(call: _Call, *stores: Shared) -> Any:
    arguments = list(call.arguments)
    for position, store in zip(call.stores_at, stores, strict=True):
        arguments[position] = store
    with _one_at_a_time:  # tasks share SEAL objects, and SEAL holds the GIL anyway
        return call.function(*arguments)
