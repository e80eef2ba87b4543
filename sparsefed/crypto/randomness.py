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

    def words(self, lane: int, start: int, count: int) -> np.ndarray:
        """Words ``start`` to ``start + count`` of one of 2^64 independent lanes."""
        block, skip = divmod(start, 2)
        counter = lane.to_bytes(8, "big") + block.to_bytes(8, "big")
        cipher = Cipher(algorithms.AES(self._key), modes.CTR(counter)).encryptor()
        size = 8 * (skip + count)
        out = np.empty(size + _BLOCK_BYTES, np.uint8)
        cipher.update_into(bytes(size), out.data)
        return out[8 * skip : size].view(np.uint64)


def words(count: int) -> np.ndarray:
    """Fresh uniform 64-bit words."""
    return Stream().words(0, 0, count)


def uniform(shape: int | tuple[int, ...], modulus: int) -> np.ndarray:
    """Fresh residues, exactly uniform: a draw past the modulus is made again."""
    count = shape if isinstance(shape, int) else math.prod(shape)
    above = 1 << ring.bits(modulus)
    values = ring.reduce(words(count), above)
    while (again := np.flatnonzero(values >= modulus)).size:
        values[again] = ring.reduce(words(again.size), above)
    return values.reshape(shape)
