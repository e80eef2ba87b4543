"""Pools run one party's tasks: plain functions of their arguments, in any order, maybe twice.

A task that draws secret randomness returns everything that depends on it in one result. The
party reads each result once, so a task that was redone cannot put a mask on the wire in two forms.
"""

import itertools
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from sparsefed.compute import memory
from sparsefed.compute.store import Store

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

TASKS_PER_WORKER = 3  # one running, and enough waiting that a slow neighbour idles nobody


class Pending(Protocol[T_co]):
    """A task that has been submitted. ``result`` waits for it."""

    def result(self) -> T_co: ...


@dataclass(frozen=True)
class OnParts(Generic[T]):
    """A task's argument that, when called, gives ``function(part, *arguments)`` for each part.

    The parts are those of a divided store. A cluster computes each result where its part lies.
    """

    function: Callable[..., T]
    parts: list[Any]
    arguments: tuple[Any, ...]

    def __call__(self) -> list[T]:
        return [self.function(part, *self.arguments) for part in self.parts]


class Pool(AbstractContextManager["Pool"]):
    """Runs tasks on some workers, and makes stores that they can read."""

    workers = 1
    holds_stores = False  # whether workers hold their own copies, so that ours can be on disk
    store_parts = 1  # into how many parts it would like to divide a store
    identity: str | None = None  # a digest that is equal for two pools on one Dask scheduler

    @abstractmethod
    def submit(self, function: Callable[..., T], *arguments: Any) -> Pending[T]: ...

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Yield ``function(*task)`` in order, taking a bounded number of tasks ahead.

        A lone task runs in this process, so that small problems start no worker.
        """
        tasks = iter(tasks)
        first = list(itertools.islice(tasks, 2))
        pipeline = Pipeline(self.sized_for(len(first)), function)
        for task in itertools.chain(first, tasks):
            yield from pipeline.push(*task)
        yield from pipeline.drain()

    def warm(self, modules: Iterable[str]) -> None:
        """Start local workers now and have them import these modules. Returns at once."""

    def room_bytes(self) -> int:
        """How large a divided store the workers can hold outside this party's own memory."""
        return 0

    def sized_for(self, tasks: int) -> "Pool":
        """The pool for so many tasks: this one, or for a lone task one that starts no worker."""
        return self if tasks > 1 else InlinePool()

    def store(self, shape: tuple[int, ...], dtype: Any = np.uint64, on_disk: bool = False) -> Store:
        """An array to write once and hand to many tasks. Close it when they are done."""
        return Store(shape, dtype, on_disk)

    def close(self) -> None:
        """Stop the workers."""

    def __exit__(self, *_: object) -> None:
        self.close()


class InlinePool(Pool):
    """Runs every task in the calling thread."""

    def submit(self, function: Callable[..., T], *arguments: Any) -> Pending[T]:
        result = function(*arguments)
        return SimpleNamespace(result=lambda: result)


class Pipeline(Generic[T]):
    """``Pool.map`` for a caller that decides itself when the next task arrives."""

    def __init__(self, pool: Pool, function: Callable[..., T]) -> None:
        self._pool = pool
        self._function = function
        self._pending: deque[Pending[T]] = deque()
        self._window = 0 if isinstance(pool, InlinePool) else pool.workers * TASKS_PER_WORKER

    def push(self, *arguments: Any) -> list[T]:
        """Add a task. Return the oldest result if too many are under way, else none."""
        self._pending.append(self._pool.submit(self._function, *arguments))
        return [self._oldest()] if len(self._pending) > self._window else []

    def drain(self) -> Iterator[T]:
        while self._pending:
            yield self._oldest()

    def _oldest(self) -> T:
        result = self._pending.popleft().result()
        memory.sample()
        return result
