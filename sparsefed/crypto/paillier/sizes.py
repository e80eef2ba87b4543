"""The lengths of everything under a Paillier key. They follow from its public settings alone."""

from dataclasses import dataclass

from sparsefed.crypto.randomness import STATISTICAL_BITS

INTEGER_OVERHEAD_BYTES = 96  # Python's and malloc's bookkeeping for one table entry


@dataclass(frozen=True)
class KeySize:
    bits: int  # of the modulus n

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
    def exponent_bits(self) -> int:
        """The length of a fresh ciphertext's random exponent."""
        return self.bits // 2

    def hiding_exponent_bits(self, weight_sum: int) -> int:
        """The length of an exponent that hides a sum whose |weights| add up to `weight_sum`.

        The key's owner knows its own exponents aᵢ and the factors of n, so it can test a guess of
        Σ wᵢ·aᵢ. The fresh exponent must drown that sum, or else the order of h, which is below n.
        """
        return min(self.exponent_bits + weight_sum.bit_length(), self.bits) + STATISTICAL_BITS

    def decrypted_together(self, bits: int) -> int:
        """How many plaintexts of `bits` bits fit below one prime."""
        return (self.bits // 2 - 1) // bits
