"""Paillier encryption on `phe` keys, for many values at once.

A ciphertext is (1 + m·n)·(h^n)^r mod n², where h is part of the public key and r is fresh. The base
is fixed, so its powers come from a table. There are two kinds of key:

- In a subgroup (Paillier's Scheme 3), h has order a·b, for short secret primes that divide p - 1
  and q - 1. Then r is short, and decryption raises to a and b in place of p - 1 and q - 1.
- In the full group, h = -x², and r has half n's length (Damgård, Jurik and Nielsen, 2010).

`phe` decrypts both. Everything here can be pickled, to be sent to a party's own workers.
Ciphertexts are bytes, at a fixed width, so that a message's size tells only their number. The
process that does the work computes them on its own `path`.
"""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import gmpy2
import phe
from gmpy2 import mpz, powmod

from sparsefed.crypto.paillier.arithmetic import WeightedRows, to_bytes, to_integers
from sparsefed.crypto.paillier.packing import unpack_shifted
from sparsefed.crypto.paillier.path import arithmetic
from sparsefed.crypto.paillier.powers import Comb
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.crypto.ring import Bytes
from sparsefed.errors import PeerError, SecretCheckError
from sparsefed.spans import spans

SMALL_FACTOR_BOUND = 1 << 12  # trial division that far catches 93% of garbled moduli, at no cost
SIEVE_BOUND = 1 << 16  # for the search for primes; dividing further costs more than it saves
_SIEVES = [gmpy2.primorial(bound) for bound in (1 << 8, SIEVE_BOUND)]


