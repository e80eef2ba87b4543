"""What every protocol shares: its two halves, its declaration, and the opening of shares."""

from __future__ import annotations

import os
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import KW_ONLY, dataclass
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
# For the ``keys`` of a protocol that uses Paillier.
PAILLIER_KEYS = ("paillier_bits", "paillier_subgroup", "insecure_test_paillier_bits")


@dataclass
class PartCost:
    """What one named part of a protocol has cost one party so far."""

    seconds: float = 0.0
    bytes: int = 0


class Half:
    """One party's side of a protocol. It talks to the other only through ``channel``.

    Attributes:
        spec: The public sizes and limits. Every message's size should follow from them.
        channel: Has ``send(kind, payload)``, and ``recv(kind, size)``, which raises ``PeerError``
            for any other kind or size. A kind is a short word of your choice.
        modulus: The shares add up to L·X modulo this. It is the smallest power of two that holds
            every result. In ``setup``, both halves may put a larger number below 2⁶² in its place.
    """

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

    def _checked_share(self, share: np.ndarray) -> np.ndarray:
        """Refuse a share of the wrong form, which would otherwise open to a wrong product."""
        is_array = isinstance(share, np.ndarray) and share.dtype == np.uint64
        if not is_array or share.shape != self.spec.shape or int(share.max()) >= self.modulus:
            raise SparsefedError(
                f"The protocol `{self.spec.name}` is faulty: a share must be a uint64 array of "
                f"shape {self.spec.shape}, with values below its modulus."
            )
        return share

    def _count_product(self) -> None:
        if os.getpid() != self._process:  # both copies would use the same masks
            raise SparsefedError("A secure session cannot be used after a fork. Open a new one.")
        if self.products == self.spec.epochs:
            raise LimitError(f"All {self.spec.epochs} products that were agreed on are used up.")
        self.products += 1


class RatingHalf(Half, ABC):
    """The side that holds X. A subclass writes ``_multiply``, and maybe ``setup``."""

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Return this party's share of L·X, for an integer X of users × factors."""
        if x.shape != self.spec.shape or x.dtype.kind not in "iu":
            raise LimitError(f"X must be an integer matrix of shape {self.spec.shape}.")
        if max(int(x.max()), -int(x.min())) > self.spec.max_value:
            raise LimitError("A user's vector is past the public limit; raise limits.max_value.")
        self._count_product()
        return self._checked_share(self._multiply(np.ascontiguousarray(x, dtype=np.int64)))

    @abstractmethod
    def _multiply(self, x: np.ndarray) -> np.ndarray:
        """Make one product of an int64 X within the limits. Return a uint64 share of its shape."""


class SocialHalf(Half, ABC):
    """The side that holds L. A subclass writes ``_multiply``, and maybe ``setup``.

    Attributes:
        matrix: L, as a SciPy CSR array of int64, sorted and with no stored zero.
    """

    def __init__(self, spec: ProductSpec, matrix: sparse.csr_array, channel: Channel, pool: Pool):
        super().__init__(spec, channel, pool)
        self.matrix = _checked_matrix(spec, matrix)

    def multiply(self) -> np.ndarray:
        """Return this party's share of L·X, for the X that the rating party puts in."""
        self._count_product()
        return self._checked_share(self._multiply())

    @abstractmethod
    def _multiply(self) -> np.ndarray:
        """Make one product. Return a uint64 share of ``spec.shape``, below ``modulus``."""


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
    """Declares a protocol: its two halves, and the facts that the rest of sparsefed asks for.

    Args:
        rating: The ``RatingHalf`` subclass, or a function with its constructor's arguments.
        social: The same for the ``SocialHalf``.
        encrypts: Whether it hides X from the social party.
        shows_links: Whether its messages tell the rating party who is linked to whom.
        is_baseline: Whether it exists only to be measured against.
        keys: The keys under `protocol`, beside `name`, that it heeds.
        bench_products: How many products `bench` makes by default, to spread the set-up over.

    ``count`` and ``worker_modules`` serve sparsefed's own protocols, and are not public.
    """

    rating: Callable[[ProductSpec, Channel, Pool], RatingHalf]
    social: Callable[[ProductSpec, sparse.csr_array, Channel, Pool], SocialHalf]
    count: Callable[[ProductSpec, np.ndarray], Counts] | None = None
    """Its cost, from the spec and each row's number of links. Without it there is no forecast."""
    _: KW_ONLY
    encrypts: bool
    shows_links: bool
    is_baseline: bool = False
    keys: tuple[str, ...] = ()
    bench_products: int = 1
    worker_modules: tuple[str, ...] = ()
    """What the social party's workers import while the users are still being matched."""

    def __post_init__(self) -> None:
        if not (callable(self.rating) and callable(self.social)):
            raise TypeError("a Protocol's first two arguments must be the classes of its halves")
        # A text such as "no" would count as true, and the social party relies on these two.
        if not (isinstance(self.encrypts, bool) and isinstance(self.shows_links, bool)):
            raise TypeError("a Protocol's encrypts and shows_links must be True or False")
        if isinstance(self.keys, str):
            raise TypeError("a Protocol's keys must be a tuple of names, such as ('layout',)")

    @property
    def uses_paillier(self) -> bool:
        return "paillier_bits" in self.keys

    def buffer_bytes(self, spec: ProductSpec) -> float:
        """Both parties' largest buffers together, or 0 if the protocol does not count them.

        They are counted for a stand-in graph, so that a refusal does not depend on the links.
        """
        if self.count is None:
            return 0
        return self.count(spec, np.ones(spec.users, np.int64)).buffer_bytes


def send_values(channel: Channel, kind: str, values: np.ndarray, modulus: int) -> None:
    """Send integers from 0 to ``modulus`` - 1, in as many bits each as the modulus needs."""
    for part in chunks(values.reshape(-1), VALUES_PER_MESSAGE):
        channel.send(kind, ring.pack(part, ring.bits(modulus)))


def receive_values(channel: Channel, kind: str, shape: tuple[int, ...], modulus: int) -> np.ndarray:
    """Receive what ``send_values`` sent, as uint64. Anything else raises ``PeerError``."""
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


def receive_share(channel: Channel, shape: tuple[int, ...], modulus: int) -> np.ndarray:
    """Receive what ``send_share`` sent."""
    return receive_values(channel, "share", shape, modulus)


def add_shares(own: np.ndarray, other: np.ndarray, modulus: int) -> np.ndarray:
    """The sum of two shares, which is L·X, in signed integers."""
    return ring.centered(ring.add(own, other, modulus), modulus)


def open_shares(channel: Channel, share: np.ndarray, modulus: int) -> np.ndarray:
    """Receive the social party's share and add the rating party's own."""
    return add_shares(share, receive_share(channel, share.shape, modulus), modulus)
