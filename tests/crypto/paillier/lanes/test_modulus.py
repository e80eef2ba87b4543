import random

import numpy as np
import pytest
from gmpy2 import mpz

from sparsefed.crypto.paillier.arithmetic import to_bytes
from sparsefed.crypto.paillier.lanes.instructions import LIMB_BITS, LIMB_MASK
from sparsefed.crypto.paillier.lanes.modulus import SquareModulus, from_limbs, to_limbs
from sparsefed.crypto.paillier.lanes.montgomery import SQUARE

# The smallest, those that leave the least room in one block and in two, and the usual ones.
LENGTHS = [256, 510, 511, 1030, 1536, 3072, 8192]
ROOTS = {
    "ones": lambda bits: (1 << bits) - 1,
    "zeros": lambda bits: (1 << bits - 1) + 1,
    "random": lambda bits: random.Random(bits).getrandbits(bits) | 1 << bits - 1 | 1,
}


def integer(limbs):
    return sum(int(limb) << LIMB_BITS * place for place, limb in enumerate(limbs))


def digits(modulus, value):
    return integer(value[: modulus.size]), integer(value[modulus.size :])


def held(modulus, value):
    """The number that a value's digits make, with its factor R."""
    low, high = digits(modulus, value)
    return (low + high * modulus.root) % modulus.square


@pytest.mark.parametrize("width", [1, 6, 7, 13, 14, 768])
def test_limbs_are_the_numbers_bits(width):
    numbers = [0, 256**width - 1, *(random.Random(seed).getrandbits(8 * width) for seed in (1, 2))]
    data = to_bytes(numbers, width)
    limbs = to_limbs(data, width, 2 * -(-width // 13))
    assert list(map(integer, limbs)) == numbers
    assert limbs.min() >= 0 and limbs.max() <= LIMB_MASK
    assert from_limbs(limbs, width) == data


@pytest.mark.parametrize("kind", ROOTS)
@pytest.mark.parametrize("bits", LENGTHS)
def test_products_of_extreme_digits_are_right_and_keep_their_bound(bits, kind):
    modulus = SquareModulus(mpz(ROOTS[kind](bits)))
    root, half = modulus.root, modulus.width // 2
    extremes = [0, 1, root - 1, root, 16 * root - 1, (1 << bits + 3) - 1]
    pairs = [digit for low in extremes for high in extremes for digit in (low, high)]
    table = to_limbs(to_bytes(pairs, half), half, modulus.size).reshape(-1, 2 * modulus.size)
    rng, rows = np.random.default_rng(bits), np.arange(len(table))
    mixed = np.where(rows % 3, rows[::-1], SQUARE)
    for partners in (rows, rng.permutation(rows), np.full(len(rows), SQUARE), mixed):
        results = modulus.even_chains(table, np.column_stack([rows, partners]))
        assert results.min() >= 0 and results.max() <= LIMB_MASK
        for row, partner, result in zip(rows, partners, results, strict=True):
            other = table[row if partner == SQUARE else partner]
            product = held(modulus, table[row]) * held(modulus, other)
            assert (held(modulus, result) * modulus.radix - product) % modulus.square == 0
            assert max(digits(modulus, result)) < 2 * root


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 30])
def test_chains_of_unequal_lengths_share_the_lanes(count):
    rng, modulus = random.Random(count), SquareModulus(mpz(2**521 - 1))
    numbers = [rng.randrange(1, int(modulus.square)) for _ in range(5)]
    chains = [
        [rng.randrange(5), *(rng.randrange(SQUARE, 5) for _ in range(rng.choice([0, 0, 1, 4, 40])))]
        for _ in range(count)
    ]
    expected = []
    for first, *rest in chains:
        total = numbers[first]
        for step in rest:
            total = total * (total if step == SQUARE else numbers[step]) % modulus.square
        expected.append(total)
    steps = np.array([step for chain in chains for step in chain], np.int64)
    results = modulus.chains(modulus.values_of(numbers), steps, np.cumsum([0, *map(len, chains)]))
    assert modulus.numbers(results) == expected


@pytest.mark.parametrize("steps", [[0, 1], [0, -2], [SQUARE, 0], []])
def test_a_chain_that_would_leave_its_table_is_refused(steps):
    modulus = SquareModulus(mpz(2**127 - 1))
    with pytest.raises(ValueError, match="chain"):
        modulus.chains(modulus.one, np.array(steps, np.int64), np.array([0, len(steps)]))


def test_a_secret_exponent_does_not_change_the_order_of_operations(monkeypatch):
    modulus, patterns, chains = SquareModulus(mpz(2**521 - 1)), [], SquareModulus.chains

    def recording(self, table, steps, starts):
        patterns[-1].append(((steps == SQUARE).tolist(), starts.tolist()))
        return chains(self, table, steps, starts)

    monkeypatch.setattr(SquareModulus, "chains", recording)
    for exponent in (1 << 255, (1 << 256) - 1, random.Random(0).getrandbits(255) | 1 << 255):
        patterns.append([])
        power = modulus.numbers(modulus.power(modulus.values_of([3]), mpz(exponent)))
        assert power == [pow(3, exponent, modulus.square)]
    assert patterns[0] == patterns[1] == patterns[2]
