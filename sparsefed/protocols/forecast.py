"""What a run is expected to cost, from counted operations that are timed on this machine."""

from dataclasses import dataclass

import numpy as np

from sparsefed.compute import memory
from sparsefed.protocols.base import values_size
from sparsefed.protocols.cost.counts import PROBE_SECONDS, Work
from sparsefed.protocols.prepared.plan import ASSUMED_LINKS
from sparsefed.protocols.registry import find
from sparsefed.protocols.spec import ProductSpec

# A run that moves less than the first is over in seconds, and is not announced. Timing the
# operations takes a second or two, which only a run that moves more than the second can spare.
ANNOUNCED_BYTES, TIMED_BYTES = 100 * memory.MB, 2000 * memory.MB
PAILLIER_SLOWDOWN = 200  # about how much longer Paillier works for each byte


@dataclass(frozen=True)
class Forecast:
    """A whole run, with the opening of every epoch's shares."""

    spec: ProductSpec
    setup: Work
    total: Work  # set-up included
    buffer_bytes: float

    @property
    def flooding_distance(self) -> float:
        """A bound on the statistical distance that all the run's flooded replies leave together."""
        return sum(count * each.distance for each, count in self.total.operations.items())

    def seconds(self, cores: int, budget: float = PROBE_SECONDS) -> float:
        return self.total.cpu_seconds(budget) / cores

    def memory_bytes(self, workers: int) -> float:
        """An upper estimate for both parties together."""
        roles = memory.PROCESS_BYTES
        fixed = sum(memory.overhead_bytes(role, *self.spec.shape, workers) for role in roles)
        return fixed + self.buffer_bytes


def forecast(spec: ProductSpec, row_lengths: np.ndarray) -> Forecast | None:
    """The expected cost for rows with so many links, or None if the protocol counts none."""
    if (count := find(spec).count) is None:
        return None
    counts = count(spec, row_lengths)
    opening = Work(to_rating=values_size(spec.users * spec.factors, 1 << spec.ring_bits))
    epochs = (counts.epoch + opening) * spec.epochs
    return Forecast(spec, counts.setup, counts.setup + epochs, counts.buffer_bytes)


def describe(spec: ProductSpec, workers: int) -> str | None:
    """One sentence on the expected cost, or None for a short or an uncounted run.

    The rating party does not know how many links there are, so this assumes a usual number.
    """
    each = min(spec.users - 1, ASSUMED_LINKS)
    expected = forecast(spec, np.full(spec.users, each))
    if expected is None:
        return None
    effort = expected.total.bytes * (PAILLIER_SLOWDOWN if find(spec).uses_paillier else 1)
    if effort < ANNOUNCED_BYTES:
        return None
    cores, time = memory.cores(), ""
    if effort >= TIMED_BYTES:
        time = f"{duration(expected.seconds(cores))} on {cores} core{'s' * (cores > 1)}, "
    count = f"{'up to ' * spec.may_stop_early}{spec.epochs} product{'s' * (spec.epochs > 1)}"
    return (
        f"Estimate for {count} with `{spec.name}`, at {each} links a user: "
        f"{time}{size(expected.total.bytes)} of traffic, and up to "
        f"{size(expected.memory_bytes(workers))} of memory for both parties."
    )


def duration(seconds: float) -> str:
    """Write a time in a fitting unit, such as "90 s"."""
    return _scaled(seconds, [("ms", 1e-3), ("s", 1), ("min", 60), ("h", 3600), ("days", 86400)])


def size(count: float) -> str:
    """Write a number of bytes in a fitting unit, such as "2.25 GB"."""
    return _scaled(count, [("B", 1), ("kB", 1e3), ("MB", 1e6), ("GB", 1e9), ("TB", 1e12)])


def _scaled(amount: float, units: list[tuple[str, float]]) -> str:
    """Three digits, in the largest unit of which there are at least two."""
    name, unit = next((u for u in reversed(units) if amount >= 2 * u[1]), units[0])
    return f"{three_digits(amount / unit)} {name}"


def three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
