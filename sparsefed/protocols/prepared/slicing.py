"""How the social party stores polynomials, to sum them with weights and small shifts.

A product with a power of x only shifts the coefficients, and negates those that wrap. So the
polynomials are cut into slices of coefficients, each stored with the few neighbours that a shift
can bring in, and a shift is then a plain offset. Slices are independent: one slice of all
polynomials can stay in the cache while many sums are formed, and slices can lie on different hosts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsefed.spans import ceil_div

LENGTH_STEP = 32  # a multiple of the kernel's lanes
USUAL_LENGTH = 128  # from 64 to 256 the kernel is about equally quick
LENGTH_PER_NEIGHBOUR = 4  # so that neighbours add no more than a quarter to the table
MAX_TOTAL_WEIGHT = 1 << 30  # what the weights of one sum may add up to, in size


class Summands(NamedTuple):
    """Each summand adds weight·x^shift·polynomials[source] to a sum. They are ordered by sum."""

    sums: np.ndarray
    sources: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Slicing:
    """For sums of which ``count`` coefficients, ``step`` apart, are wanted."""

    primes: tuple[int, ...]
    count: int
    step: int
    shifts: range
    block: int  # the polynomials that are cut at a time
    parts: int = 1  # the least number of slices to aim for

    @property
    def neighbours(self) -> int:
        return (len(self.shifts) - 1) // self.step

    @cached_property
    def length(self) -> int:
        """The results that one slice gives."""
        usual = max(USUAL_LENGTH, LENGTH_PER_NEIGHBOUR * self.neighbours)
        divided = max(self.count * len(self.primes) // self.parts, self.neighbours, 1)
        slices = ceil_div(self.count, min(usual, divided))
        return ceil_div(self.count, slices * LENGTH_STEP) * LENGTH_STEP

    @property
    def block_shape(self) -> tuple[int, int, int, int]:
        """Slices of all primes, polynomials, and rows of every ``step``-th coefficient."""
        slices = len(self.primes) * ceil_div(self.count, self.length)
        return slices, self.block, self.step, self.length + self.neighbours

    def cut(self, polynomials: np.ndarray) -> np.ndarray:
        """One block of the table, from residues of shape (polynomials, primes, degree)."""
        from sparsefed.crypto.bfv import shifted_sum

        block = np.zeros(self.block_shape, np.uint64)
        primes = np.array(self.primes, np.uint64)
        shifted_sum.cut(polynomials, primes, self.length, self.shifts[-1], block)
        return block

    def sums(self, table: np.ndarray, first: int, summands: Summands, count: int) -> np.ndarray:
        """``count`` sums, on a table that has all blocks, and some slices from ``first`` on."""
        from sparsefed.crypto.bfv import shifted_sum

        slices, row_size = table.shape[1], table.shape[-1]
        blocks, places = np.divmod(summands.sources, self.block)
        skips, rows = np.divmod(self.shifts[-1] - summands.shifts, self.step)
        offsets = ((blocks * slices * self.block + places) * self.step + rows) * row_size + skips
        primes = np.repeat(self.primes, ceil_div(self.count, self.length))[first : first + slices]
        out = np.empty((count, slices, self.length), np.int64)
        flat, stride = table.reshape(-1), table[0, 0].size
        shifted_sum.add_up(flat, stride, primes, summands.sums, offsets, summands.weights, out)
        return out.view(np.uint64)

    def join(self, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        """One sum's residues, of shape (primes, count), from its results on all slices."""
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return whole.reshape(len(self.primes), -1)[:, : self.count]
