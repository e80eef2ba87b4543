import math

from gmpy2 import mpz
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.crypto.paillier.gmp import product_of_powers

MODULUS = mpz(2**127 - 1)


@given(st.lists(st.tuples(st.integers(1, 2**126), st.integers(1, 8) | st.integers(1, 2**90))))
def test_product_of_powers(factors):
    expected = math.prod(pow(base, exponent, MODULUS) for base, exponent in factors) % MODULUS
    assert product_of_powers([(mpz(b), e) for b, e in factors], MODULUS) == expected
