"""The lengths of everything under a Paillier key. They follow from its public settings alone."""

import math
from dataclasses import dataclass

from sparsefed.crypto.randomness import STATISTICAL_BITS

# A mask, or an exponent that hides another, is this many bits longer than what it hides. Each use
# adds 2^-80 to the statistical distance, so a run stays below 2^-40 for up to 2^40 values. At the
# default key size that is more than a year's work for a core.
HIDING_BITS = 2 * STATISTICAL_BITS
INTEGER_OVERHEAD_BYTES = 96  # Python's and malloc's bookkeeping for one table entry


@dataclass(frozen=True)
class KeySize:
    bits: int  # of the modulus n
    subgroup: bool = True  # whether all randomness lies in a subgroup of secret order

    @property
    def ciphertext_bytes(self) -> int:
        """The size of a ciphertext on the wire, and that of a public key."""
        return self.bits // 4

    @property
    def plaintext_bits(self) -> int:
        """Every number of this many bits is below the modulus."""
        return self.bits - 1

    @property
    def entry_bytes(self) -> int:
        """The memory for one entry of a table: a power modulo n², or one modulo p² and one q²."""
        return self.ciphertext_bytes + 2 * INTEGER_OVERHEAD_BYTES

    @property
    def security_bits(self) -> int:
        """The cost of factoring n by the number field sieve, to a multiple of 8: 128 at 3072."""
        length = self.bits * math.log(2)
        effort = 1.923 * (length * math.log(length) ** 2) ** (1 / 3) - 4.69
        return 8 * round(effort / math.log(2) / 8)

    @property
    def exponent_bits(self) -> int:
        """The length of the exponents with which the key's owner encrypts and decrypts.

        A subgroup's order has a prime of this length on each side. The best known attack on it
        takes about that prime's square root in steps (Coron and others, 2011).
        """
        return 2 * self.security_bits if self.subgroup else self.bits // 2

    def hiding_exponent_bits(self, weight_sum: int) -> int:
        """The length of an exponent that hides a sum whose |weights| add up to `weight_sum`.

        The key's owner knows its own exponents aᵢ and the factors of n, so it can test a guess of
        Σ wᵢ·aᵢ. The fresh exponent must drown the order of h or, in the full group, that sum.
        """
        if self.subgroup:
            return 2 * self.exponent_bits + HIDING_BITS
        return min(self.exponent_bits + weight_sum.bit_length(), self.bits) + HIDING_BITS

    def decrypted_together(self, bits: int) -> int:
        """How many plaintexts of `bits` bits fit below one prime."""
        return (self.bits // 2 - 1) // bits
