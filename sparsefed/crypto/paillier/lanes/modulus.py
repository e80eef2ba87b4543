"""Arithmetic modulo N² on whole arrays of values, and their way from and to bytes.

A *value* is x·R for the number x that it stands for (Montgomery form), in the two digits that
`montgomery` describes. Arrays are int64, with a row of limbs for each value.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from gmpy2 import invert, mpz

from sparsefed.crypto.paillier.arithmetic import to_bytes, to_integers
from sparsefed.crypto.paillier.lanes import montgomery
from sparsefed.crypto.paillier.lanes.instructions import BLOCK, LANES, LIMB_BITS, LIMB_MASK
from sparsefed.crypto.paillier.lanes.montgomery import SQUARE
from sparsefed.crypto.ring import Bytes
from sparsefed.spans import ceil_div

SPARE_BITS = 10  # R is at least 1024·N, which leaves room for digits that are not fully reduced
PAIR_BYTES = 13  # two limbs
CACHE_LINE_BYTES = 64
MAX_WINDOW_BITS = 6


def to_limbs(data: Bytes, width: int, count: int) -> np.ndarray:
    """A row of `count` limbs, an even number, for each `width` bytes."""
    numbers, pairs = np.frombuffer(data, np.uint8).reshape(-1, width), count // 2
    padded = np.zeros((len(numbers), pairs * PAIR_BYTES), np.uint8)
    padded[:, :width] = numbers
    by_pair = padded.reshape(len(numbers), pairs, PAIR_BYTES)
    limbs = np.empty((len(numbers), pairs, 2), np.int64)
    limbs[..., :1] = by_pair[..., :8].view("<i8") & LIMB_MASK  # bits 0 to 51 of the pair's 104
    limbs[..., 1:] = by_pair[..., 5:].view("<u8") >> 12  # and bits 52 to 103
    return limbs.reshape(len(numbers), count)


def from_limbs(limbs: np.ndarray, width: int) -> bytes:
    """Undo `to_limbs`."""
    count, pairs = len(limbs), limbs.shape[1] // 2
    even, odd = limbs[:, 0::2, None], limbs[:, 1::2, None]
    by_pair = np.empty((count, pairs, PAIR_BYTES), np.uint8)
    by_pair[..., :8].view("<i8")[:] = even
    by_pair[..., 5:].view("<i8")[:] = odd << 12 | even >> 40
    return by_pair.reshape(count, pairs * PAIR_BYTES)[:, :width].tobytes()


class SquareModulus:
    """Computes modulo the square of an odd number N, its `root`."""

    def __init__(self, root: mpz) -> None:
        self.root, self.square = root, root * root
        self.size = BLOCK * ceil_div(root.bit_length() + SPARE_BITS, BLOCK * LIMB_BITS)
        self.radix = mpz(1) << (LIMB_BITS * self.size)  # R
        self.width = self.size * PAIR_BYTES  # enough bytes for any number below N²
        self.one = self.values_of([1])
        # All ones are R - 1, and the other summand makes that a multiple of N.
        modulus, offset = self._digits([root, (1 - self.radix) % root])
        inverse = int(-invert(root, 1 << LIMB_BITS) & LIMB_MASK)
        self._constants = np.concatenate([modulus, offset + LIMB_MASK, [inverse]])[:, None]

    def _digits(self, numbers: Sequence[mpz | int]) -> np.ndarray:
        return to_limbs(to_bytes(numbers, self.width // 2), self.width // 2, self.size)

    def _work(self) -> np.ndarray:
        """A kernel's work area, with each row in one cache line. Threads cannot share one."""
        start = montgomery.MODULUS * self.size
        words = (start + len(self._constants)) * LANES
        room = np.zeros(words + LANES, np.int64)
        skip = -room.ctypes.data % CACHE_LINE_BYTES // room.itemsize
        work = room[skip : skip + words].reshape(-1, LANES)
        work[start:] = self._constants
        return work

    def values_of(self, numbers: Sequence[mpz | int]) -> np.ndarray:
        """The values for a few numbers, with fully reduced digits."""
        pairs = (divmod(number * self.radix % self.square, self.root) for number in numbers)
        digits = [digit for high, low in pairs for digit in (low, high)]
        return self._digits(digits).reshape(len(numbers), 2 * self.size)

    def load(self, data: Bytes, width: int) -> np.ndarray:
        """The values for numbers of `width` bytes each, which may be as long as R⁴."""
        pieces = ceil_div(8 * width, LIMB_BITS * self.size)
        limbs = to_limbs(data, width, pieces * self.size)
        places = [self.radix**piece for piece in range(pieces)]
        return self.sum_of_multiples(np.hsplit(limbs, pieces), places)

    def sum_of_multiples(self, pieces: list[np.ndarray], factors: list[mpz]) -> np.ndarray:
        """The values for Σ piece·factor. Each of up to four pieces has limbs of numbers below R."""
        count, total = len(pieces[0]), len(pieces) * len(pieces[0])
        table = np.zeros((total + len(pieces), 2 * self.size), np.int64)
        for number, piece in enumerate(pieces):
            table[number * count : (number + 1) * count, : piece.shape[1]] = piece
        table[total:] = self.values_of([factor * self.radix for factor in factors])
        factor_rows = total + np.repeat(np.arange(len(pieces)), count)
        multiples = self.even_chains(table, np.column_stack([np.arange(total), factor_rows]))
        sums = multiples.reshape(len(pieces), count, 2 * self.size).sum(axis=0)
        montgomery.carry_sums(sums)
        return sums

    def dump(self, values: np.ndarray, width: int, plaintexts: Sequence[int] = ()) -> bytes:
        """The numbers, in `width` bytes each. Given `plaintexts` m, each is times its 1 + m·N."""
        factors = np.zeros_like(values)
        factors[:, 0] = 1  # as digits (1, m) hold no R, their product with a value holds none
        if plaintexts:
            factors[:, self.size :] = self._digits([each % self.root for each in plaintexts])
        numbers = self.multiply(values, factors)
        montgomery.join_digits(self._work(), numbers)
        return from_limbs(numbers, width)

    def numbers(self, values: np.ndarray) -> list[mpz]:
        return to_integers(self.dump(values, self.width), self.width)

    def chains(self, table: np.ndarray, steps: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The results of chains of products, which `montgomery.run_chains` describes."""
        lengths = np.diff(starts)
        if lengths.size and (
            lengths.min() < 1
            or not SQUARE <= steps.min() <= steps.max() < len(table)
            or SQUARE in steps[starts[:-1]]
        ):  # the kernel itself checks no index
            raise ValueError("a chain does not start with a row of its table, or leaves that table")
        longest_first = np.argsort(-lengths, kind="stable")  # so that the lanes finish together
        lanes = np.zeros((4, LANES), np.int64)
        results = np.empty((lengths.size, 2 * self.size), np.int64)
        montgomery.run_chains(self._work(), table, steps, starts, longest_first, lanes, results)
        return results

    def even_chains(self, table: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The same for chains of one length, each of which is a row of `steps`."""
        return self.chains(table, steps.ravel(), np.arange(len(steps) + 1) * steps.shape[1])

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        rows = np.arange(len(left))
        return self.even_chains(np.concatenate([left, right]), rows[:, None] + [0, len(left)])

    def small_powers(self, values: np.ndarray, bits: int) -> np.ndarray:
        """A table with value i to the power e in row e·count + i, for each e below 2^bits."""
        count, rows = len(values), np.arange(len(values))
        table = np.empty((count << bits, 2 * self.size), np.int64)
        table[:count], table[count : 2 * count] = self.one, values
        for exponent in range(2, 1 << bits):
            if exponent % 2:
                steps = [rows + (exponent - 1) * count, rows + count]
            else:
                steps = [rows + exponent // 2 * count, np.full(count, SQUARE)]
            table[rows + exponent * count] = self.even_chains(table, np.column_stack(steps))
        return table

    def power(self, values: np.ndarray, exponent: mpz) -> np.ndarray:
        """Raise all values to one positive exponent, which may be secret.

        Its windows have a fixed width, and one of zeros is multiplied in like any other. So only
        its length decides the order of operations. Its bits choose rows of a table.
        """
        length, count = exponent.bit_length(), len(values)
        bits = min(range(1, MAX_WINDOW_BITS + 1), key=lambda bits: (1 << bits) + length / bits)
        shifts = reversed(range(0, length, bits))
        windows = np.array([int(exponent >> shift & (1 << bits) - 1) for shift in shifts])
        steps = np.full((count, (windows.size - 1) * (bits + 1) + 1), SQUARE)
        steps[:, :: bits + 1] = windows * count + np.arange(count)[:, None]
        return self.even_chains(self.small_powers(values, bits), steps)

    def invert(self, values: np.ndarray) -> np.ndarray:
        """The inverses of units, at three products each: 1/a = b/(a·b), and 1/b = a/(a·b)."""
        if len(values) <= 1:
            return self.values_of([invert(number, self.square) for number in self.numbers(values)])
        padded = np.concatenate([values, self.one[: len(values) % 2]])
        left, right = np.split(padded, 2)
        of_products = self.invert(self.multiply(left, right))
        partners = np.concatenate([right, left])
        return self.multiply(np.concatenate([of_products, of_products]), partners)[: len(values)]


square_modulus = lru_cache(maxsize=3)(SquareModulus)  # for n, p and q
