"""Plans a table from which many powers of one base are taken. Both paths build such tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from gmpy2 import mpz, powmod

from sparsefed.spans import ceil_div, chunks

MAX_TEETH = 14  # 2^14 entries a block: past that, cache misses cost more than the products saved
MAX_BLOCKS = 32  # past that, hardly a squaring is left to save
TABLES_KEPT = 3  # in a process: a key's owner has two tables, and its peer one


@dataclass(frozen=True)
class Comb:
    """The shape of a table of powers of one base (Lim and Lee, CRYPTO 1994).

    An exponent's bits are cut into `blocks × teeth` runs of `rounds` bits. The table holds, for
    each block, the power for every choice of one bit from each of its runs.
    """

    blocks: int
    teeth: int
    rounds: int

    @classmethod
    def plan(cls, bits: int, uses: int, max_entries: int) -> "Comb":
        """The shape with the fewest products for `uses` powers, building included."""
        shapes = [
            cls(blocks, teeth, ceil_div(bits, blocks * teeth))
            for teeth in range(1, MAX_TEETH + 1)
            for blocks in range(1, MAX_BLOCKS + 1)
            if blocks << teeth <= max(max_entries, 2)
        ]
        return min(shapes, key=lambda shape: shape.products(uses))

    @property
    def bits(self) -> int:
        return self.blocks * self.teeth * self.rounds

    @property
    def entries(self) -> int:
        return self.blocks << self.teeth

    @property
    def products_to_build(self) -> int:
        return self.bits + self.entries

    @property
    def products_to_use(self) -> int:
        return self.rounds * (self.blocks + 1)

    def products(self, uses: int) -> int:
        return self.products_to_build + uses * self.products_to_use

    def block_bases(self, base: mpz, modulus: mpz) -> list[list[mpz]]:
        """For each block, the power of `base` for the lowest bit of each of its runs."""
        powers = [base % modulus]
        while len(powers) < self.blocks * self.teeth:
            powers.append(powmod(powers[-1], 1 << self.rounds, modulus))
        return chunks(powers, self.teeth)

    def positions(self, exponents: Sequence[int]) -> np.ndarray:
        """The table entries to multiply by, as exponents × rounds × blocks.

        The highest round is first, and the running product is squared between rounds.
        """
        if any(exponent >> self.bits for exponent in exponents):
            raise ValueError("the exponent does not fit the table")
        bits = binary_digits(exponents, self.bits)
        runs = bits.reshape(len(exponents), self.blocks, self.teeth, self.rounds)
        by_round = runs.transpose(0, 3, 1, 2)[:, ::-1]
        return by_round @ (1 << np.arange(self.teeth)) + (np.arange(self.blocks) << self.teeth)


def binary_digits(numbers: Sequence[int], count: int) -> np.ndarray:
    """A row of `count` bits for each number, the lowest first."""
    width = ceil_div(count, 8)
    data = b"".join([number.to_bytes(width, "little") for number in numbers])
    rows = np.frombuffer(data, np.uint8).reshape(len(numbers), width)
    return np.unpackbits(rows, axis=1, count=count, bitorder="little")
