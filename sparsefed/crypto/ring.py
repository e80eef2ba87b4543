"""Residues modulo the plaintext modulus, and their compact form on the wire.

Residues are uint64 arrays, and a modulus is below 2^62, so that a sum cannot overflow.
"""

import numpy as np

from sparsefed.crypto.compiled import kernel
from sparsefed.errors import PeerError

Bytes = bytes | bytearray | memoryview


def bits(modulus: int) -> int:
    """The bits that one residue takes."""
    return max(1, (modulus - 1).bit_length())


def reduce(values: np.ndarray, modulus: int) -> np.ndarray:
    """The residues of int64 or uint64 values."""
    if modulus & (modulus - 1) == 0:
        return values.view(np.uint64) & np.uint64(modulus - 1)
    return (values % values.dtype.type(modulus)).view(np.uint64)


def add(left: np.ndarray, right: np.ndarray, modulus: int) -> np.ndarray:
    return reduce(left + right, modulus)


def subtract(left: np.ndarray, right: np.ndarray, modulus: int) -> np.ndarray:
    return reduce(left.view(np.int64) - right.view(np.int64), modulus)


def negate(values: np.ndarray, modulus: int) -> np.ndarray:
    return reduce(-values.view(np.int64), modulus)


def centered(values: np.ndarray, modulus: int) -> np.ndarray:
    """The int64 values nearest to zero that have these residues."""
    half = modulus // 2
    return reduce(values + np.uint64(half), modulus).view(np.int64) - half


def packed_size(count: int, width: int) -> int:
    return (count * width + 7) // 8


def pack(values: np.ndarray, width: int) -> bytes:
    """Write values below 2^width one after the other, least significant bit first."""
    flat = np.ascontiguousarray(values, dtype=np.uint64).reshape(-1)
    words = np.empty(flat.size * width // 64 + 1, np.uint64)
    _pack(flat, np.uint64(width), words)
    return words.view(np.uint8)[: packed_size(flat.size, width)].tobytes()


def unpack(payload: Bytes, count: int, width: int) -> np.ndarray:
    """Undo ``pack`` on bytes from the other party."""
    size = packed_size(count, width)
    if len(payload) != size:
        raise PeerError(f"The other party sent {len(payload)} bytes where {size} were due.")
    words = np.zeros(size // 8 + 2, np.uint64)
    words.view(np.uint8)[:size] = np.frombuffer(payload, np.uint8)
    values = np.empty(count, np.uint64)
    _unpack(words, np.uint64(width), values)
    return values


def unpack_residues(payload: Bytes, count: int, modulus: int) -> np.ndarray:
    values = unpack(payload, count, bits(modulus))
    if count and int(values.max()) >= modulus:
        raise PeerError("The other party sent a value that is out of range.")
    return values


@kernel
def _pack(values: np.ndarray, width: np.uint64, words: np.ndarray) -> None:
    one, full = np.uint64(1), np.uint64(64)
    word, used, position = np.uint64(0), np.uint64(0), 0
    for value in values:
        word |= value << used
        if used + width >= full:
            words[position] = word
            position += 1
            word = (value >> one) >> (full - one - used)  # two steps: a shift by 64 is undefined
            used = used + width - full
        else:
            used += width
    words[position] = word


@kernel
def _unpack(words: np.ndarray, width: np.uint64, values: np.ndarray) -> None:
    one, last = np.uint64(1), np.uint64(63)
    mask = ~np.uint64(0) >> (np.uint64(64) - width)
    for index in range(values.size):
        bit = np.uint64(index) * width
        position, offset = bit >> np.uint64(6), bit & last
        high = (words[position + one] << one) << (last - offset)
        values[index] = ((words[position] >> offset) | high) & mask
