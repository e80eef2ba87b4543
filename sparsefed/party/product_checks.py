"""Checks that turn a wrong exact product into an error.

They catch faults, and not a social party that multiplies by other links: that is a right product
of another graph.
"""

import gmpy2
import numpy as np

from sparsefed.crypto import randomness, ring
from sparsefed.errors import SecretCheckError

MAX_CHECK_PRIME = 1 << 24  # so that 2^15 products of two residues add up within 64 bits
_FAILED = (
    "a secure product failed its check and was not used. This is a fault in one party's software "
    "or hardware, and not in the data; try again, and report it if it comes back"
)


class SymmetryCheck:
    """Checks Y = M·X for a symmetric M, at no cost in traffic.

    aᵀ·(M·b) = bᵀ·(M·a), where a and b are random mixtures of the columns of this X and of the
    previous one. For a Laplacian each column of Y also sums to zero. All is exact modulo 2⁶⁴.
    """

    def __init__(self, laplacian: bool) -> None:
        self._laplacian = laplacian
        self._previous: list[np.ndarray] = []

    def verify(self, x: np.ndarray, y: np.ndarray) -> None:
        mix = randomness.words(2 * x.shape[1]).view(np.int64).reshape(-1, 2)
        latest = np.stack([x @ mix, y @ mix])
        inputs, products = np.concatenate([latest, *self._previous], axis=2)
        form = inputs.T @ products
        if (self._laplacian and y.sum(axis=0).any()) or not np.array_equal(form, form.T):
            raise SecretCheckError(_FAILED)
        self._previous = [latest]


class CheckColumn:
    """Checks a product with any matrix by one more column of X, a secret mixture of the others.

    Its product must be the same mixture of the others' products. The mixture is taken modulo the
    largest prime that keeps it within the public bound, about 2²⁰ at the default limits. A wrong
    product passes about once in that many.
    """

    def __init__(self, x: np.ndarray, bound: int) -> None:
        self._prime = int(gmpy2.prev_prime(min(2 * bound + 2, MAX_CHECK_PRIME)))
        self._weights = 1 + randomness.uniform(x.shape[1], self._prime - 1)
        self.widened = np.column_stack([x, ring.centered(self._mixture(x), self._prime)])

    def _mixture(self, columns: np.ndarray) -> np.ndarray:
        return ring.reduce(ring.reduce(columns, self._prime) @ self._weights, self._prime)

    def verify(self, y: np.ndarray) -> np.ndarray:
        """Return the product of the X that was given."""
        if not np.array_equal(self._mixture(y[:, :-1]), ring.reduce(y[:, -1], self._prime)):
            raise SecretCheckError(_FAILED)
        return y[:, :-1]
