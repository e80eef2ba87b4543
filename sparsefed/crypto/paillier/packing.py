"""Several values in one Paillier plaintext, and the masks that hide them.

A Paillier plaintext is an integer, so nothing wraps modulo the shares' modulus. A value is hidden
by a mask that is `HIDING_BITS` longer, and its slot must hold both.
"""

import math
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import gmpy2
import numpy as np

from sparsefed.crypto.paillier.sizes import HIDING_BITS


def slot_bits(bound: int) -> int:
    """The width of a slot for a value of size at most `bound`, plus its mask."""
    return (2 * bound + (2 * bound << HIDING_BITS)).bit_length()


def draw_masks(bound: int, count: int) -> list[int]:
    """Masks for values of size at most `bound`. They also lift the values above zero.

    Each is `bound` plus a uniform number below 2·bound·2^HIDING_BITS.
    """
    limit = 2 * bound << HIDING_BITS
    bits = (limit - 1).bit_length()
    masks: list[int] = []
    while missing := count - len(masks):  # a draw past the limit is made again
        draws = unpack_shifted(secrets.randbits(bits * missing), bits, missing)
        masks += [bound + draw for draw in draws if draw < limit]
    return masks


def pack_shifted(values: Sequence[int], bits: int) -> int:
    """Values side by side. Sums and multiples of such numbers act on each slot."""
    packed = 0
    for value in reversed(values):
        packed = (packed << bits) + value
    return packed


def unpack_shifted(packed: int, bits: int, count: int) -> list[int]:
    """The lowest `count` slots of a number that is not negative."""
    slots = list(map(int, gmpy2.unpack(gmpy2.mpz(packed), bits)[:count]))
    return slots + [0] * (count - len(slots))


def residues(values: Iterable[int], modulus: int) -> np.ndarray:
    """Long integers, reduced to shares."""
    return np.array([value % modulus for value in values], np.uint64)


@dataclass(frozen=True)
class CrtPacking:
    """Values as residues of one number. Products of such numbers also act on each slot."""

    moduli: tuple[int, ...]

    @classmethod
    def above(cls, bits: int, slots: int) -> "CrtPacking":
        """Slots that hold any number of `bits` bits."""
        primes = [gmpy2.next_prime(1 << bits)]
        while len(primes) < slots:
            primes.append(gmpy2.next_prime(primes[-1]))
        return cls(tuple(map(int, primes)))

    @cached_property
    def modulus(self) -> int:
        return math.prod(self.moduli)

    @cached_property
    def _basis(self) -> list[int]:
        others = [self.modulus // modulus for modulus in self.moduli]
        return [rest * pow(rest, -1, own) for rest, own in zip(others, self.moduli, strict=True)]

    def pack(self, values: Iterable[int]) -> int:
        """The number in [0, modulus) with these residues. Missing slots are zero."""
        summands = (value * unit for value, unit in zip(values, self._basis, strict=False))
        return sum(summands) % self.modulus

    def unpack(self, packed: int) -> list[int]:
        return [packed % modulus for modulus in self.moduli]

    def hide(self, masks: Sequence[int], products: int) -> int:
        """What to add to a sum of `products` products of packed numbers before it is decrypted.

        The slots get `masks`. The sum is never reduced, and its quotient by the modulus depends
        on the factors, so a multiple of the modulus hides that too.
        """
        quotient = secrets.randbelow(products * self.modulus << HIDING_BITS)
        return self.pack(masks) + quotient * self.modulus

    def hidden_bits(self, products: int) -> int:
        """The length of such a sum once it is hidden."""
        largest = products * self.modulus**2
        return (largest + (largest << HIDING_BITS)).bit_length()
