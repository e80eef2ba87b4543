import numpy as np
import pytest
import tenseal.sealapi as seal

from sparsefed.crypto import randomness
from sparsefed.crypto.bfv.params import slot_params
from sparsefed.crypto.bfv.scheme import scheme_for
from sparsefed.protocols.spec import MAX_RING_BITS


@pytest.mark.parametrize("ring_bits", [2, 29, 33, MAX_RING_BITS])
def test_encoding_and_its_ntt_equal_seals(ring_bits):
    params = slot_params(ring_bits, 1)
    scheme, largest = scheme_for(params), np.full(params.degree, params.modulus - 1, np.uint64)
    random = randomness.uniform(params.degree, params.modulus)
    for slots in (random, random[:5], largest, largest * (random & np.uint64(1))):
        expected = seal.Plaintext()
        seal.BatchEncoder(scheme.context).encode(slots.tolist(), expected)
        assert scheme.slots(slots).to_string() == expected.to_string()
        decoded = scheme.slots_of(scheme.read_coefficients(expected))
        np.testing.assert_array_equal(decoded, scheme.read_slots(expected))
        np.testing.assert_array_equal(scheme.slots_in_ntt_form(slots), scheme.in_ntt_form(expected))


def test_the_largest_coefficients_reach_ntt_form_exactly():
    params = slot_params(MAX_RING_BITS, 1)
    scheme, half = scheme_for(params), params.modulus // 2
    for signs in ([1], [-1], [1, -1], np.random.default_rng(0).choice([1, -1], params.degree)):
        plaintext = scheme.polynomial(np.resize(signs, params.degree) * half)
        decoded = scheme.slots_of(scheme.read_coefficients(plaintext))
        np.testing.assert_array_equal(decoded, scheme.read_slots(plaintext))
        found = scheme.slots_in_ntt_form(scheme.read_slots(plaintext))
        np.testing.assert_array_equal(found, scheme.in_ntt_form(plaintext))
