"""What every protocol and layout owes: shares that add up to L·X exactly, or a refusal."""

import os
import zlib

import numpy as np
import pytest
from scipy import sparse

from sparsefed.config.protocol import LimitsConfig
from sparsefed.errors import LimitError, PeerError, SparsefedError
from sparsefed.party.encoding import Encoding
from sparsefed.protocols.registry import MODULES, find
from sparsefed.protocols.spec import MAX_RING_BITS
from sparsefed.protocols.steps.locations import off_diagonal
from tests.support.protocols import (
    VARIANTS,
    check_exact,
    make_spec,
    random_matrix,
    random_values,
    run,
)

# Each PIR query takes a large part of a second, whatever the size of the database.
BY_PIR = {"sen-pir", "sen-paper-pir", "s3rec-sen"}
SECURE = [variant for variant in VARIANTS if variant != "plain"]
HIDING = [v for v in SECURE if v not in ("ins", "ins-paper", "s3rec-ins")]

# Users and factors on either side of each packing boundary: 8,192 slots, windows of 64,
# and the 5 slots (2 to a CRT plaintext) that a test key holds. Epoch boundaries: test_prepared.
BOUNDARIES = {
    "plain": [(1, 1)],
    "prepared": [(4, 1024), (5, 1024), (3, 1365), (3, 1366), (40, 258)],
    "ins": [(8, 1024), (9, 1024), (128, 1), (129, 64)],
    "ins-paper": [(5, 2048), (6, 2048), (3, 1)],
    "nospa": [(63, 1), (64, 2), (65, 1), (129, 1)],
    "sen": [(2, 2), (2, 5), (2, 6), (2, 11), (3, 258)],
    "sen-full-group": [(2, 2), (2, 6)],
    "sen-pir": [(2, 5), (2, 6)],
    "sen-paper": [(users, 2) for users in range(1, 8)],
    "sen-paper-pir": [(2, 1), (3, 1), (4, 1)],
    "s3rec-ins": [(2, factors) for factors in range(1, 8)],
    "s3rec-sen": [(2, 2), (2, 3)],
}


@pytest.fixture(params=VARIANTS)
def variant(request):
    return request.param


def small(variant, epochs=1, **changes):
    users, factors = (3, 2) if variant in BY_PIR else (9, 3)
    return make_spec(variant, users, factors, epochs, **changes)


def test_the_suite_covers_every_protocol():
    covered = {(spec.name, spec.layout) for spec in map(small, VARIANTS)}
    assert covered == {(name, layout or "slots") for name, layout in MODULES}


def test_random_weighted_directed_graph(variant):
    spec = small(variant, epochs=2)
    check_exact(spec, random_matrix(spec.users, 0.6, seed=1))


def test_empty_graph(variant):
    spec = small(variant)
    check_exact(spec, np.zeros((spec.users, spec.users), np.int64))


@pytest.mark.parametrize("weight", [0, -7])
def test_one_user(variant, weight):
    check_exact(make_spec(variant, 1, 2), np.array([[weight]]))


def test_self_links_alone(variant):
    spec = small(variant)
    check_exact(spec, np.diag(np.arange(spec.users) - 1))


def test_a_hub_linked_to_everyone(variant):
    spec = small(variant) if variant in BY_PIR else make_spec(variant, 20, 2)
    matrix = np.eye(spec.users, dtype=np.int64)
    matrix[0, :] = matrix[:, 0] = -1
    matrix[0, 0] = spec.users - 1
    check_exact(spec, matrix)


def test_weights_that_cancel_or_round_to_zero(variant):
    encoding = Encoding(LimitsConfig(weight_bits=2), symmetrize=False, product="laplacian")
    rounded = encoding.matrix(sparse.csr_matrix([[0, 0.01, 0], [0, 0, 0.5], [0.1, 0, 0]]))
    assert rounded[0].nnz == 0
    # Row 0 gets a stored zero and a repeated entry that cancels; row 1 cancels on equal vectors.
    entries = (np.r_[0, 5, -5, rounded.data], np.r_[1, 2, 2, rounded.indices])
    matrix = sparse.csr_array((*entries, np.r_[0, rounded.indptr[1:] + 3]), shape=(3, 3))
    x = np.array([[9, 9], [4, -6], [2, -3]])
    outcome = check_exact(make_spec(variant, 3, 2), matrix, [x])
    assert not outcome.opened[0][:2].any()


def test_x_of_zeros_then_partly_zeros(variant):
    spec = small(variant, epochs=2)
    zeros, partly = np.zeros(spec.shape, np.int64), random_values(spec)[0]
    partly[::2] = 0
    check_exact(spec, random_matrix(spec.users, 0.7), [zeros, partly])


@pytest.mark.parametrize(
    ("variant", "users", "factors"), [(v, *size) for v in VARIANTS for size in BOUNDARIES[v]]
)
def test_sizes_around_packing_boundaries(variant, users, factors):
    matrix = np.random.default_rng(users).choice([-3, -1, 1, 2], (users, users))
    check_exact(make_spec(variant, users, factors), matrix)


