"""Paillier encryption on `phe` keys, with the arithmetic in GMP.

A ciphertext is (1 + m·n)·(h^n)^a mod n², where h = -x² mod n is part of the public key and a is a
fresh exponent of half n's length (Damgård, Jurik and Nielsen, 2010). The base is fixed, so its
powers come from a table. Everything here can be pickled, to be sent to a party's own workers.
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


@dataclass(frozen=True)
class SecretKey:
    public: PublicKey
    private: phe.PaillierPrivateKey = field(repr=False)

    @classmethod
    def generate(cls, size: KeySize) -> "SecretKey":
        """A key with p ≡ q ≡ 3 mod 4 and gcd(p - 1, q - 1) = 2, as the short exponents require."""
        p, q = _blum_prime(size.bits // 2), _blum_prime(size.bits // 2)
        while gmpy2.gcd(p - 1, q - 1) != 2:
            q = _blum_prime(size.bits // 2)
        n = p * q
        h = -(mpz(secrets.randbelow(int(n))) ** 2) % n
        private = phe.PaillierPrivateKey(phe.PaillierPublicKey(int(n)), int(p), int(q))
        return cls(PublicKey.of(size, n, h), private)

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
        key = self.private
        low, high = _residue(ciphertext, key.p, key.hp), _residue(ciphertext, key.q, key.hq)
        return key.crt(low, high)

    def _decrypt_short(self, ciphertexts: Sequence[mpz], bits: int) -> list[int]:
        key, square = self.private, mpz(self.private.psquare)
        joined = mpz(1)
        for ciphertext in reversed(ciphertexts):
            joined = (powmod(joined, 1 << bits, square) if joined != 1 else 1) * ciphertext % square
        packed = _below(_residue(joined, key.p, key.hp), bits * len(ciphertexts))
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
        public, private = self.key.public, self.key.private
        p_square, q_square = mpz(private.psquare), mpz(private.qsquare)
        p_table = fixed_base(public.base % p_square, p_square, self.comb)
        q_table = fixed_base(public.base % q_square, q_square, self.comb)
        inverse = gmpy2.invert(p_square, q_square)
        ciphertexts = []
        for plaintext in plaintexts:
            exponent = secrets.randbits(public.size.exponent_bits)
            low, high = p_table.power(exponent), q_table.power(exponent)
            zero = low + (high - low) * inverse % q_square * p_square
            ciphertexts.append(public.add_plain(zero, plaintext))
        return ciphertexts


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


def _blum_prime(bits: int) -> mpz:
    """A random prime ≡ 3 mod 4. Its two top bits are set, so a product of two has full length."""
    while True:
        candidate = mpz(secrets.randbits(bits) | 3 << (bits - 2) | 3)
        if gmpy2.is_prime(candidate):
            return candidate


def _residue(ciphertext: mpz, prime: int, factor: int) -> int:
    """The plaintext modulo one prime."""
    return int((powmod(ciphertext, prime - 1, prime * prime) - 1) // prime * factor % prime)


def _below(plaintext: int, bits: int) -> int:
    if plaintext >> bits:
        raise SecretCheckError("The peer sent a Paillier ciphertext whose content is out of range.")
    return plaintext


def _integers(data: Bytes, size: int) -> list[mpz]:
    return [mpz.from_bytes(each, "little") for each in chunks(bytes(data), size)]
