"""Secret randomness: AES-256 in counter mode, keyed by the operating system. No seed goes in."""

import math
import os

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from sparsefed.crypto import ring

# A statistical mask or flooding noise is this many bits larger than what it hides.
STATISTICAL_BITS = 40
_KEY_BYTES, _BLOCK_BYTES = 32, 16


class Stream:
    """Random words that can be read again from anywhere, so that large masks need no storage."""

    def __init__(self) -> None:
        self._key = os.urandom(_KEY_BYTES)

    def words(self, lanes: range, start: int, count: int) -> np.ndarray:
        """Words ``start`` to ``start + count`` of some of 2^64 independent lanes, a row each."""
        first, skip = divmod(start, 2)
        # Counter mode with the counters spelt out, so that one call serves many lanes.
        counters = np.empty((len(lanes), (skip + count + 1) // 2, 2), "<u8")
        counters[..., 0] = np.array(lanes)[:, None]
        counters[..., 1] = np.arange(first, first + counters.shape[1])
        out = np.empty(counters.nbytes + _BLOCK_BYTES, np.uint8)
        cipher = Cipher(algorithms.AES(self._key), modes.ECB()).encryptor()
        cipher.update_into(counters.reshape(-1).view(np.uint8).data, out.data)
        words = out[:-_BLOCK_BYTES].view(np.uint64).reshape(len(lanes), 2 * counters.shape[1])
        return words[:, skip : skip + count]


def words(count: int) -> np.ndarray:
    """Fresh uniform 64-bit words."""
    return Stream().words(range(1), 0, count)[0]


def uniform(shape: int | tuple[int, ...], modulus: int) -> np.ndarray:
    """Fresh residues, exactly uniform: a draw past the modulus is made again."""
    count = shape if isinstance(shape, int) else math.prod(shape)
    above = 1 << ring.bits(modulus)
    values = ring.reduce(words(count), above)
    while (again := np.flatnonzero(values >= modulus)).size:
        values[again] = ring.reduce(words(again.size), above)
    return values.reshape(shape)
