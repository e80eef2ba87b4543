"""The sum kernel against Python's own integers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.protocols.prepared.slicing import MAX_TOTAL_WEIGHT, Slicing, Summands

DEGREE = 256
PRIMES = (2**60 - 93, 2**47 - 115)


def by_kernel(slicing, polynomials, summands, count, cuts=()):
    blocks = np.split(polynomials, range(slicing.block, len(polynomials), slicing.block))
    table = np.stack([slicing.cut(block) for block in blocks])
    parts = []
    for first, part in zip((0, *cuts), np.split(table, cuts, axis=1), strict=True):
        part = np.ascontiguousarray(part)
        part.flags.writeable = False
        parts.append(slicing.sums(part, first, summands, count))
    return [slicing.join(each).tolist() for each in zip(*parts, strict=True)]


def by_integers(slicing, polynomials, summands, count):
    sums = np.zeros((count, len(PRIMES), DEGREE), object)
    for owner, source, shift, weight in zip(*summands, strict=True):
        signed = polynomials[source].astype(object)
        shifted = np.roll(np.hstack([signed, -signed]), shift, axis=1)[:, :DEGREE]
        sums[owner] += int(weight) * shifted
    wanted = sums[..., :: slicing.step][..., : slicing.count]
    return (wanted % np.array(PRIMES, object)[:, None]).tolist()


@given(st.integers(1, 7), st.integers(1, 7), st.booleans(), st.integers(1, 16), st.integers(0, 999))
def test_sums_are_exact_however_the_table_is_divided(users_in, users_out, whole, parts, seed):
    rng = np.random.default_rng(seed)
    shifts = range(1 - users_in, (users_out - 1) * users_in + 1)
    step = 1 if whole else users_in
    slicing = Slicing(PRIMES, DEGREE // step, step, shifts, 3, parts)
    polynomials = rng.integers(0, np.array(PRIMES)[:, None], (7, 2, DEGREE)).astype(np.uint64)
    owners = np.sort(rng.choice([0, 2, 3], 40))  # sums 1 and 4 have no summands
    weights = rng.choice([-1, -1, -1, -2, 1, 2**20 + 1], 40)
    summands = Summands(owners, rng.integers(0, 7, 40), rng.choice(shifts, 40), weights)
    cut = int(rng.integers(1, slicing.block_shape[0]))
    expected = by_integers(slicing, polynomials, summands, 5)
    assert by_kernel(slicing, polynomials, summands, 5, [cut]) == expected


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("count", [1, 64])
def test_the_largest_residues_and_weights_do_not_overflow(sign, count):
    slicing = Slicing(PRIMES, DEGREE, 1, range(-1, 2), 1)
    polynomials = np.repeat(np.array(PRIMES, np.uint64)[None, :, None] - 1, DEGREE, axis=2)
    polynomials[..., ::5] = 0
    zeros = np.zeros(count, np.int64)
    summands = Summands(zeros, zeros, zeros + 1, zeros + sign * MAX_TOTAL_WEIGHT // count)
    assert by_kernel(slicing, polynomials, summands, 1) == by_integers(
        slicing, polynomials, summands, 1
    )
