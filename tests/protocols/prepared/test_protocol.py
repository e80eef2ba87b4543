from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.compute.processes import ProcessPool
from sparsefed.crypto import ring
from sparsefed.crypto.bfv import params as bfv_params
from sparsefed.errors import LimitError
from sparsefed.protocols.prepared import batch, protocol
from sparsefed.protocols.prepared import plan as prepared_plan
from sparsefed.protocols.prepared.plan import MaskPlan
from sparsefed.protocols.prepared.slicing import LENGTH_STEP
from sparsefed.spans import ceil_div, spans
from tests.support.bfv import record_keys, reply_noise
from tests.support.protocols import check_exact, make_spec, random_matrix, random_values, run


def force_plan(monkeypatch, spec, *packing):
    plan = MaskPlan(*spec.shape, *packing, spec.ring_bits, spec.max_row_sum)
    monkeypatch.setattr(prepared_plan, "choose", lambda _: plan)
    return plan


@pytest.mark.parametrize("users", [11, 12, 13])
@pytest.mark.parametrize(
    "packing",
    [(4, 4, 4, 4096), (4, 16, 1, 4096), (4, 1, 16, 4096), (3, 3, 7, 4096), (4, 6, 5, 8192)],
)
def test_every_packing_is_exact_up_to_a_full_polynomial(monkeypatch, users, packing):
    spec = make_spec("prepared", users, 64, epochs=4)
    force_plan(monkeypatch, spec, *packing)
    check_exact(spec, random_matrix(users, 0.8))


@pytest.mark.parametrize("may_stop_early", [False, True])
@pytest.mark.parametrize("epochs", [3, 4, 7])
def test_batches_of_many_messages_follow_each_other(monkeypatch, epochs, may_stop_early):
    monkeypatch.setattr(prepared_plan, "MESSAGE_COEFFICIENTS", 2 * 4096)
    spec = make_spec("prepared", 9, 3, epochs, may_stop_early=may_stop_early)
    force_plan(monkeypatch, spec, 3, 2, 1, 4096)
    check_exact(spec, random_matrix(9, 0.5))


@pytest.mark.parametrize(("may_stop_early", "ahead"), [(False, True), (True, False)])
def test_the_next_batch_is_prepared_ahead_only_if_it_is_sure_to_be_used(
    monkeypatch, may_stop_early, ahead
):
    spec = make_spec("prepared", 4, 2, epochs=8, may_stop_early=may_stop_early)
    force_plan(monkeypatch, spec, 4, 2, 2, 4096)
    outcome = run(spec, random_matrix(4, 0.5), random_values(spec)[:4])
    assert len(outcome.payloads("masks")) == 1 + ahead


@pytest.mark.parametrize("planned", [1, 4, 10, 30, 150, 500])
def test_batches_for_an_early_stop_send_less_on_average_than_halves_or_one_batch(planned):
    spec = make_spec("prepared", 11_500, 21, planned, may_stop_early=True)

    def mean_bytes(plans):
        """Over a stop after each of the products."""
        left, total = planned, 0
        for plan in plans:
            reply_bytes = plan.params.reply_size(plan.users_out * plan.width)
            total += left * (plan.inputs * plan.params.seeded_size() + plan.replies * reply_bytes)
            left -= plan.epochs
        assert left == 0
        return total / planned

    def sure(epochs):
        return protocol._batch_plans(replace(spec, epochs=epochs, may_stop_early=False))

    halves = [plan for span in spans(planned, ceil_div(planned, 2)) for plan in sure(len(span))]
    rivals = min(mean_bytes(halves), mean_bytes(sure(planned)))
    assert mean_bytes(protocol._batch_plans(spec)) <= 1.02 * rivals


def test_the_papers_training_fills_its_first_batch_and_repacks_the_last():
    spec = make_spec("prepared", 11_500, 21, 150, may_stop_early=True, max_row_sum=3 * 4096)
    packings = [(p.epochs, p.users_in, p.users_out) for p in protocol._batch_plans(spec)]
    assert packings == [(97, 2, 1), (53, 3, 1)]


