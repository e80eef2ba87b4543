"""A run of a Paillier protocol, seen with the rating party's key."""

import os
from contextlib import contextmanager
from unittest import mock

import pytest

from sparsefed.crypto.paillier.arithmetic import WeightedRows, to_bytes, to_integers
from sparsefed.crypto.paillier.path import GMP, LANES, VARIABLE, lanes_are_possible, paillier_path
from sparsefed.crypto.paillier.powers import Comb
from sparsefed.crypto.paillier.scheme import SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from tests.support.protocols import TEST_PAILLIER_BITS, check_exact

KEY = SecretKey.generate(KeySize(TEST_PAILLIER_BITS))
PUBLIC = KEY.public
ORDER = KEY.factors[0].order * KEY.factors[1].order
NEEDS_LANES = pytest.mark.skipif(not lanes_are_possible(), reason="this processor has no IFMA")


@pytest.fixture(scope="module", params=[pytest.param(LANES, marks=NEEDS_LANES), GMP])
def path(request):
    """Runs a test on each path of the arithmetic that this processor has."""
    with mock.patch.dict(os.environ, {VARIABLE: GMP if request.param == GMP else "auto"}):
        assert paillier_path() == request.param
        yield request.param


def run_with_known_key(spec, matrix, values=None, **options):
    with mock.patch.object(SecretKey, "generate", return_value=KEY):
        return check_exact(spec, matrix, values, **options)


@contextmanager
def recorded_exponents():
    """The exponents of all powers that are taken from tables meanwhile, on either path."""
    exponents, positions = [], Comb.positions

    def recording(comb, drawn):
        exponents.extend((comb, each) for each in drawn)
        return positions(comb, drawn)

    with mock.patch.object(Comb, "positions", recording):
        yield exponents


def exponents_drawn(spec, matrix):
    """The random exponents of the rating party's ciphertexts, and those of the replies."""
    with recorded_exponents() as drawn:
        run_with_known_key(spec, matrix)
    own_table = drawn[0][0]  # the rating party encrypts first
    own = [exponent for comb, exponent in drawn if comb is own_table]
    return own, [exponent for comb, exponent in drawn if comb is not own_table]


def integers(ciphertexts, public=PUBLIC):
    return to_integers(ciphertexts, public.size.ciphertext_bytes)


def dump(ciphertexts, public=PUBLIC):
    return to_bytes(ciphertexts, public.size.ciphertext_bytes)


def weighted_sums(ciphertexts, rows, public=PUBLIC):
    """A sum for each row of (place, weight) pairs."""
    return public.weighted_sums(public.load(ciphertexts), WeightedRows.of(rows))


def decrypt(ciphertext):
    return KEY.private.raw_decrypt(int(ciphertext))


def randomness_of(ciphertext):
    """All that a ciphertext holds besides its plaintext. Adding a mask does not change it."""
    return ciphertext % PUBLIC.n
