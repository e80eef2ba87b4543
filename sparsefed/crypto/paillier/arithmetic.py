"""The operations that both paths of Paillier's arithmetic offer, `gmp` and `lanes`.

Each takes many values at once. None draws randomness, so the two can be compared byte for byte.
Ciphertexts come and go as in a message: little-endian, and all of one width.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from gmpy2 import mpz

from sparsefed.crypto.paillier.powers import Comb
from sparsefed.crypto.ring import Bytes


@dataclass(frozen=True)
class WeightedRows:
    """Which ciphertexts each sum takes, and how often: a sparse matrix with a row for each sum."""

    starts: np.ndarray  # row i has the entries from starts[i] up to starts[i + 1]
    columns: np.ndarray  # each entry's ciphertext
    weights: np.ndarray  # int64, or Python's integers of any length

    @classmethod
    def of(cls, rows: Sequence[Sequence[tuple[int, int]]]) -> "WeightedRows":
        """From a list of (column, weight) pairs for each row."""
        entries = [entry for row in rows for entry in row]
        columns = np.array([column for column, _ in entries], np.int64)
        weights = np.array([weight for _, weight in entries], object)
        return cls(np.cumsum([0, *map(len, rows)]), columns, weights)

    def rows(self) -> Iterator[list[tuple[int, int]]]:
        """Undo `of`."""
        entries = list(zip(self.columns.tolist(), self.weights.tolist(), strict=True))
        return (entries[start:stop] for start, stop in itertools.pairwise(self.starts.tolist()))

    def for_records(self, size: int) -> "WeightedRows":
        """Expand columns that count records of `size` ciphertexts each.

        Each row becomes `size` rows, and the k-th of those sums the records' k-th ciphertexts.
        """
        lengths = np.repeat(np.diff(self.starts), size)
        starts = np.concatenate([[0], np.cumsum(lengths)])
        new_rows = np.repeat(np.arange(lengths.size), lengths)
        old_entries = self.starts[new_rows // size] + np.arange(starts[-1]) - starts[new_rows]
        columns = self.columns[old_entries] * size + new_rows % size
        return WeightedRows(starts, columns, self.weights[old_entries])


class Arithmetic(Protocol):
    def encrypt(
        self,
        primes: Sequence[mpz],
        base: mpz,
        comb: Comb,
        exponents: Sequence[Sequence[int]],
        plaintexts: Sequence[int],
    ) -> bytes:
        """(1 + m·n)·base^r for each plaintext m, with a list of exponents r for each prime."""

    def rerandomise(
        self,
        n: mpz,
        base: mpz,
        comb: Comb,
        ciphertexts: Bytes,
        exponents: Sequence[int],
        masks: Sequence[int],
    ) -> bytes:
        """c·(1 + m·n)·base^r for each ciphertext c, with its exponent r and its mask m."""

    def load(self, n: mpz, ciphertexts: Bytes) -> Any:
        """The ciphertexts in the form that `weighted_sums` takes."""

    def weighted_sums(self, n: mpz, loaded: Any, rows: WeightedRows) -> bytes:
        """For each row, the product of its ciphertexts, each raised to its weight."""

    def joined_powers(
        self, prime: mpz, exponent: mpz, ciphertexts: Bytes, width: int, together: int, shift: int
    ) -> list[mpz]:
        """Join each `together` ciphertexts into one, and raise that to `exponent` modulo prime².

        Joining moves the k-th ciphertext's plaintext up by k times `shift` bits.
        """


def width_of(n: mpz) -> int:
    """The bytes of one ciphertext under this modulus."""
    return -(-n.bit_length() // 4)


def to_integers(data: Bytes, width: int) -> list[mpz]:
    data = bytes(data)
    return [mpz.from_bytes(data[at : at + width], "little") for at in range(0, len(data), width)]


def to_bytes(integers: Sequence[mpz | int], width: int) -> bytes:
    return b"".join([each.to_bytes(width, "little") for each in integers])