def test_a_cluster_holds_ciphertexts_that_the_host_cannot():
    alone = make_spec("prepared", 11_500, 20, 100, buffer_bytes=200 * 10**6)
    assert prepared_plan.choose(alone).epochs < 100
    assert prepared_plan.choose(replace(alone, cluster_bytes=10**9)).epochs == 100


def test_no_mask_serves_twice_across_epochs_users_batches_or_sessions(monkeypatch):
    monkeypatch.setattr(prepared_plan, "MESSAGE_COEFFICIENTS", 8192)
    spec = make_spec("prepared", 5, 3, epochs=6, max_row_sum=2**21)
    force_plan(monkeypatch, spec, 2, 2, 1, 8192)
    zeros = [np.zeros(spec.shape, np.int64)] * spec.epochs
    seen = []
    for _ in range(2):
        outcome = run(spec, random_matrix(5, 0), zeros)
        seen += [ring.unpack(p, 15, spec.ring_bits) for p in outcome.payloads("masked-x")]  # −R
        seen += [share.reshape(-1) for share in outcome.rating_shares]  # Q, as there is no link
    assert np.unique(seen).size == np.size(seen) == 2 * 2 * 6 * 15


def test_places_past_the_last_user_are_masked_too(monkeypatch):
    """A shift can put other users' R there, which would show the links."""
    keys, spec = record_keys(monkeypatch), make_spec("prepared", 3, 50)
    plan = force_plan(monkeypatch, spec, 1, 2, 4, 4096)
    (reply,) = run(spec, random_matrix(3, 0), random_values(spec)).payloads("products")
    assert np.unique(keys[0].open_coefficients(reply, plan.positions)).size >= 4 * 50 - 1
    assert 0.45 < reply_noise(keys[0], reply, plan.positions).std() < 0.75


@given(
    st.integers(1, 2_000_000),
    st.sampled_from([1, 20, 100, 1024]),
    st.integers(1, 500),
    st.integers(0, 24),
    st.integers(25, 34),
    st.booleans(),
)
def test_a_plan_fits_its_polynomials_and_memory(users, factors, epochs, row_bits, memory, early):
    spec = make_spec("prepared", users, factors, epochs, max_row_sum=2**row_bits)
    spec = replace(spec, buffer_bytes=2**memory, may_stop_early=early)
    try:
        plan = prepared_plan.choose(spec)
    except LimitError:
        # One epoch, half full, three primes, and each user's row padded to the kernel's lanes.
        assert users * (factors * 96 + LENGTH_STEP * 24) > spec.buffer_bytes
        return
    assert plan.users_in * plan.users_out * plan.width <= plan.degree
    assert max(plan.buffers(len(plan.params.primes), 1)) <= spec.buffer_bytes
    batches = protocol._batch_plans(spec)
    assert sum(each.epochs for each in batches) == epochs
    last = batches[-1]
    assert last.params == plan.params and last.users_in * last.users_out * last.width <= last.degree
    assert max(last.buffers(len(plan.params.primes), 1)) <= spec.buffer_bytes
    worst = plan.users_out * spec.max_row_sum * bfv_params.FRESH_NOISE
    assert 2**plan.params.flood_bits >= 2**40 * worst


@pytest.mark.parametrize("worth_workers", [0, batch.MESSAGES_WORTH_WORKERS])
def test_the_rating_party_starts_workers_only_for_a_large_batch(monkeypatch, worth_workers):
    monkeypatch.setattr(prepared_plan, "MESSAGE_COEFFICIENTS", 8192)
    monkeypatch.setattr(batch, "MESSAGES_WORTH_WORKERS", worth_workers)
    spec = make_spec("prepared", 13, 3)
    force_plan(monkeypatch, spec, 1, 2, 1, 4096)
    with ProcessPool(2) as pool, mock.patch.object(pool, "submit", wraps=pool.submit) as submit:
        check_exact(spec, random_matrix(13, 0.5), pools=(pool, None))
    assert submit.called == (worth_workers == 0)
