"""Paillier's arithmetic in vector lanes. `arithmetic` says what each function does."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from gmpy2 import invert, mpz

from sparsefed.crypto.paillier.arithmetic import WeightedRows, width_of
from sparsefed.crypto.paillier.lanes import sums
from sparsefed.crypto.paillier.lanes.modulus import SquareModulus, square_modulus
from sparsefed.crypto.paillier.lanes.montgomery import SQUARE
from sparsefed.crypto.paillier.powers import TABLES_KEPT, Comb
from sparsefed.crypto.ring import Bytes


def encrypt(
    primes: Sequence[mpz],
    base: mpz,
    comb: Comb,
    exponents: Sequence[Sequence[int]],
    plaintexts: Sequence[int],
) -> bytes:
    p, q = primes
    digits = []
    for prime, own_exponents in zip(primes, exponents, strict=True):
        digits += np.hsplit(_powers(square_modulus(prime), base, comb, own_exponents), 2)
    modulus = square_modulus(p * q)
    zeros = modulus.sum_of_multiples(digits, _digit_factors(p, q))
    return modulus.dump(zeros, width_of(p * q), plaintexts)


@lru_cache(maxsize=1)
def _digit_factors(p: mpz, q: mpz) -> list[mpz]:
    """What each digit of a value modulo p², and of one modulo q², adds to the number modulo n²."""
    factors = []
    for prime, other in ((p, q), (q, p)):
        own = square_modulus(prime)
        # This is 1/R modulo the prime's square, and 0 modulo the other's.
        unit = other**2 * invert(other**2 * own.radix, own.square)
        factors += [unit, unit * prime]
    return factors


def rerandomise(
    n: mpz,
    base: mpz,
    comb: Comb,
    ciphertexts: Bytes,
    exponents: Sequence[int],
    masks: Sequence[int],
) -> bytes:
    modulus = square_modulus(n)
    fresh = modulus.multiply(load(n, ciphertexts), _powers(modulus, base, comb, exponents))
    return modulus.dump(fresh, width_of(n), masks)


def load(n: mpz, ciphertexts: Bytes) -> np.ndarray:
    return square_modulus(n).load(ciphertexts, width_of(n))


def weighted_sums(n: mpz, loaded: np.ndarray, rows: WeightedRows) -> bytes:
    modulus = square_modulus(n)
    return modulus.dump(sums.weighted_sums(modulus, loaded, rows), width_of(n))


def joined_powers(
    prime: mpz, exponent: mpz, ciphertexts: Bytes, width: int, together: int, shift: int
) -> list[mpz]:
    modulus = square_modulus(prime)
    values = modulus.load(ciphertexts, width)
    if (together := min(together, len(values))) > 1:
        # Horner's rule, from each group's last value down. Ones fill up the last group.
        values = np.concatenate([values, np.tile(modulus.one, (-len(values) % together, 1))])
        groups = np.arange(len(values)).reshape(-1, together)
        steps = np.full((len(groups), (together - 1) * (shift + 1) + 1), SQUARE)
        steps[:, :: shift + 1] = groups[:, ::-1]
        values = modulus.even_chains(values, steps)
    return modulus.numbers(modulus.power(values, exponent))


def _powers(modulus: SquareModulus, base: mpz, comb: Comb, exponents: Sequence[int]) -> np.ndarray:
    steps = np.full((len(exponents), comb.rounds, 1 + comb.blocks), SQUARE)
    steps[:, :, 1:] = comb.positions(exponents)
    chains = steps.reshape(len(exponents), comb.products_to_use)[:, 1:]  # no squaring comes first
    return modulus.even_chains(_table(modulus, base, comb), chains)


@lru_cache(TABLES_KEPT)
def _table(modulus: SquareModulus, base: mpz, comb: Comb) -> np.ndarray:
    """The comb's table for a base. A worker builds it once for all its tasks."""
    table = np.empty((comb.blocks, 1 << comb.teeth, 2 * modulus.size), np.int64)
    table[:, 0] = modulus.one
    for block, bases in zip(table, comb.block_bases(base, modulus.square), strict=True):
        for tooth, value in enumerate(modulus.values_of(bases)):
            known = 1 << tooth
            block[known : 2 * known] = modulus.multiply(block[:known], np.tile(value, (known, 1)))
    return table.reshape(comb.entries, -1)
