"""The same integers in the clear: the reference for tests and tuning. Nothing is protected."""

import numpy as np
from scipy import sparse

from sparsefed.crypto import ring
from sparsefed.protocols.base import Protocol, RatingHalf, SocialHalf, receive_values, send_values
from sparsefed.protocols.cost.counts import Call, Counts, Work, operation
from sparsefed.protocols.spec import ProductSpec

PROBE_USERS, PROBE_LINKS = 1000, 20_000


class PlainRating(RatingHalf):
    def _multiply(self, x: np.ndarray) -> np.ndarray:
        send_values(self.channel, "x", ring.reduce(x, self.modulus), self.modulus)
        return np.zeros(x.shape, np.uint64)


class PlainSocial(SocialHalf):
    def _multiply(self) -> np.ndarray:
        x = receive_values(self.channel, "x", self.spec.shape, self.modulus)
        return wrapping_product(self.matrix, x, self.modulus)


def wrapping_product(matrix: sparse.csr_array, values: np.ndarray, modulus: int) -> np.ndarray:
    """L·values modulo a power of two, which wrapping at 2^64 does not disturb."""
    weights = matrix.data.view(np.uint64)
    unsigned = sparse.csr_array((weights, matrix.indices, matrix.indptr), shape=matrix.shape)
    return ring.reduce(unsigned @ values, modulus)


@operation("clear multiply-add", PROBE_LINKS)
def _link(factors: int) -> Call:
    rows, columns = np.random.default_rng(0).integers(PROBE_USERS, size=(2, PROBE_LINKS))
    weights = np.ones(PROBE_LINKS, np.int64)
    matrix = sparse.csr_array((weights, (rows, columns)), shape=(PROBE_USERS, PROBE_USERS))
    values = np.ones((PROBE_USERS, factors), np.uint64)
    return lambda: wrapping_product(matrix, values, 2)


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    sent = ring.packed_size(spec.users * spec.factors, spec.ring_bits)
    links = int(row_lengths.sum()) + spec.users
    return Counts(Work(), Work(sent, 0, {_link(spec.factors): links}), 0)


PROTOCOL = Protocol(
    PlainRating, PlainSocial, count, encrypts=False, shows_links=False, bench_products=100
)