@pytest.mark.parametrize(
    ("max_value", "max_row_sum"),
    [(2**19 - 1, 2**21), (2**20 - 1, 2 ** (MAX_RING_BITS - 21)), (1, 1)],
)
def test_values_at_the_limits(variant, max_value, max_row_sum):
    spec = make_spec(variant, 3, 2, max_value=max_value, max_row_sum=max_row_sum)
    half = max_row_sum // 2
    matrix = np.array([[0, max_row_sum, 0], [half, half - max_row_sum, 0], [0, 0, -max_row_sum]])
    x = np.array([[1, -1], [-1, 1], [1, -1]]) * max_value
    assert (abs(check_exact(spec, matrix, [x]).opened[0]) == max_value * max_row_sum).all()


@pytest.mark.parametrize("value", [2**19, -(2**19), -(2**63)])
def test_a_value_past_the_limit_is_refused(variant, value):
    spec = small(variant)
    x = np.zeros(spec.shape, np.int64)
    x[-1, -1] = value
    with pytest.raises(LimitError, match="max_value"):
        find(spec).rating(spec, None, None).multiply(x)


@pytest.mark.parametrize("row", [[2**12, -(2**12), 1], [2**62, 2**62, 2**62]])
def test_a_row_past_the_limit_is_refused(variant, row):
    spec = make_spec(variant, 3, 2)
    with pytest.raises(LimitError, match="max_degree"):
        find(spec).social(spec, sparse.csr_array([[0] * 3, row, [0] * 3]), None, None)


def test_limits_that_no_ring_holds_are_refused():
    with pytest.raises(LimitError, match="weight_bits"):
        make_spec("prepared", 2, 2, max_value=2**22, max_row_sum=2**22)


def test_a_forked_copy_of_a_half_refuses_to_use_its_masks(monkeypatch):
    spec = small("prepared")
    rating = find(spec).rating(spec, None, None)
    social = find(spec).social(spec, random_matrix(spec.users, 0.5), None, None)
    monkeypatch.setattr(os, "getpid", os.getppid)
    for multiply in (lambda: rating.multiply(random_values(spec)[0]), social.multiply):
        with pytest.raises(SparsefedError, match="fork"):
            multiply()


def test_more_products_than_agreed_are_refused():
    spec = small("prepared")
    with pytest.raises(LimitError, match="used up"):
        run(spec, random_matrix(spec.users, 0.5), random_values(spec) * 2)


@pytest.mark.parametrize("variant", SECURE)
def test_shares_and_messages_look_random_on_inputs_that_are_not(variant):
    """With X = 0 and even weights, a share that lacks its mask is zero or even."""
    users, factors = (2, 8) if variant in BY_PIR else (4, 8)
    spec = make_spec(variant, users, factors, epochs=2)
    matrix = sparse.csr_array(np.full((users, users), 2))
    outcome = run(spec, matrix, [np.zeros(spec.shape, np.int64)] * 2)
    for shares in (outcome.rating_shares, outcome.social_shares):
        values = np.array(shares)
        assert np.unique(values).size >= values.size - 1
        assert 0 < (values & 1).sum() < values.size
    for _, kind, payload in outcome.messages:
        assert len(zlib.compress(payload, 1)) > 0.9 * len(payload), kind


@pytest.mark.parametrize("variant", HIDING)
def test_messages_follow_from_public_values_alone(variant):
    spec = small(variant)
    assert not find(spec).shows_locations
    graphs = [random_matrix(spec.users, density) for density in (0, 0.9)]
    first, second = (
        run(spec, graph, random_values(spec, seed)) for seed, graph in enumerate(graphs)
    )
    assert first.transcript == second.transcript


def test_counted_traffic_matches_a_real_run(variant):
    spec = small(variant, epochs=2)
    matrix = random_matrix(spec.users, 0.7, seed=3)
    counts = find(spec).count(spec, np.diff(off_diagonal(matrix).indptr))
    expected = counts.setup + counts.epoch * spec.epochs
    messages = run(spec, matrix, random_values(spec)).messages
    for sender, counted in (("rating", expected.to_social), ("social", expected.to_rating)):
        real = sum(len(payload) for who, _, payload in messages if who == sender)
        assert counted == pytest.approx(real, rel=0.1)
    assert expected.cpu_seconds(budget=0) > 0


@pytest.mark.parametrize("variant", ["plain", "prepared", "ins", "ins-paper", "nospa", "sen"])
def test_each_kind_of_message_is_refused_at_the_wrong_size(variant):
    spec = make_spec(variant, 2, 2)
    inputs = (spec, sparse.csr_array([[1, -1], [-1, 1]]), random_values(spec))
    for number, target in enumerate(sorted({kind for _, kind, _ in run(*inputs).messages})):

        def tamper(kind, payload, target=target, longer=number % 2):
            return payload if kind != target else payload + b"\0" if longer else payload[:-1]

        with pytest.raises(PeerError):
            run(*inputs, tamper=tamper)
