"""NumPy arrays in and out of SEAL.

TenSEAL saves and loads only by path, so objects pass through a file that has no name. Each call
makes its own, so no thread or forked process can share one.

SEAL loads nothing but what this module lays out itself, uncompressed and with its own headers: the
other party supplies residues and seeds, never a length, a header or compressed data.
"""

import os
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import zstandard

from sparsefed.crypto.bfv import seal_memory
from sparsefed.crypto.ring import Bytes
from sparsefed.files import scratch_file

# Magic, header size, major and minor version, compression, reserved, size with the header.
_HEADER = struct.Struct("<HBBBBHQ")
_MAGIC, _VERSION, _UNCOMPRESSED = 0xA15E, (4, 3), 0
# parms_id, NTT form, polynomials, degree, primes, scale, correction factor.
_CIPHERTEXT = struct.Struct("<4Q?QQQdQ")
# parms_id, coefficients, scale.
_PLAINTEXT = struct.Struct("<4QQd")
_COUNT = struct.Struct("<Q")
_ARRAY_PREFIX = _HEADER.size + _COUNT.size
_BLAKE2XB = b"\x01"
SEED_BYTES = 64

Parts = list[Bytes]


def framed(parts: Sequence[Bytes]) -> Parts:
    """Put SEAL's header in front of an object's members."""
    size = _HEADER.size + sum(len(part) for part in parts)
    return [_HEADER.pack(_MAGIC, _HEADER.size, *_VERSION, _UNCOMPRESSED, 0, size), *parts]


def load(target: Any, context: Any, parts: Sequence[Bytes]) -> Any:
    """Fill a SEAL object from ``framed`` parts. SEAL checks every residue against its prime."""
    file, path = scratch_file("seal")
    with file:
        os.writev(file.fileno(), parts)
        target.load(context, path)
    return target


def members(source: Any) -> bytes:
    """The uncompressed members of one of this party's own SEAL objects."""
    file, path = scratch_file("seal")
    with file:
        source.save(path)
        saved = file.read()[_HEADER.size :]
    return zstandard.ZstdDecompressor().decompressobj(write_size=1 << 19).decompress(saved)


def _array(values: np.ndarray) -> Parts:
    flat = np.ascontiguousarray(values, dtype=np.uint64).reshape(-1)
    return framed([_COUNT.pack(flat.size), flat.view(np.uint8).data])


def plaintext_parts(coefficients: np.ndarray) -> Parts:
    """The bytes from which SEAL loads a plaintext with these coefficients."""
    return framed([_PLAINTEXT.pack(0, 0, 0, 0, coefficients.size, 1.0), *_array(coefficients)])


def _words(source: Any, skip: int, head: struct.Struct) -> np.ndarray:
    """The array of a ciphertext or plaintext, by the fastest way that works."""

    def saved() -> np.ndarray:
        return np.frombuffer(members(source), np.uint64, offset=head.size + _ARRAY_PREFIX)

    words = seal_memory.array(source, skip, lambda found: np.array_equal(found, saved()))
    return saved() if words is None else words


def plaintext_array(plaintext: Any, size: int) -> np.ndarray:
    """A plaintext's coefficients, with the trailing zeros that SEAL leaves out."""
    stored = _words(plaintext, seal_memory.PLAINTEXT_WORDS, _PLAINTEXT)
    return stored if stored.size == size else np.pad(stored, (0, size - stored.size))


def ciphertext_parts(residues: np.ndarray, parms_id: Sequence[int], ntt: bool = False) -> Parts:
    """Lay out residues of shape (polynomials, primes, degree)."""
    polynomials, primes, degree = residues.shape
    head = _CIPHERTEXT.pack(*parms_id, ntt, polynomials, degree, primes, 1.0, 1)
    return framed([head, *_array(residues)])


def ciphertext_array(ciphertext: Any) -> np.ndarray:
    """A ciphertext's residues, read-only, of shape (polynomials, primes, degree)."""
    residues = _words(ciphertext, seal_memory.CIPHERTEXT_WORDS, _CIPHERTEXT)
    return residues.reshape(ciphertext.size(), ciphertext.coeff_modulus_size(), -1)


def seeded_parts(
    first: np.ndarray, seed: Bytes, parms_id: Sequence[int], ntt: bool = False
) -> Parts:
    """Lay out a ciphertext whose second polynomial SEAL will draw from ``seed``."""
    primes, degree = first.shape
    head = _CIPHERTEXT.pack(*parms_id, ntt, 2, degree, primes, 1.0, 1)
    return framed([head, *_array(first), *framed([_BLAKE2XB, seed])])


def split_seeded(saved: Bytes) -> tuple[np.ndarray, bytes]:
    """The first polynomial and the seed, from the members of a seeded ciphertext or key."""
    degree, primes = _CIPHERTEXT.unpack_from(saved)[6:8]
    first = np.frombuffer(saved, np.uint64, primes * degree, _CIPHERTEXT.size + _ARRAY_PREFIX)
    return first.reshape(primes, degree), bytes(saved[-SEED_BYTES:])


def seeded_array(source: Any, primes: int, degree: int) -> tuple[np.ndarray, bytes]:
    """The first polynomial and the seed of a ciphertext that SEAL made in seeded form."""

    def split(words: np.ndarray) -> tuple[np.ndarray, bytes]:
        # In memory the second polynomial holds a marker word, then the generator as it is saved.
        start = 8 * (primes * degree + 1) + _HEADER.size + len(_BLAKE2XB)
        seed = words.view(np.uint8)[start : start + SEED_BYTES].tobytes()
        return words[: primes * degree].reshape(primes, degree), seed

    def matches(found: np.ndarray) -> bool:
        (first, seed), (saved_first, saved_seed) = split(found), split_seeded(members(source))
        return seed == saved_seed and np.array_equal(first, saved_first)

    words = seal_memory.array(source, seal_memory.CIPHERTEXT_WORDS, matches)
    return split_seeded(members(source)) if words is None else split(words)