@dataclass(frozen=True)
class PublicKey:
    size: KeySize
    n: mpz
    h: mpz
    n_square: mpz
    base: mpz
    """h^n, an encryption of zero. Each party computes it, so it is one whatever the peer sent."""

    @classmethod
    def of(cls, size: KeySize, n: mpz, h: mpz) -> "PublicKey":
        return cls(size, n, h, n * n, powmod(h, n, n * n))

    @classmethod
    def from_bytes(cls, data: Bytes, size: KeySize) -> "PublicKey":
        """The peer's key, checked as far as one can without its factors."""
        if len(data) != size.ciphertext_bytes:
            raise PeerError("The peer sent a Paillier key of the wrong length.")
        n, h = to_integers(data, len(data) // 2)
        if (
            n.bit_length() != size.bits
            or n % 4 != 1
            or gmpy2.gcd(n, gmpy2.primorial(SMALL_FACTOR_BOUND)) != 1
            or gmpy2.is_power(n)
            or gmpy2.is_prime(n)
            or h >= n
            or gmpy2.jacobi(h, n) != 1
            # Powers of an h of small order, modulo any factor of n, would re-randomise nothing.
            or gmpy2.gcd(powmod(h, math.lcm(*range(1, SMALL_FACTOR_BOUND)), n) - 1, n) != 1
        ):
            raise PeerError("The peer sent an invalid Paillier key.")
        return cls.of(size, n, h)

    def to_bytes(self) -> bytes:
        return to_bytes([self.n, self.h], self.size.bits // 8)

    def check(self, ciphertexts: Bytes) -> None:
        """Refuse the peer's ciphertexts unless each is a unit below n². One gcd tests them all."""
        if len(ciphertexts) % self.size.ciphertext_bytes:
            raise PeerError("The peer sent a truncated Paillier ciphertext.")
        values, product = to_integers(ciphertexts, self.size.ciphertext_bytes), mpz(1)
        for value in values:
            product = product * value % self.n
        if max(values, default=0) >= self.n_square or gmpy2.gcd(product, self.n) != 1:
            raise PeerError("The peer sent an invalid Paillier ciphertext.")

    def load(self, ciphertexts: Bytes) -> Any:
        """Prepare checked ciphertexts for `weighted_sums` in this process."""
        return arithmetic().load(self.n, ciphertexts)

    def weighted_sums(self, loaded: Any, rows: WeightedRows) -> bytes:
        """For each row, a ciphertext of Σ weight·plaintext.

        It shows the weights to the key's owner until it has been through a `Rerandomiser`.
        """
        return arithmetic().weighted_sums(self.n, loaded, rows)


@dataclass(frozen=True, repr=False)
class PrimeFactor:
    """One prime of n, with what decrypts modulo that prime."""

    prime: mpz
    order: mpz  # a ciphertext's randomness to this power is 1 modulo the prime's square
    scale: mpz  # undoes what that power does to the plaintext

    @classmethod
    def of(cls, prime: mpz, order: mpz, n: mpz) -> "PrimeFactor":
        return cls(prime, order, gmpy2.invert(order * (n // prime), prime))

    def residues(self, ciphertexts: Bytes, width: int, together: int, shift: int) -> list[mpz]:
        """The plaintexts modulo this prime, with each `together` of them `shift` bits apart."""
        prime, residues = self.prime, []
        powers = arithmetic().joined_powers(prime, self.order, ciphertexts, width, together, shift)
        for power in powers:
            multiple, rest = divmod(power, prime)
            if rest != 1:
                raise SecretCheckError("The peer sent an invalid Paillier ciphertext.")
            residues.append(multiple * self.scale % prime)
        return residues


@dataclass(frozen=True)
class SecretKey:
    public: PublicKey
    private: phe.PaillierPrivateKey = field(repr=False)
    factors: tuple[PrimeFactor, ...] = field(repr=False)  # the smaller first, as `phe` has them

    @classmethod
    def generate(cls, size: KeySize) -> "SecretKey":
        """A key with p ≡ q ≡ 3 mod 4 and gcd(p - 1, q - 1) = 2, as both kinds require.

        That also keeps a subgroup's primes from dividing n - 1, which would give them away.
        """
        first = second = _prime_and_order(size)
        while gmpy2.gcd(first[0] - 1, second[0] - 1) != 2:
            second = _prime_and_order(size)
        (p, a), (q, b) = sorted([first, second])
        n, h = p * q, mpz(1)
        while gmpy2.gcd(h * (h - 1), n) != 1:
            x = mpz(secrets.randbelow(int(n)))
            h = powmod(x, (p - 1) * (q - 1) // (2 * a * b), n) if size.subgroup else -x * x % n
        private = phe.PaillierPrivateKey(phe.PaillierPublicKey(int(n)), int(p), int(q))
        factors = PrimeFactor.of(p, a, n), PrimeFactor.of(q, b, n)
        return cls(PublicKey.of(size, n, h), private, factors)

    def decrypt(self, ciphertexts: Bytes, bits: int) -> list[int]:
        """Check and decrypt the peer's ciphertexts, whose plaintexts must be in [0, 2^bits).

        Plaintexts below one prime need only that prime's half of the work, and several short
        ones share it.
        """
        self.public.check(ciphertexts)
        width = self.public.size.ciphertext_bytes
        together = self.public.size.decrypted_together(bits)
        if not together:
            halves = [factor.residues(ciphertexts, width, 1, 0) for factor in self.factors]
            return [_below(self.private.crt(*pair), bits) for pair in zip(*halves, strict=True)]
        groups = spans(len(ciphertexts) // width, together)
        residues = self.factors[0].residues(ciphertexts, width, together, bits)
        plaintexts = []
        for group, joined in zip(groups, residues, strict=True):
            plaintexts += unpack_shifted(_below(joined, bits * len(group)), bits, len(group))
        return plaintexts


@dataclass(frozen=True)
class Encryptor:
    """Encryption by the key's owner, who can work modulo p² and q² apart."""

    key: SecretKey
    comb: Comb

    @classmethod
    def plan(cls, key: SecretKey, uses: int, table_bytes: int) -> "Encryptor":
        size = key.public.size
        return cls(key, Comb.plan(size.exponent_bits, uses, table_bytes // size.entry_bytes))

    def encrypt_all(self, plaintexts: Sequence[int]) -> bytes:
        primes, base = [factor.prime for factor in self.key.factors], self.key.public.base
        exponents = self._exponents(len(plaintexts))
        return arithmetic().encrypt(primes, base, self.comb, exponents, plaintexts)

    def _exponents(self, count: int) -> list[list[int]]:
        """So many fresh exponents, as each of the two primes needs them."""
        size = self.key.public.size
        if size.subgroup:  # a pair of these is one exponent that is uniform modulo h's order
            orders = [int(factor.order) for factor in self.key.factors]
            return [[secrets.randbelow(order) for _ in range(count)] for order in orders]
        return 2 * [[secrets.randbits(size.exponent_bits) for _ in range(count)]]


@dataclass(frozen=True)
class Rerandomiser:
    """Makes a combination safe to hand to the key's owner."""

    key: PublicKey
    bits: int
    comb: Comb

    @classmethod
    def plan(cls, key: PublicKey, weight_sum: int, uses: int, table_bytes: int) -> "Rerandomiser":
        bits = key.size.hiding_exponent_bits(weight_sum)
        return cls(key, bits, Comb.plan(bits, uses, table_bytes // key.size.entry_bytes))

    def replies(self, ciphertexts: Bytes, masks: Sequence[int]) -> bytes:
        """Ciphertexts of each plaintext plus its mask that show nothing of how they were made."""
        key, exponents = self.key, [secrets.randbits(self.bits) for _ in masks]
        return arithmetic().rerandomise(key.n, key.base, self.comb, ciphertexts, exponents, masks)


def _prime_and_order(size: KeySize) -> tuple[mpz, mpz]:
    """A prime for a key of this size, and a multiple of h's order modulo that prime."""
    order = _random_prime(size.exponent_bits) if size.subgroup else mpz(1)
    prime = _random_prime(size.bits // 2, order)
    return prime, order if size.subgroup else prime - 1


def _random_prime(bits: int, divisor: mpz | int = 1) -> mpz:
    """A prime 2·divisor·u + 1 with u odd. Its two top bits are set, so n has full length."""
    while True:
        start = mpz(secrets.randbits(bits) | 3 << (bits - 2))
        candidate = 2 * divisor * (start // (2 * divisor) | 1) + 1
        if candidate >> (bits - 2) == 3 and _is_prime(candidate):
            return candidate


def _is_prime(candidate: mpz) -> bool:
    """A primality test, after trial division that goes further than GMP's own."""
    return all(gmpy2.gcd(candidate, each) == 1 for each in _SIEVES) and gmpy2.is_prime(candidate)


def _below(plaintext: mpz, bits: int) -> int:
    if plaintext >> bits:
        raise SecretCheckError("The peer sent a Paillier ciphertext whose content is out of range.")
    return int(plaintext)
