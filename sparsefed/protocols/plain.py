"""The same integers in the clear: the reference for tests and tuning. Nothing is protected."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from scipy import sparse

from sparsefed.compute import memory
from sparsefed.crypto import ring
from sparsefed.protocols.base import Protocol, RatingHalf, SocialHalf, receive_values, send_values
from sparsefed.protocols.cost.counts import Call, Counts, Work, operation
from sparsefed.protocols.spec import ProductSpec

PROBE_USERS, PROBE_LINKS = 1000, 20_000


class PlainRating(RatingHalf):
    """Sends X as it is. Its share is zero."""

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        send_values(self.channel, "x", ring.reduce(x, self.modulus), self.modulus)
        return np.zeros(x.shape, np.uint64)


class PlainSocial(SocialHalf):
    """Its share is the whole product."""

    def setup(self) -> None:
        self._product = ThreadedProduct(self)

    def _multiply(self) -> np.ndarray:
        return self._product.times(receive_values(self.channel, "x", self.spec.shape, self.modulus))


class ThreadedProduct:
    """Multiplies a half's L in the clear, on all its cores, since the rating party is waiting."""

    def __init__(self, half: SocialHalf) -> None:
        matrix, self._modulus = half.matrix, half.modulus
        cores = min(half.pool.workers, memory.cores())
        # Each thread gets a run of rows, with about as many links as the others.
        inner_ends = np.searchsorted(matrix.indptr, np.arange(1, cores) * matrix.nnz // cores)
        ends = [0, *inner_ends.tolist(), matrix.shape[0]]
        self._blocks = [_rows(matrix, start, stop) for start, stop in pairwise(ends)]
        self._threads = half.resources.enter_context(ThreadPoolExecutor(cores))

    def times(self, values: np.ndarray) -> np.ndarray:
        """L·values modulo a power of two, which wrapping at 2^64 does not disturb."""
        products = self._threads.map(
            lambda block: ring.reduce(block @ values, self._modulus), self._blocks
        )
        return np.concatenate(list(products))


def _rows(matrix: sparse.csr_array, start: int, stop: int) -> sparse.csr_array:
    """Some rows of L as unsigned numbers, in its own memory. SciPy's slices would copy them."""
    offsets = matrix.indptr[start : stop + 1]
    entries = slice(offsets[0], offsets[-1])
    rows = sparse.csr_array((stop - start, matrix.shape[1]), dtype=np.uint64)
    rows.data, rows.indices = matrix.data[entries].view(np.uint64), matrix.indices[entries]
    rows.indptr = offsets - offsets[0]
    return rows


@operation("clear multiply-add", PROBE_LINKS)
def _link(factors: int) -> Call:
    rows, columns = np.random.default_rng(0).integers(PROBE_USERS, size=(2, PROBE_LINKS))
    weights = np.ones(PROBE_LINKS, np.uint64)
    matrix = sparse.csr_array((weights, (rows, columns)), shape=(PROBE_USERS, PROBE_USERS))
    values = np.ones((PROBE_USERS, factors), np.uint64)
    return lambda: matrix @ values


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    """The cost of `plain`, for rows with so many links."""
    sent = ring.packed_size(spec.users * spec.factors, spec.ring_bits)
    links = int(row_lengths.sum()) + spec.users
    return Counts(Work(), Work(sent, 0, {_link(spec.factors): links}), 0)


PROTOCOL = Protocol(
    PlainRating, PlainSocial, count, encrypts=False, shows_links=False, bench_products=100
)
