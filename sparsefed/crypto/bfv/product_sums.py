"""Sums of ciphertext-plaintext products.

Both are in NTT form, where a product is point by point. The sum is kept in 128 bits and
reduced once. That is several times faster than a SEAL call for each summand, works straight on a
shared store, and takes a zero plaintext, which SEAL refuses.
"""

import numpy as np

from sparsefed.crypto.bfv import rns, seal_io
from sparsefed.crypto.bfv.params import MAX_PRIME_BITS, Params
from sparsefed.crypto.bfv.scheme import scheme_for
from sparsefed.crypto.compiled import kernel
from sparsefed.crypto.ring import Bytes
from sparsefed.spans import chunks

MAX_UNREDUCED_SUMMANDS = (1 << 128 - 2 * MAX_PRIME_BITS) - 1


def expand_to_ntt(params: Params, payload: Bytes) -> np.ndarray:
    """The residues, in NTT form, of a fresh ciphertext."""
    scheme = scheme_for(params)
    ciphertext = scheme.expand(payload)
    scheme.evaluator.transform_to_ntt_inplace(ciphertext)
    return seal_io.ciphertext_array(ciphertext)


def expand_all_to_ntt(params: Params, payload: Bytes) -> np.ndarray:
    """``expand_to_ntt`` for each of several joined ciphertexts."""
    return np.stack([expand_to_ntt(params, each) for each in chunks(payload, params.seeded_size())])


@kernel
def _multiply_add(sums: np.ndarray, ciphertext: np.ndarray, plaintext: np.ndarray) -> None:
    for row in range(plaintext.shape[0]):
        factors = plaintext[row]
        for part in range(2):
            low, high, values = sums[part, row, 0], sums[part, row, 1], ciphertext[part, row]
            for at in range(factors.size):
                product = values[at] * factors[at]
                total = low[at] + product
                high[at] += rns.high_product(values[at], factors[at]) + np.uint64(total < product)
                low[at] = total


@kernel
def _reduce(sums: np.ndarray, table: np.ndarray) -> None:
    for row in range(table.shape[0]):
        one, one_quotient, prime = table[row, 0]
        word, word_quotient, _ = table[row, 1]
        for part in range(2):
            low, high = sums[part, row, 0], sums[part, row, 1]
            for at in range(low.size):
                upper = rns.times(high[at], word, word_quotient, prime)
                low[at] = rns.plus(rns.times(low[at], one, one_quotient, prime), upper, prime)
                high[at] = 0


class ProductSum:
    """A running sum of ciphertexts, each times a plaintext."""

    def __init__(self, params: Params) -> None:
        self._params = params
        self._sums = np.zeros((2, len(params.primes), 2, params.degree), np.uint64)
        self._summands = 0

    def add(self, ciphertext: np.ndarray, plaintext: np.ndarray) -> None:
        """Add the product of a ciphertext and a plaintext in NTT form."""
        _multiply_add(self._sums, ciphertext, plaintext)
        self._summands += 1
        if self._summands % MAX_UNREDUCED_SUMMANDS == 0:
            self._residues()

    def _residues(self) -> np.ndarray:
        _reduce(self._sums, rns.constants(self._params.primes, (1, rns.WORD)))
        return self._sums[:, :, 0]

    def finish(self) -> np.ndarray:
        """The sum's residues, out of NTT form."""
        residues, scheme = self._residues(), scheme_for(self._params)
        if not residues[1].any():  # SEAL refuses to work on a ciphertext that hides nothing
            return np.zeros(self._params.ciphertext_shape, np.uint64)
        ciphertext = scheme.ciphertext(residues, ntt=True)
        scheme.evaluator.transform_from_ntt_inplace(ciphertext)
        return seal_io.ciphertext_array(ciphertext)
