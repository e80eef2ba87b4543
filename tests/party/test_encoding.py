import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from sparsefed.config.protocol import LimitsConfig
from sparsefed.errors import LimitError
from sparsefed.party.encoding import Encoding
from sparsefed.party.integer_graph import encoding_for
from sparsefed.party.social.failures import reason_for_peer
from sparsefed.protocols.base import ProductSpec
from tests.support.parties import config_with


def encoding(product="laplacian", symmetrize=True, **limits):
    return Encoding(LimitsConfig(**limits), symmetrize, product)


def one_link(weight):
    return sparse.csr_matrix([[0, weight], [0, 0]], dtype=float)


@pytest.mark.parametrize("symmetrize", [True, False])
@given(arrays(float, (5, 5), elements=st.floats(0, 4)))
def test_matrices_are_built_from_the_rounded_weights(symmetrize, links):
    np.fill_diagonal(links, 0)
    s = np.rint(links * 256)
    a = (s + s.T) / 2 if symmetrize else s
    expected = {"laplacian": np.diag(s.sum(0) + s.sum(1)) - 2 * a, "sums": a}
    for product, matrix in expected.items():
        chosen = encoding(product, symmetrize, max_degree=max((s + s.T).sum(0).max() / 256, 1))
        found = chosen.matrix(sparse.csr_matrix(links)).toarray()
        assert np.array_equal(found / chosen.weight_scale, matrix / 256)
        assert np.abs(found).sum(1).max() <= chosen.row_bound


def test_a_degree_past_the_limit_is_refused_and_only_its_owner_is_told_what_would_do():
    assert encoding(max_degree=7).matrix(one_link(7)).nnz == 4
    with pytest.raises(LimitError, match=r"limits\.max_degree = 7; 124 would do") as refusal:
        encoding(max_degree=7).matrix(one_link(123.4))
    assert encoding(max_degree=124).matrix(one_link(123.4)).nnz == 4
    assert "124" not in reason_for_peer(refusal.value)
    with pytest.raises(LimitError, match="max_degree"):
        encoding().matrix(one_link(1e300))


def test_a_weight_never_vanishes_silently(caplog):
    with pytest.raises(LimitError, match="fractional weights"):
        encoding(weight_bits=0).matrix(one_link(0.4))
    assert encoding().matrix(one_link(0.001)).nnz == 0 and "rounds them to 0" in caplog.text


@pytest.mark.parametrize("value", [16.0, -16.0, np.nan, np.inf])
def test_a_value_past_the_limit_is_refused(value):
    with pytest.raises(LimitError):
        encoding().encode(np.array([[0.0, value]]))


def test_a_value_just_under_the_limit_is_not_rounded_onto_it():
    assert encoding().encode(np.array([[16 - 1e-9, -0.5]])).tolist() == [[2**19 - 1, -(2**14)]]


def test_the_default_limits_fit_the_fast_rings():
    chosen = encoding_for(config_with(), "laplacian")
    assert (
        ProductSpec("prepared", 11_500, 1, 1, chosen.value_bound, chosen.row_bound).ring_bits == 41
    )
