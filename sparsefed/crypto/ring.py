"""Residues modulo the plaintext modulus, and their compact form on the wire.

Residues are uint64 arrays, and a modulus is below 2^62, so that a sum cannot overflow.
"""

import numpy as np

from sparsefed.errors import PeerError

Bytes = bytes | bytearray | memoryview
_BITS = np.array([[1 << bit] for bit in range(8)], np.uint8)


def bits(modulus: int) -> int:
    """The bits that one residue takes."""
    return max(1, (modulus - 1).bit_length())


def reduce(values: np.ndarray, modulus: int) -> np.ndarray:
    """The residues of int64 or uint64 values."""
    if modulus & (modulus - 1) == 0:
        return values.view(np.uint64) & np.uint64(modulus - 1)
    divisor = values.dtype.type(modulus)
    return (values - values // divisor * divisor).view(np.uint64)  # NumPy's % is much slower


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
    """The bytes that ``pack`` takes for ``count`` values."""
    return (count * width + 7) // 8


def _fields(words: np.ndarray, width: int) -> list[np.ndarray]:
    """Views of the words' whole low bytes, in fields of 8, 4, 2 and 1 bytes."""
    whole = width // 8
    sizes = [size for size in (8, 4, 2, 1) if whole & size]
    return [words.view(f"<u{size}")[(whole & -2 * size) // size :: 8 // size] for size in sizes]


def pack(values: np.ndarray, width: int) -> bytes:
    """Write values below 2^width in ``width`` bits each.

    They go field by field, and then bit by bit, so that NumPy needs only a few plain copies.
    """
    words = np.ascontiguousarray(values, dtype="<u8").reshape(-1)
    parts = [field.copy().data for field in _fields(words, width)]
    if planes := width % 8:
        top = words.view(np.uint8)[width // 8 :: 8].copy()
        parts.append(np.packbits(top & _BITS[:planes], bitorder="little").data)
    return b"".join(parts)


def unpack(payload: Bytes, count: int, width: int) -> np.ndarray:
    """Undo ``pack`` on bytes from the other party."""
    size = packed_size(count, width)
    if len(payload) != size:
        raise PeerError(f"The other party sent {len(payload)} bytes where {size} were due.")
    words, rest = np.zeros(count, "<u8"), np.frombuffer(payload, np.uint8)
    for field in _fields(words, width):
        field[:], rest = rest[: field.nbytes].view(field.dtype), rest[field.nbytes :]
    if planes := width % 8:
        bits = np.unpackbits(rest, count=planes * count, bitorder="little").reshape(planes, count)
        words.view(np.uint8)[width // 8 :: 8] = np.bitwise_or.reduce(bits * _BITS[:planes])
    return words


def unpack_residues(payload: Bytes, count: int, modulus: int) -> np.ndarray:
    """``unpack``, and refuse any value that is not below the modulus."""
    values = unpack(payload, count, bits(modulus))
    if count and int(values.max()) >= modulus:
        raise PeerError("The other party sent a value that is out of range.")
    return values
