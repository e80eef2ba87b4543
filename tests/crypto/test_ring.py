import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.crypto import ring
from sparsefed.errors import PeerError


@given(st.data(), st.integers(1, 64))
def test_packing_is_the_little_endian_bit_string(data, width):
    values = data.draw(st.lists(st.integers(0, 2**width - 1), max_size=70))
    whole = sum(value << at * width for at, value in enumerate(values))
    packed = ring.pack(np.array(values, np.uint64), width)
    assert packed == whole.to_bytes(ring.packed_size(len(values), width), "little")
    assert ring.unpack(packed, len(values), width).tolist() == values


@given(st.binary(max_size=24), st.integers(0, 4), st.integers(2, 2**61))
def test_any_bytes_give_residues_or_a_refusal(payload, count, modulus):
    try:
        values = ring.unpack_residues(payload, count, modulus)
    except PeerError:
        return
    assert len(payload) == ring.packed_size(count, ring.bits(modulus))
    assert len(values) == count and all(value < modulus for value in values.tolist())


def test_a_value_at_the_modulus_is_refused():
    with pytest.raises(PeerError, match="out of range"):
        ring.unpack_residues(ring.pack(np.array([4, 5]), 3), 2, 5)


@given(st.sampled_from([2, 3, 2**41, 2**61 - 1]), st.integers(-(2**62), 2**62), st.integers(0, 9))
def test_arithmetic_matches_python_integers(modulus, left, right):
    a, b = (ring.reduce(np.array([value]), modulus) for value in (left, right))
    assert ring.add(a, b, modulus).item() == (left + right) % modulus
    assert ring.subtract(b, a, modulus).item() == (right - left) % modulus
    assert ring.negate(a, modulus).item() == -left % modulus
    centered = ring.centered(a, modulus).item()
    assert (centered - left) % modulus == 0 and -modulus <= 2 * centered < modulus
