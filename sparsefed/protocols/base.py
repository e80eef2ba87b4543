"""What every protocol shares: its two halves, and the opening of shares."""

from __future__ import annotations

import os
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.compute.pool import Pool
from sparsefed.crypto import ring
from sparsefed.errors import LimitError, SparsefedError
from sparsefed.protocols.cost.counts import Counts
from sparsefed.protocols.spec import ProductSpec
from sparsefed.spans import chunks
from sparsefed.transport.channel import Channel

if TYPE_CHECKING:  # workers import this module, and SciPy would double their start-up
    from scipy import sparse

VALUES_PER_MESSAGE = 1 << 20


@dataclass
class PartCost:
    """What one named part of a protocol has cost one party so far."""

    seconds: float = 0.0
    bytes: int = 0


class Half:
    """One party's side of a protocol. Shares are uint64 arrays below ``modulus``."""

    modulus: int

    def __init__(self, spec: ProductSpec, channel: Channel, pool: Pool) -> None:
        self.spec = spec
        self.channel = channel
        self.pool = pool
        self.modulus = 1 << spec.ring_bits  # a protocol may choose a larger one
        self.parts: dict[str, PartCost] = defaultdict(PartCost)
        self.products = 0
        self._process = os.getpid()
        self.resources = ExitStack()

    def setup(self) -> None:
        """Exchange what is sent once, however many products follow."""

    def close(self) -> None:
        """Free buffers and drop unused masks. Sends nothing."""
        self.products = self.spec.epochs
        self.resources.close()

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Book the block's time and traffic under ``name``: "UD" or "USᵀ"."""
        channel, cost = self.channel, self.parts[name]
        start, before = time.perf_counter(), channel.message_bytes
        yield
        cost.seconds += time.perf_counter() - start
        cost.bytes += channel.message_bytes - before

    def _count_product(self) -> None:
        if os.getpid() != self._process:  # both copies would use the same masks
            raise SparsefedError("A secure session cannot be used after a fork. Open a new one.")
        if self.products == self.spec.epochs:
            raise LimitError(f"All {self.spec.epochs} products that were agreed on are used up.")
        self.products += 1


class RatingHalf(Half, ABC):
    """The side that holds X."""

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Return this party's share of L·X, for an integer X of users × factors."""
        if x.shape != self.spec.shape or x.dtype.kind not in "iu":
            raise LimitError(f"X must be an integer matrix of shape {self.spec.shape}.")
        if max(int(x.max()), -int(x.min())) > self.spec.max_value:
            raise LimitError("A user's vector is past the public limit; raise limits.max_value.")
        self._count_product()
        return self._multiply(np.ascontiguousarray(x, dtype=np.int64))

    @abstractmethod
    def _multiply(self, x: np.ndarray) -> np.ndarray: ...


class SocialHalf(Half, ABC):
    """The side that holds L, as ``matrix``: int64 CSR, sorted, with no stored zero."""

    def __init__(self, spec: ProductSpec, matrix: sparse.csr_array, channel: Channel, pool: Pool):
        super().__init__(spec, channel, pool)
        self.matrix = _checked_matrix(spec, matrix)

    def multiply(self) -> np.ndarray:
        """Return this party's share of L·X, for the X that the rating party puts in."""
        self._count_product()
        return self._multiply()

    @abstractmethod
    def _multiply(self) -> np.ndarray: ...


def _checked_matrix(spec: ProductSpec, matrix: sparse.csr_array) -> sparse.csr_array:
    from scipy import sparse

    if matrix.shape != (spec.users, spec.users) or matrix.dtype.kind not in "iu":
        raise LimitError(f"L must be an integer matrix with {spec.users} rows and columns.")
    matrix = sparse.csr_array(matrix)
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    # Floats cannot wrap, and they are exact up to far above any limit that ProductSpec accepts.
    sizes = np.abs(matrix.data, dtype=np.float64)
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if sizes.size and np.add.reduceat(sizes, starts).max() > spec.max_row_sum:
        raise LimitError("A user's links are past the public limit; raise limits.max_degree.")
    return matrix.astype(np.int64, copy=False)


@dataclass(frozen=True)
class Protocol:
    """A protocol as the registry hands it out."""

    rating: type[RatingHalf]
    social: type[SocialHalf]
    # Takes the spec and the number of non-zeros off the diagonal in each row of L.
    count: Callable[[ProductSpec, np.ndarray], Counts]
    shows_locations: bool = False


def send_values(channel: Channel, kind: str, values: np.ndarray, modulus: int) -> None:
    """Send residues in as many bits each as the modulus needs."""
    for part in chunks(values.reshape(-1), VALUES_PER_MESSAGE):
        channel.send(kind, ring.pack(part, ring.bits(modulus)))


def receive_values(channel: Channel, kind: str, shape: tuple[int, ...], modulus: int) -> np.ndarray:
    """Receive what ``send_values`` sent, and refuse anything that is not a residue."""
    values = np.empty(shape, np.uint64)
    for part in chunks(values.reshape(-1), VALUES_PER_MESSAGE):
        payload = channel.recv(kind, values_size(part.size, modulus))
        part[:] = ring.unpack_residues(payload, part.size, modulus)
    return values


def values_size(count: int, modulus: int) -> int:
    """The bytes that ``send_values`` takes for ``count`` values."""
    return ring.packed_size(count, ring.bits(modulus))


def send_share(channel: Channel, share: np.ndarray, modulus: int) -> None:
    """Send the social party's share, which reveals L·X to the rating party."""
    send_values(channel, "share", share, modulus)


def open_shares(channel: Channel, share: np.ndarray, modulus: int) -> np.ndarray:
    """Receive the other share and add the rating party's own. That is L·X, in signed integers."""
    other = receive_values(channel, "share", share.shape, modulus)
    return ring.centered(ring.add(share, other, modulus), modulus)
