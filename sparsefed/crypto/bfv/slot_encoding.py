"""Slots to coefficients and on to NTT form, with the same results as SEAL, which tests compare.

`ins` does this for a thousand plaintexts an epoch, and no key or randomness is involved. TenSEAL
takes slots only as a Python list, and SEAL's NTT is scalar. Here residues of up to 46 bits are
held in doubles, which the processor multiplies several at a time, and exactly.

Slots are a polynomial's values at the roots of x^N + 1, so encoding is an inverse NTT modulo t.
"""

from typing import Any

import numpy as np
from numba import types

from sparsefed.crypto.compiled import inlined, intrinsic, kernel

MAX_MODULUS_BITS = 46  # each level of an NTT adds under one modulus, and sums must stay below 2^50
RUN = 256  # the fewest butterflies in one vectorised loop


class SlotEncoder:
    """Turns slots into a plaintext's coefficients, and back."""

    def __init__(self, points: np.ndarray, modulus: int) -> None:
        """``points`` are the slots of the polynomial x: the root at which each slot is taken."""
        degree, root = points.size, int(points[0])
        self._modulus, self._order = float(modulus), _bit_reversal(degree)
        odd_powers = _powers(root, root * root, degree, modulus)
        self._places = np.empty(degree, np.uint32)
        self._places[np.argsort(points)] = np.argsort(odd_powers)
        # Coefficient j is root^-j/N times entry j of the cyclic transform with root^-2.
        factors = _powers(1, pow(root, -2, modulus), degree // 2, modulus)[self._order[::2]]
        self._twiddles = _by_level([factors[: 1 << level] for level in _levels(degree)])
        self._twist = _powers(pow(degree, -1, modulus), pow(root, -1, modulus), degree, modulus)
        self._ntt = Ntt([root], (modulus,), degree)
        # Entry k of a transform is the value at the odd power whose number is k, bit-reversed.
        self._entry_of_slot = self._order[self._places]

    def decode(self, coefficients: np.ndarray) -> np.ndarray:
        """The slots of the plaintext whose coefficients are these residues."""
        return self._ntt.transform(coefficients.astype(float))[0].take(self._entry_of_slot)

    def encode(self, residues: np.ndarray) -> np.ndarray:
        """The coefficients nearest to zero for these slots. Slots that are not given are zero."""
        if residues.size > self._places.size:
            raise ValueError("more values than slots")
        values = _butterflies(_placed(residues, self._places), self._twiddles, self._modulus)
        return _twisted(values, self._order, self._twist, self._modulus)


class Ntt:
    """The number-theoretic transform, modulo each of several primes."""

    def __init__(self, roots: list[int], primes: tuple[int, ...], degree: int) -> None:
        """``roots`` are SEAL's: for each prime, the first value of x in NTT form."""
        tables = []
        for root, prime in zip(roots, primes, strict=True):
            factors = _powers(1, root, degree, prime)[_bit_reversal(degree)]
            tables.append(_by_level([factors[1 << n : 2 << n] for n in _levels(degree)]))
        self._twiddles, self._primes = np.stack(tables), np.array(primes, float)

    def transform(self, coefficients: np.ndarray) -> np.ndarray:
        """The residues, in NTT form, of what ``encode`` gave."""
        residues = np.empty((self._primes.size, coefficients.size), np.int64)
        _transform(coefficients, self._twiddles, self._primes, residues)
        return residues.view(np.uint64)


def _levels(degree: int) -> range:
    return range(degree.bit_length() - 1)


def _bit_reversal(degree: int) -> np.ndarray:
    return np.arange(degree, dtype=np.uint32).reshape([2] * len(_levels(degree))).T.reshape(-1)


def _powers(first: int, ratio: int, count: int, modulus: int) -> np.ndarray:
    if modulus >> MAX_MODULUS_BITS:
        raise ValueError("the modulus is too wide for doubles")
    powers = [first]
    for _ in range(count - 1):
        powers.append(powers[-1] * ratio % modulus)
    return np.array(powers, float)


def _by_level(factors: list[np.ndarray]) -> np.ndarray:
    """A factor for each butterfly of each level."""
    return np.stack([np.tile(level, factors[-1].size // level.size) for level in factors])


@intrinsic
def fused(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left·right + addend, rounded once."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda _context, builder, _signature, operands: builder.fma(*operands)


@inlined
def _times(value: float, factor: float, modulus: float, inverse: float) -> float:
    """A residue of value·factor, smaller in size than the modulus."""
    product = value * factor
    return fused(-np.rint(product * inverse), modulus, product) + fused(value, factor, -product)


@kernel
def _run(upper: Any, lower: Any, factors: Any, out: Any, modulus: float) -> None:
    one, inverse = np.uint64(1), 1 / modulus  # with signed indices the loop would not vectorise
    for at in range(np.uint64(factors.size)):
        left, right = upper[at], _times(lower[at], factors[at], modulus, inverse)
        out[at + at], out[at + at + one] = left + right, left - right


@kernel
def _butterflies(work: np.ndarray, twiddles: np.ndarray, modulus: float) -> np.ndarray:
    """Transform ``work[0]`` into bit-reversed order. Every level has one shape (Pease, 1968)."""
    half = work.shape[1] // 2
    for level in range(len(twiddles)):
        source, target = work[level % 2], work[1 - level % 2]
        factors = twiddles[level][: max(RUN, 1 << level)]  # the rest repeats these
        for start in range(0, half, factors.size):
            _run(source[start:], source[half + start :], factors, target[2 * start :], modulus)
    return work[len(twiddles) % 2]


@kernel
def _placed(residues: np.ndarray, places: np.ndarray) -> np.ndarray:
    work = np.zeros((2, places.size))
    for at in range(residues.size):
        work[0, places[at]] = np.int64(residues[at])
    return work


@kernel
def _twisted(values: Any, order: Any, twist: Any, modulus: float) -> np.ndarray:
    coefficients, inverse = np.empty(twist.size), 1 / modulus
    for at in range(twist.size):
        value = _times(values[order[at]], twist[at], modulus, inverse)
        coefficients[at] = value - np.rint(value * inverse) * modulus
    return coefficients


@kernel
def _transform(coefficients: Any, twiddles: Any, primes: Any, residues: Any) -> None:
    work = np.empty((2, coefficients.size))
    for row in range(primes.size):
        prime, inverse, start, out = primes[row], 1 / primes[row], work[0], residues[row]
        for at in range(coefficients.size):
            start[at] = coefficients[at]
        values = _butterflies(work, twiddles[row], prime)
        for at in range(values.size):
            value = values[at] - np.rint(values[at] * inverse) * prime
            out[at] = np.int64(value + prime if value < 0 else value)
