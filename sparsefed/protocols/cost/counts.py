"""How a protocol states its cost: bytes, and counted operations that can each be timed."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

PROBE_SECONDS = 0.02  # long enough to average a short operation, short enough to go unnoticed

Call = Callable[[], object]


@dataclass(frozen=True)
class Operation:
    """One unit of work. ``probe(*arguments)`` sets it up and returns a call that does it."""

    name: str
    probe: Callable[..., Call]
    arguments: tuple[Any, ...] = ()
    repeats: int = 1  # how many operations one such call does
    distance: float = 0  # for a flooded reply, a bound on the statistical distance that it leaves


def operation(name: str, repeats: int = 1) -> Callable[..., Callable[..., Operation]]:
    """Turn a probe into a function that takes the probe's arguments and gives its Operation."""
    return lambda probe: lambda *arguments: Operation(name, probe, arguments, repeats)


@cache
def seconds_each(operation: Operation, budget: float = PROBE_SECONDS) -> float:
    """Time an operation on this machine, in CPU seconds."""
    call = operation.probe(*operation.arguments)
    call()  # the first call fills caches and loads compiled code
    start, calls = time.thread_time(), 0
    while calls == 0 or time.thread_time() - start < budget:
        call()
        calls += 1
    return (time.thread_time() - start) / calls / operation.repeats


@dataclass(frozen=True)
class Work:
    """Payload bytes each way, and both parties' operations together."""

    to_social: float = 0
    to_rating: float = 0
    operations: dict[Operation, float] = field(default_factory=dict)

    @property
    def bytes(self) -> float:
        return self.to_social + self.to_rating

    def __add__(self, other: "Work") -> "Work":
        operations = dict(self.operations)
        for operation, count in other.operations.items():
            operations[operation] = operations.get(operation, 0) + count
        return Work(self.to_social + other.to_social, self.to_rating + other.to_rating, operations)

    def __mul__(self, times: float) -> "Work":
        operations = {operation: count * times for operation, count in self.operations.items()}
        return Work(self.to_social * times, self.to_rating * times, operations)

    def cpu_seconds(self, budget: float = PROBE_SECONDS) -> float:
        counted = self.operations.items()
        return sum(count * seconds_each(each, budget) for each, count in counted if count)


@dataclass(frozen=True)
class Counts:
    """A whole run's cost without the opening of shares, which is the same for all protocols."""

    setup: Work  # what ``setup`` does
    epoch: Work  # what one ``multiply`` does, averaged over the agreed epochs
    buffer_bytes: float  # the largest buffers of both parties together
