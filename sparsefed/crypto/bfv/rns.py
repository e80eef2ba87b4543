"""Compiled arithmetic on polynomials that are held as residues modulo several primes."""

from functools import cache
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from sparsefed.crypto import randomness
from sparsefed.crypto.compiled import inlined, intrinsic, kernel

WORD = 1 << 64


@intrinsic
def high_product(_: Any, left: Any, right: Any) -> Any:
    """The upper half of a product of two 64-bit words."""

    def emit(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(operand, wide) for operand in operands))
        return builder.trunc(builder.lshr(product, ir.Constant(wide, 64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@inlined
def times(value: Any, factor: Any, quotient: Any, prime: Any) -> Any:
    """value·factor modulo the prime, by Shoup's method; ``quotient`` is ⌊factor·2^64/prime⌋."""
    rest = value * factor - high_product(value, quotient) * prime
    return min(rest, rest - prime)  # the difference wraps to a huge number if it is negative


@inlined
def plus(left: Any, right: Any, prime: Any) -> Any:
    """left + right modulo the prime, without a branch."""
    return min(left + right, left + right - prime)


@cache
def constants(primes: tuple[int, ...], factors: tuple[int, ...]) -> np.ndarray:
    """The last three arguments of ``times``, for each prime and factor."""
    table = [[(f % p, f % p * WORD // p, p) for f in factors] for p in primes]
    return np.array(table, dtype=np.uint64)


@kernel
def _add(left: np.ndarray, right: np.ndarray, columns: np.ndarray, table: np.ndarray) -> np.ndarray:
    total = np.empty(left.shape, np.uint64)
    for row in range(len(total)):
        prime, out, own, other = table[row, 0, 2], total[row], left[row], right[row]
        for at in range(out.size):
            out[at] = plus(own[at], other[np.uint64(columns[at])], prime)
    return total


def add(
    left: np.ndarray, right: np.ndarray, columns: np.ndarray, primes: tuple[int, ...]
) -> np.ndarray:
    """``left`` plus those columns of ``right``."""
    if left.shape != (len(primes), columns.size) or columns.max() >= right.shape[1]:
        raise ValueError("the polynomials do not match")
    return _add(np.ascontiguousarray(left), right, columns, constants(primes, (1,)))


@kernel
def _add_words(residues: np.ndarray, words: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Add the table's last factor, and each row of words times its own."""
    total = np.empty(residues.shape, np.uint64)
    for row in range(len(total)):
        out, own, (offset, _, prime) = total[row], residues[row], table[row, -1]
        for at in range(out.size):
            out[at] = plus(own[at], offset, prime)
        for place in range(len(words)):
            source, factor, quotient = words[place], table[row, place, 0], table[row, place, 1]
            for at in range(out.size):
                out[at] = plus(out[at], times(source[at], factor, quotient, prime), prime)
    return total


def flooded(residues: np.ndarray, bits: int, primes: tuple[int, ...]) -> np.ndarray:
    """Each column plus a fresh integer that is uniform on [-2^bits, 2^bits)."""
    length, top = divmod(bits, 64)
    words = randomness.words((length + 1) * residues.shape[1]).reshape(length + 1, -1)
    words[-1] >>= np.uint64(63 - top)
    factors = (*(WORD**n for n in range(length + 1)), -(1 << bits))
    return _add_words(residues, words, constants(primes, factors))


@cache
def _crt_fractions(primes: tuple[int, ...]) -> np.ndarray:
    q = prod(primes)
    return np.array([divmod(pow(q // p, -1, p) * WORD**2 // p, WORD) for p in primes], np.uint64)


@kernel
def _to_fractions(residues: np.ndarray, weights: np.ndarray, dropped: int) -> np.ndarray:
    out, shift = np.zeros(residues.shape[1], np.uint64), np.uint64(dropped)
    for row in range(weights.shape[0]):
        high, low = weights[row]
        source = residues[row]
        for at in range(out.size):
            out[at] += source[at] * high + high_product(source[at], low)
    half = np.uint64(1) << shift >> np.uint64(1)
    for at in range(out.size):
        out[at] = (out[at] + half) >> shift
    return out


def to_fractions(residues: np.ndarray, primes: tuple[int, ...], bits: int) -> np.ndarray:
    """Switch down from q to 2^bits: round(2^bits·x/q) for each column's integer x.

    x/q is a sum of one fraction for each prime, and each is short by under 17/16 of 2^-64.
    """
    return _to_fractions(np.ascontiguousarray(residues), _crt_fractions(primes), 64 - bits)
