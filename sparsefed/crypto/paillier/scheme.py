"""Paillier encryption on `phe` keys, with the arithmetic in GMP.

A ciphertext is (1 + m·n)·(h^n)^r mod n², where h is part of the public key and r is fresh. The base
is fixed, so its powers come from a table. There are two kinds of key:

- In a subgroup (Paillier's Scheme 3), h has order a·b, for short secret primes that divide p - 1
  and q - 1. Then r is short, and decryption raises to a and b in place of p - 1 and q - 1.
- In the full group, h = -x², and r has half n's length (Damgård, Jurik and Nielsen, 2010).

`phe` decrypts both. Everything here can be pickled, to be sent to a party's own workers.
"""

import math
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import gmpy2
import phe
from gmpy2 import mpz, powmod

from sparsefed.crypto.paillier.packing import unpack_shifted
from sparsefed.crypto.paillier.powers import Comb, fixed_base, product_of_powers
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.crypto.ring import Bytes
from sparsefed.errors import PeerError, SecretCheckError
from sparsefed.spans import chunks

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
        n, h = _integers(data, len(data) // 2)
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
        return b"".join(each.to_bytes(self.size.bits // 8, "little") for each in (self.n, self.h))

    def dump(self, ciphertexts: Iterable[mpz]) -> bytes:
        """Write ciphertexts at a fixed width, so that a message's size tells only their number."""
        size = self.size.ciphertext_bytes
        return b"".join(ciphertext.to_bytes(size, "little") for ciphertext in ciphertexts)

    def load(self, data: Bytes) -> list[mpz]:
        """Read ciphertexts that this party wrote, or has already checked."""
        return _integers(data, self.size.ciphertext_bytes)

    def load_checked(self, data: Bytes) -> list[mpz]:
        """Read the peer's ciphertexts. Each must be a unit below n²; one gcd tests them all."""
        if len(data) % self.size.ciphertext_bytes:
            raise PeerError("The peer sent a truncated Paillier ciphertext.")
        ciphertexts, product = self.load(data), mpz(1)
        for ciphertext in ciphertexts:
            product = product * ciphertext % self.n
        if max(ciphertexts, default=0) >= self.n_square or gmpy2.gcd(product, self.n) != 1:
            raise PeerError("The peer sent an invalid Paillier ciphertext.")
        return ciphertexts

    def combine(self, terms: Sequence[tuple[mpz, int]]) -> mpz:
        """A ciphertext of Σ weight·plaintext, from (ciphertext, weight) pairs.

        It shows the weights to the key's owner until it has been through a `Rerandomiser`.
        """
        total = product_of_powers((term for term in terms if term[1] > 0), self.n_square)
        if negative := [(ciphertext, -weight) for ciphertext, weight in terms if weight < 0]:
            inverse = gmpy2.invert(product_of_powers(negative, self.n_square), self.n_square)
            total = total * inverse % self.n_square
        return total

    def add_plain(self, ciphertext: mpz, plaintext: int) -> mpz:
        # c·(1 + m·n) = c + (c·m mod n)·n, which needs products of only half the length.
        return (ciphertext + ciphertext % self.n * plaintext % self.n * self.n) % self.n_square


@dataclass(frozen=True, repr=False)
class PrimeFactor:
    """One prime of n, with what decrypts modulo that prime."""

    prime: mpz
    square: mpz
    order: mpz  # a ciphertext's randomness to this power is 1 modulo the square
    scale: mpz  # undoes what that power does to the plaintext

    @classmethod
    def of(cls, prime: mpz, order: mpz, n: mpz) -> "PrimeFactor":
        return cls(prime, prime * prime, order, gmpy2.invert(order * (n // prime), prime))

    def residue(self, ciphertext: mpz) -> int:
        """The plaintext modulo this prime."""
        multiple, rest = divmod(powmod(ciphertext, self.order, self.square), self.prime)
        if rest != 1:
            raise SecretCheckError("The peer sent an invalid Paillier ciphertext.")
        return int(multiple * self.scale % self.prime)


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

    def decrypt(self, ciphertexts: Sequence[mpz], bits: int) -> list[int]:
        """The plaintexts, each of which the protocol keeps in [0, 2^bits).

        Plaintexts below one prime need only that prime's half of the work, and several short
        ones share it.
        """
        together = self.public.size.decrypted_together(bits)
        if not together:
            return [_below(self._decrypt_fully(one), bits) for one in ciphertexts]
        groups = chunks(ciphertexts, together)
        return [plaintext for group in groups for plaintext in self._decrypt_short(group, bits)]

    def _decrypt_fully(self, ciphertext: mpz) -> int:
        return self.private.crt(*(factor.residue(ciphertext) for factor in self.factors))

    def _decrypt_short(self, ciphertexts: Sequence[mpz], bits: int) -> list[int]:
        factor, square = self.factors[0], self.factors[0].square
        joined = mpz(1)
        for ciphertext in reversed(ciphertexts):
            joined = (powmod(joined, 1 << bits, square) if joined != 1 else 1) * ciphertext % square
        packed = _below(factor.residue(joined), bits * len(ciphertexts))
        return unpack_shifted(packed, bits, len(ciphertexts))


@dataclass(frozen=True)
class Encryptor:
    """Encryption by the key's owner, who can work modulo p² and q² apart."""

    key: SecretKey
    comb: Comb

    @classmethod
    def plan(cls, key: SecretKey, uses: int, table_bytes: int) -> "Encryptor":
        size = key.public.size
        return cls(key, Comb.plan(size.exponent_bits, uses, table_bytes // size.entry_bytes))

    def encrypt(self, plaintexts: Iterable[int]) -> list[mpz]:
        public, (p, q) = self.key.public, self.key.factors
        p_table = fixed_base(public.base % p.square, p.square, self.comb)
        q_table = fixed_base(public.base % q.square, q.square, self.comb)
        inverse = gmpy2.invert(p.square, q.square)
        ciphertexts = []
        for plaintext in plaintexts:
            p_exponent, q_exponent = self._exponents()
            low, high = p_table.power(p_exponent), q_table.power(q_exponent)
            zero = low + (high - low) * inverse % q.square * p.square
            ciphertexts.append(public.add_plain(zero, plaintext))
        return ciphertexts

    def _exponents(self) -> list[int]:
        """A fresh exponent, as each of the two primes needs it."""
        size = self.key.public.size
        if size.subgroup:  # together these are one exponent that is uniform modulo h's order
            return [secrets.randbelow(int(factor.order)) for factor in self.key.factors]
        return 2 * [secrets.randbits(size.exponent_bits)]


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

    def reply(self, ciphertext: mpz, mask: int) -> mpz:
        """A ciphertext of the plaintext plus `mask` that shows nothing of how it was made."""
        key = self.key
        zero = fixed_base(key.base, key.n_square, self.comb).power(secrets.randbits(self.bits))
        return key.add_plain(ciphertext, mask) * zero % key.n_square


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


def _below(plaintext: int, bits: int) -> int:
    if plaintext >> bits:
        raise SecretCheckError("The peer sent a Paillier ciphertext whose content is out of range.")
    return plaintext


def _integers(data: Bytes, size: int) -> list[mpz]:
    return [mpz.from_bytes(each, "little") for each in chunks(bytes(data), size)]
