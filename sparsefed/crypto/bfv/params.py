"""BFV parameters and noise bounds, as pure functions of public limits.

Noise is the distance, in units of 1/q, between a ciphertext's phase (c0 + c1·s)/q and its
message m/t. Bounds on it are worst cases. A reply is flooded: noise far above the bound is
added, so that the key's owner cannot read from the noise how it was computed.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property

import tenseal.sealapi as seal

from sparsefed.crypto import ring
from sparsefed.crypto.bfv.seal_io import SEED_BYTES
from sparsefed.crypto.randomness import STATISTICAL_BITS
from sparsefed.errors import LimitError

# The largest q, special prime included, at 128-bit security: Bossuat et al., "Security Guidelines
# for Implementing Homomorphic Encryption" (2024). SEAL's own check allows 109 and 218.
SECURE_BITS = {4096: 106, 8192: 214}
MAX_PRIME_BITS = 60  # SEAL's limit
# The bits of the data primes. Time goes by their number, and every bit of them goes to flooding,
# so each choice is as wide as that number of primes can securely be.
COEFFICIENT_PRIMES: dict[int, list[tuple[int, ...]]] = {
    4096: [(54, 52)],
    8192: [(59, 60), (60, 60, 60)],
}
SLOT_PRIMES = (46, 46, 46, 46)  # narrow enough for the NTT in slot_encoding
SPECIAL_BITS = 30  # SEAL wants a prime to set aside, whose size matters only to key switching
SLOT_DEGREE = 8192  # the smallest degree whose 128-bit modulus has room for a slot product
MIN_SLOT_MODULUS_BITS = 20  # below this, primes that allow slots are scarce

ERROR_BOUND = 21  # SEAL's errors are centred binomial, from 21 coin pairs
DROPPED_BITS = 6  # of each fresh coefficient, by rounding: 6 bits of traffic for 1.3 of flooding
FRESH_NOISE = ERROR_BOUND + 0.5 + 2 ** (DROPPED_BITS - 1)  # the 0.5 is the rounding of q·m/t
FAILURE_BITS = 128  # a reply's coefficient decrypts wrongly with odds below 2^-128
# Flooding takes half of the interval ±1/(2t) that decrypts right; switching down takes the rest.
FLOOD_MARGIN_BITS = 2
FIRST_POLYNOMIAL_SPARE_BITS = 3
# A ring of k bits rides in the top k bits of this modulus. It is larger than our first prime, so
# with two primes SEAL sets none aside for key switching, which we never do, and all carry data.
CARRIER_BITS = 59


@dataclass(frozen=True)
class Params:
    """One set of BFV parameters, and the sizes and noise bounds that follow from it."""

    degree: int
    primes: tuple[int, ...]  # those that carry data
    special: tuple[int, ...]  # the one that SEAL sets aside, if any
    modulus: int  # t: a power of two for coefficients, a prime for slots
    gain: int = 1  # the most by which a reply's computation multiplies fresh noise

    @property
    def has_slots(self) -> bool:
        return self.modulus % 2 == 1

    @property
    def seal_modulus(self) -> int:
        return self.modulus if self.has_slots else 1 << CARRIER_BITS

    @property
    def q(self) -> int:
        return math.prod(self.primes)

    @property
    def flood_bits(self) -> int:
        """The size of flooding noise, which is uniform on [-2^flood_bits, 2^flood_bits)."""
        return self.q.bit_length() - ring.bits(self.modulus) - FLOOD_MARGIN_BITS

    def flooding_distance(self, coefficients: float) -> float:
        """A bound on the statistical distance that so many flooded coefficients leave in all.

        Uniform noise that is shifted by n differs from the unshifted by n over its range.
        """
        return coefficients * worst_noise(self.degree, self.gain) / (2 << self.flood_bits)

    @cached_property
    def reply_bits(self) -> tuple[int, int]:
        """The fewest bits of each polynomial of a reply with which it still decrypts."""
        first = ring.bits(self.modulus) + FIRST_POLYNOMIAL_SPARE_BITS
        flooded = (1 << self.flood_bits) + worst_noise(self.degree, self.gain)
        room = Fraction(1, 2 * self.modulus) - Fraction(flooded, self.q)
        room -= Fraction(1, 1 << 53) + self._switching_error(first)  # a phase ends as a double
        # The second polynomial's errors do not depend on the secret, whose coefficients are
        # uniform on -1, 0, 1. So their signed sum is sub-Gaussian, with variance 2/3 a summand.
        spread = math.sqrt(2 * math.log(2) * (FAILURE_BITS + 1) * self.degree * 2 / 3)
        return first, next(b for b in range(first, 65) if spread * self._switching_error(b) < room)

    def _switching_error(self, kept_bits: int) -> Fraction:
        """How far one coefficient, as a fraction of q, moves when it is switched down."""
        rounding = Fraction(1, 2 << kept_bits)
        truncation = Fraction(17 * len(self.primes), 16 << 64)  # see rns.to_fractions
        return rounding + truncation

    @property
    def fresh_moduli(self) -> tuple[int, ...]:
        """What bounds each row of a fresh ciphertext, once the first has dropped its low bits."""
        return (self.primes[0] >> DROPPED_BITS) + 1, *self.primes[1:]

    def seeded_size(self) -> int:
        """The bytes of a fresh ciphertext on the wire."""
        return rows_size(self.degree, self.fresh_moduli) + SEED_BYTES

    @property
    def key_primes(self) -> tuple[int, ...]:
        return self.primes + self.special

    @property
    def public_key_size(self) -> int:
        return 2 * rows_size(self.degree, self.key_primes)

    def reply_size(self, results: int) -> int:
        first, second = self.reply_bits
        return ring.packed_size(results, first) + ring.packed_size(self.degree, second)

    @property
    def ciphertext_shape(self) -> tuple[int, int, int]:
        return 2, len(self.primes), self.degree

    @property
    def ciphertext_bytes(self) -> int:
        """The size of a ciphertext in memory."""
        return 8 * math.prod(self.ciphertext_shape)


def rows_size(degree: int, primes: tuple[int, ...]) -> int:
    """The bytes of one polynomial on the wire."""
    return sum(ring.packed_size(degree, ring.bits(prime)) for prime in primes)


def rerandomising_noise(degree: int) -> float:
    """The noise of a public-key encryption: u·e + e1 + e2·s, and the rounding of its message."""
    return ERROR_BOUND * (2 * degree + 1) + 0.5


def worst_noise(degree: int, gain: int) -> int:
    """What flooding has to hide in one coefficient of a reply."""
    return math.ceil(gain * FRESH_NOISE + rerandomising_noise(degree))


def needed_bits(degree: int, modulus_bits: int, gain: int) -> int:
    """The least size of q with which flooding is ``STATISTICAL_BITS`` above the worst noise."""
    noise_bits = worst_noise(degree, gain).bit_length()
    return modulus_bits + noise_bits + STATISTICAL_BITS + FLOOD_MARGIN_BITS


def prime_sizes(degree: int, modulus_bits: int, gain: int) -> tuple[int, ...] | None:
    """The bits of the fewest data primes that leave room to flood, or None if no secure ones do."""
    needed = needed_bits(degree, modulus_bits, gain)
    return next((sizes for sizes in COEFFICIENT_PRIMES[degree] if sum(sizes) >= needed), None)


def _params(degree: int, modulus: int, gain: int, sizes: tuple[int, ...] | None) -> Params:
    if sizes is None or sum(sizes) < needed_bits(degree, ring.bits(modulus), gain):
        raise LimitError(
            "No secure BFV parameters hold these limits. Lower limits.max_degree, "
            "limits.weight_bits or limits.value_bits."
        )
    special = [SPECIAL_BITS] if len(sizes) > 2 else []
    primes = tuple(p.value() for p in seal.CoeffModulus.Create(degree, [*sizes, *special]))
    return Params(degree, primes[: len(sizes)], primes[len(sizes) :], modulus, gain)


@cache
def coefficient_params(degree: int, ring_bits: int, gain: int) -> Params:
    """Parameters for values in coefficients, modulo 2^ring_bits."""
    return _params(degree, 1 << ring_bits, gain, prime_sizes(degree, ring_bits, gain))


@cache
def slot_modulus(ring_bits: int) -> int:
    """A prime above 2^ring_bits that gives the plaintext ring its slots, and is none of q's."""
    size = max(ring_bits + 1, MIN_SLOT_MODULUS_BITS)
    taken = (*SLOT_PRIMES, SPECIAL_BITS).count(size)  # SEAL gives the largest primes first
    return min(p.value() for p in seal.CoeffModulus.Create(SLOT_DEGREE, [size] * (taken + 1)))


@cache
def slot_params(ring_bits: int, products: int) -> Params:
    """Parameters for a sum of ``products`` slot-wise products with arbitrary plaintexts."""
    modulus = slot_modulus(ring_bits)
    return _params(SLOT_DEGREE, modulus, products * SLOT_DEGREE * (modulus // 2), SLOT_PRIMES)


@cache
def prime_modulus_params(ring_bits: int, gain: int) -> Params:
    """Parameters for values in coefficients, with the same t as ``slot_params``."""
    return _params(SLOT_DEGREE, slot_modulus(ring_bits), gain, COEFFICIENT_PRIMES[SLOT_DEGREE][-1])
