import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsefed.errors import LimitError, PeerError
from sparsefed.protocols.baselines import s3rec_ins
from tests.support.paillier import ORDER, exponents_drawn
from tests.support.protocols import check_exact, make_spec, random_matrix, random_values, run


def test_two_ciphertexts_go_out_for_each_non_zero_and_factor_and_few_come_back():
    spec, matrix = make_spec("s3rec-ins", 12, 5), random_matrix(12, 0.4)
    own, fresh = exponents_drawn(spec, matrix)
    assert len(set(own)) == 4 * matrix.nnz * spec.factors  # one for each prime
    assert len(fresh) <= matrix.nnz * spec.factors / 4 + 2
    assert max(fresh) > ORDER << 76


def test_products_that_span_several_rounds(monkeypatch):
    monkeypatch.setattr(s3rec_ins, "MESSAGES_PER_ROUND", 2)
    check_exact(make_spec("s3rec-ins", 12, 5), random_matrix(12, 0.4))


def test_locations_past_the_memory_are_refused():
    with pytest.raises(LimitError, match="memory_limit"):
        check_exact(make_spec("s3rec-ins", 12, 1, buffer_bytes=1000), np.ones((12, 12), np.int64))


@pytest.mark.parametrize("kind", ["row-lengths", "columns", "triple-offer", "triple-answer"])
@pytest.mark.parametrize("damage", [lambda p: p[:-1], lambda p: b"\xff" * len(p)])
def test_a_damaged_message_ends_the_run(kind, damage):
    with pytest.raises(PeerError):
        check_exact(
            make_spec("s3rec-ins", 5, 2),
            random_matrix(5, 0.5),
            tamper=lambda found, payload: damage(payload) if found == kind else payload,
        )


@settings(max_examples=25)
@given(st.sampled_from(["row-lengths", "columns"]), st.binary(min_size=16, max_size=16))
def test_garbled_locations_give_shares_or_a_peer_error(kind, noise):
    def tamper(found, payload):
        return noise[: len(payload)] if found == kind else payload

    spec = make_spec("s3rec-ins", 4, 1)
    with contextlib.suppress(PeerError):
        outcome = run(spec, random_matrix(4, 0.5), random_values(spec), tamper=tamper)
        assert outcome.rating_shares[0].shape == spec.shape
