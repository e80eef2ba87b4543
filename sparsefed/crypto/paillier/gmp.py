"""Paillier's arithmetic in GMP, one value at a time. `arithmetic` says what each function does."""

import heapq
from collections.abc import Iterable, Sequence
from functools import lru_cache

from gmpy2 import invert, mpz, powmod

from sparsefed.crypto.paillier.arithmetic import WeightedRows, to_bytes, to_integers, width_of
from sparsefed.crypto.paillier.powers import TABLES_KEPT, Comb
from sparsefed.crypto.ring import Bytes
from sparsefed.spans import chunks


def encrypt(
    primes: Sequence[mpz],
    base: mpz,
    comb: Comb,
    exponents: Sequence[Sequence[int]],
    plaintexts: Sequence[int],
) -> bytes:
    p, q = primes
    n, p_square, q_square = p * q, p * p, q * q
    lows = _powers(base, p_square, comb, exponents[0])
    highs = _powers(base, q_square, comb, exponents[1])
    inverse = invert(p_square, q_square)
    zeros = [
        low + (high - low) * inverse % q_square * p_square
        for low, high in zip(lows, highs, strict=True)
    ]
    return _with_plaintexts(n, zeros, plaintexts)


def rerandomise(
    n: mpz,
    base: mpz,
    comb: Comb,
    ciphertexts: Bytes,
    exponents: Sequence[int],
    masks: Sequence[int],
) -> bytes:
    n_square = n * n
    pairs = zip(load(n, ciphertexts), _powers(base, n_square, comb, exponents), strict=True)
    return _with_plaintexts(n, [ciphertext * zero % n_square for ciphertext, zero in pairs], masks)


def load(n: mpz, ciphertexts: Bytes) -> list[mpz]:
    return to_integers(ciphertexts, width_of(n))


def weighted_sums(n: mpz, loaded: list[mpz], rows: WeightedRows) -> bytes:
    n_square, sums = n * n, []
    for row in rows.rows():
        positive = [(loaded[column], weight) for column, weight in row if weight > 0]
        total = product_of_powers(positive, n_square)
        if negative := [(loaded[column], -weight) for column, weight in row if weight < 0]:
            total = total * invert(product_of_powers(negative, n_square), n_square) % n_square
        sums.append(total)
    return to_bytes(sums, width_of(n))


def joined_powers(
    prime: mpz, exponent: mpz, ciphertexts: Bytes, width: int, together: int, shift: int
) -> list[mpz]:
    square, powers = prime * prime, []
    for *lower, joined in chunks(to_integers(ciphertexts, width), together):
        for ciphertext in reversed(lower):
            joined = powmod(joined, 1 << shift, square) * ciphertext % square
        powers.append(powmod(joined, exponent, square))
    return powers


def _with_plaintexts(n: mpz, ciphertexts: list[mpz], plaintexts: Sequence[int]) -> bytes:
    """Add a plaintext to each: c·(1 + m·n) = c + (c·m mod n)·n needs only shorter products."""
    n_square, pairs = n * n, zip(ciphertexts, plaintexts, strict=True)
    return to_bytes([(c + c % n * m % n * n) % n_square for c, m in pairs], width_of(n))


def _powers(base: mpz, modulus: mpz, comb: Comb, exponents: Sequence[int]) -> list[mpz]:
    table, powers = _table(base, modulus, comb), []
    for rounds in comb.positions(exponents).tolist():
        power = mpz(1)
        for positions in rounds:
            power = power * power % modulus
            for position in positions:
                power = power * table[position] % modulus
        powers.append(power)
    return powers


@lru_cache(TABLES_KEPT)
def _table(base: mpz, modulus: mpz, comb: Comb) -> list[mpz]:
    """The comb's table for a base. A worker builds it once for all its tasks."""
    table = []
    for bases in comb.block_bases(base, modulus):
        block = [mpz(1)]
        for tooth in bases:
            block += [entry * tooth % modulus for entry in block]
        table += block
    return table


def product_of_powers(factors: Iterable[tuple[mpz, int]], modulus: mpz) -> mpz:
    """The product of base^exponent over (base, exponent) pairs, with positive exponents.

    This is Bos and Coster's method: a^e·b^f = a^(e mod f)·(a^(e div f)·b)^f, applied to the two
    largest exponents until one is left. Equal exponents cost one product each.
    """
    groups: dict[int, mpz] = {}
    for base, exponent in factors:
        groups[exponent] = groups[exponent] * base % modulus if exponent in groups else base
    if not groups:
        return mpz(1)
    heap = [-exponent for exponent in groups]
    heapq.heapify(heap)
    while len(heap) > 1:
        largest, second = -heapq.heappop(heap), -heap[0]
        base = groups.pop(largest)
        times, rest = divmod(largest, second)
        raised = base if times == 1 else powmod(base, times, modulus)
        groups[second] = groups[second] * raised % modulus
        if rest in groups:
            groups[rest] = groups[rest] * base % modulus
        elif rest:
            groups[rest] = base
            heapq.heappush(heap, -rest)
    exponent, base = groups.popitem()
    return powmod(base, exponent, modulus)
