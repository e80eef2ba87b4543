import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.crypto.paillier.path import arithmetic
from sparsefed.crypto.paillier.powers import Comb
from tests.support.paillier import PUBLIC, dump, integers


@given(st.integers(1, 4), st.integers(1, 6), st.integers(1, 9), st.data())
def test_a_table_of_any_shape_gives_the_power(path, blocks, teeth, rounds, data):
    comb, n, base = Comb(blocks, teeth, rounds), PUBLIC.n, PUBLIC.base
    top = 2**comb.bits - 1
    exponents = [0, top, data.draw(st.integers(0, top))]
    powers = arithmetic().rerandomise(n, base, comb, dump([1] * 3), exponents, [0] * 3)
    assert integers(powers) == [pow(base, exponent, n * n) for exponent in exponents]


@pytest.mark.parametrize("exponent", [-1, 2**6])
def test_an_exponent_outside_the_table_is_refused(exponent):
    with pytest.raises(ValueError, match="does not fit"):
        Comb(1, 2, 3).positions([exponent])


@given(st.integers(1, 4000), st.integers(0, 10**6), st.integers(2, 10**6))
def test_a_plan_covers_the_exponent_within_its_memory(bits, uses, max_entries):
    comb = Comb.plan(bits, uses, max_entries)
    assert comb.bits >= bits
    assert comb.entries <= max_entries


def test_more_uses_earn_a_larger_table():
    few, many = Comb.plan(1536, 2, 10**5), Comb.plan(1536, 10**4, 10**5)
    assert few.entries < many.entries
    assert many.products_to_use < 1536 / 10
