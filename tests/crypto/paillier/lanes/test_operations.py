"""The lanes beside GMP and `phe`, at every size of key that a config accepts."""

import math
import random

import numpy as np
import phe
import pytest
from gmpy2 import mpz

from sparsefed.crypto.paillier import gmp
from sparsefed.crypto.paillier.arithmetic import WeightedRows, to_bytes, to_integers
from sparsefed.crypto.paillier.lanes import operations as lanes
from sparsefed.crypto.paillier.lanes import sums
from sparsefed.crypto.paillier.powers import Comb
from sparsefed.crypto.paillier.scheme import PrimeFactor

SUPPORTED, FOR_TESTS = range(3072, 8193, 256), range(512, 3072, 64)
# Finding large primes takes seconds. These are the distances to the first prime above three
# quarters of 2^(bits/2), and to the last below that power. Their limbs are nearly all 0, or all 1.
PRIME_GAPS = {
    3072: (1837, 3453),
    3328: (77, 1233),
    3584: (1291, 963),
    3840: (121, 1503),
    4096: (439, 1557),
    4352: (2105, 1833),
    4608: (6527, 1857),
    4864: (409, 3723),
    5120: (2995, 75),
    5376: (1801, 2529),
    5632: (145, 2247),
    5888: (3085, 89),
    6144: (1319, 47),
    6400: (4277, 1683),
    6656: (1039, 2639),
    6912: (599, 695),
    7168: (4507, 429),
    7424: (1291, 3449),
    7680: (361, 4953),
    7936: (817, 3723),
    8192: (3389, 2549),
}
COMB = Comb(2, 3, 4)


def units(rng, n, count):
    """Ciphertexts: first the extreme ones, and then random ones."""
    square, length = n * n, (n * n).bit_length()
    extremes = [1, square - 1, n - 1, n + 1, square - n - 1, (1 << length - 1) - 1, 1 << length - 2]
    found = [each for each in extremes if math.gcd(each, n) == 1]
    while len(found) < count:
        found += [each for each in [rng.randrange(square)] if math.gcd(each, n) == 1]
    return found[:count]


def on_both(name, *arguments):
    result = getattr(lanes, name)(*arguments)
    assert result == getattr(gmp, name)(*arguments)
    return result


def sums_on_both(n, ciphertexts, rows):
    ours, theirs = (path.weighted_sums(n, path.load(n, ciphertexts), rows) for path in (lanes, gmp))
    assert ours == theirs
    return ours


@pytest.mark.parametrize("bits", [*FOR_TESTS, *SUPPORTED])
def test_every_operation_gives_gmps_bytes(bits):
    """The arithmetic needs no primes, so random numbers without a common factor stand in."""
    rng, width, p, q = random.Random(bits), bits // 4, 1, 1
    while p == q or math.gcd(p, q) != 1:
        p, q = (mpz(rng.getrandbits(bits // 2) | 3 << bits // 2 - 2 | 1) for _ in range(2))
    n, count = p * q, rng.choice([9, 10, 11, 13, 15, 17])
    *values, base = map(mpz, units(rng, int(n), count + 1))
    ciphertexts = to_bytes(values, width)
    plaintexts = [0, 1, -1, int(n) - 1, *(rng.randrange(-n, n) for _ in range(count - 4))]
    exponents = [0, 2**COMB.bits - 1, *(rng.getrandbits(COMB.bits) for _ in range(count - 2))]

    on_both("encrypt", [p, q], base, COMB, [exponents, exponents[::-1]], plaintexts)
    on_both("rerandomise", n, base, COMB, ciphertexts, exponents, plaintexts)
    on_both("rerandomise", n, base, COMB, ciphertexts, [0] * count, [0] * count)
    for together in (1, 4):
        on_both("joined_powers", p, mpz(rng.getrandbits(20) | 1), ciphertexts, width, together, 3)
    rows = [
        [(rng.randrange(count), rng.randint(-9, 9)) for _ in range(rng.randrange(6))]
        for _ in range(count)
    ]
    sums_on_both(n, ciphertexts, WeightedRows.of(rows))


@pytest.mark.parametrize("bits", SUPPORTED)
def test_encrypting_summing_and_decrypting_agree_with_phe(bits, monkeypatch):
    monkeypatch.delenv("SPARSEFED_PAILLIER", raising=False)
    rng, width, (above, below) = random.Random(bits), bits // 4, PRIME_GAPS[bits]
    p, q = mpz(3 << bits // 2 - 2) + above, mpz(1 << bits // 2) - below
    n = p * q
    public = phe.PaillierPublicKey(int(n))
    private = phe.PaillierPrivateKey(public, int(p), int(q))
    base, plaintexts = mpz(public.raw_encrypt(0, 3)), [int(n) - 1, 0, rng.randrange(n)]

    fresh = lanes.encrypt([p, q], base, COMB, [[1, 5, 99]] * 2, plaintexts)
    assert to_integers(fresh, width)[0] == public.raw_encrypt(plaintexts[0], 3)
    total = sums_on_both(n, fresh, WeightedRows.of([[(0, 3), (1, 7), (2, -2)]]))
    reply = lanes.rerandomise(n, base, COMB, total, [77], [11])
    expected = (3 * plaintexts[0] - 2 * plaintexts[2] + 11) % n
    assert private.raw_decrypt(int.from_bytes(reply, "little")) == expected
    halves = [PrimeFactor.of(r, r - 1, n).residues(fresh + reply, width, 1, 0) for r in (p, q)]
    assert [private.crt(*pair) for pair in zip(*halves, strict=True)] == [*plaintexts, expected]


N = mpz(2**255 - 19) * (2**257 - 93)
WEIGHTS = {
    "links": lambda rng: rng.choice([-1, -2]),
    "scaled links": lambda rng: rng.choice([-256, -512]),
    "positive": lambda rng: rng.randint(1, 600),
    "signed": lambda rng: rng.randint(-(2**44), 2**44),
    "zeros": lambda rng: 0,
    "long": lambda rng: rng.randint(-(2**300), 2**300),
    "shifted": lambda rng: rng.getrandbits(33) << 146 * rng.randrange(4),
}


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("count", [1, 7, 8, 21])
@pytest.mark.parametrize("bits_per_batch", [600, sums.BITS_PER_BATCH])
def test_sums_with_weights_of_any_kind(kind, count, bits_per_batch, monkeypatch):
    monkeypatch.setattr(sums, "BITS_PER_BATCH", bits_per_batch)
    rng = random.Random(count)
    values = units(rng, int(N), 12)
    pairs = [
        [(rng.randrange(12), WEIGHTS[kind](rng)) for _ in range(rng.choice([0, 1, 2, 30]))]
        for _ in range(count)
    ]
    rows = WeightedRows.of(pairs)
    if kind not in ("long", "shifted"):
        rows = WeightedRows(rows.starts, rows.columns, rows.weights.astype(np.int64))
    expected = [math.prod(pow(values[c], w, N * N) for c, w in row) % (N * N) for row in pairs]
    assert to_integers(sums_on_both(N, to_bytes(values, 128), rows), 128) == expected


def test_nothing_goes_in_and_nothing_comes_out():
    assert (
        on_both("encrypt", [mpz(2**255 - 19), mpz(2**257 - 93)], N - 2, COMB, [[], []], []) == b""
    )
    assert on_both("rerandomise", N, N - 2, COMB, b"", [], []) == b""
    assert on_both("joined_powers", N, mpz(5), b"", 128, 3, 4) == []
    assert sums_on_both(N, b"", WeightedRows.of([[], []])) == to_bytes([1, 1], 128)
