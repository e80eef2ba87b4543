"""What each party can see under `sen` and `s3rec-sen`, and what they refuse."""

import threading

import numpy as np
import pytest
from scipy import sparse

from sparsefed.compute.pool import InlinePool
from sparsefed.compute.processes import ProcessPool
from sparsefed.crypto.paillier import packing, path
from sparsefed.crypto.paillier.arithmetic import WeightedRows
from sparsefed.errors import PeerError
from sparsefed.protocols.base import RatingHalf, SocialHalf
from sparsefed.protocols.registry import find
from sparsefed.protocols.sen import layouts, sums
from sparsefed.protocols.sen.layouts import FactorSlots, UserWindows
from tests.support.paillier import (
    NEEDS_LANES,
    ORDER,
    decrypt,
    exponents_drawn,
    integers,
    randomness_of,
    run_with_known_key,
    weighted_sums,
)
from tests.support.protocols import check_exact, make_spec, random_matrix, run

USERS, FACTORS = 6, 4
LINKS = np.roll(np.eye(USERS, dtype=np.int64), 1, axis=1) * -3
LINKS[-1] = 0  # one user has none
LAYOUTS = {
    "sen": FactorSlots,
    "sen-paper": UserWindows,
    "s3rec-sen": lambda spec: FactorSlots(spec, max_slots=1),
}


def on_zeros(variant):
    """Two epochs with X = 0, where whatever is not zero is a mask."""
    spec = make_spec(variant, USERS, FACTORS, epochs=2)
    outcome = run_with_known_key(spec, LINKS, [np.zeros(spec.shape, np.int64)] * 2)
    return LAYOUTS[variant](spec), outcome


def ciphertexts(outcome, kind):
    return integers(b"".join(outcome.payloads(kind)))


def assert_fresh_and_long(masks, hidden):
    """All differ, and their spread is close to 2^80 times the range that they hide."""
    assert len(set(masks)) == len(masks)
    assert max(masks) - min(masks) > hidden << 79


@pytest.mark.parametrize("variant", ["sen", "s3rec-sen"])
def test_every_slot_of_every_reply_is_masked(variant):
    layout, outcome = on_zeros(variant)
    count = FACTORS // layout.width
    seen = [
        slot
        for reply in ciphertexts(outcome, "sums")
        for slot in packing.unpack_shifted(decrypt(reply), layout.slot_bits, count)
    ]
    assert len(seen) == 2 * USERS * FACTORS
    assert_fresh_and_long(seen, 2 * layout.bound)


def test_the_mask_tensor_hides_each_partial_sum():
    layout, outcome = on_zeros("sen-paper")
    assert layout.window > 1
    replies = ciphertexts(outcome, "sums")
    seen = [slot for reply in replies for slot in layout.slots.unpack(decrypt(reply))]
    assert_fresh_and_long(seen, 2 * layout.bound)


def test_a_multiple_of_the_crt_modulus_hides_the_quotient():
    layout, outcome = on_zeros("sen-paper")
    modulus = layout.slots.modulus
    seen = [decrypt(reply) // modulus for reply in ciphertexts(outcome, "sums")]
    assert_fresh_and_long(seen, layout.records * modulus)


@pytest.mark.parametrize("variant", ["sen", "sen-paper"])
def test_the_rating_party_cannot_confirm_a_right_guess_of_the_links(variant):
    layout, outcome = on_zeros(variant)
    sent, replies = ciphertexts(outcome, "records"), ciphertexts(outcome, "sums")
    links = sparse.csr_array(LINKS)
    rows = layout.weights(WeightedRows(links.indptr, links.indices, links.data))
    records = b"".join(outcome.payloads("records"))
    guesses = integers(weighted_sums(records, list(rows.for_records(layout.width).rows())))
    assert len(guesses) == USERS * layout.width
    for reply, guess in zip(replies, guesses, strict=False):
        assert randomness_of(reply) != randomness_of(guess)
    assert len(set(sent)) == len(sent)


@pytest.mark.parametrize("variant", LAYOUTS)
def test_each_reply_has_fresh_randomness_that_drowns_the_weights(variant):
    spec = make_spec(variant, USERS, 8)
    empty = run_with_known_key(spec, 0 * LINKS)
    replies = ciphertexts(empty, "sums")
    assert len({1, *map(randomness_of, replies)}) == len(replies) + 1

    _, fresh = exponents_drawn(spec, LINKS)
    assert len(fresh) == len(replies)
    assert max(fresh) > ORDER << 76  # 2^80, less the luck of a few draws


@pytest.mark.parametrize("kind", ["paillier-key", "records", "sums"])
@pytest.mark.parametrize("fill", [b"\x00", b"\xff"])
def test_an_invalid_key_or_ciphertext_ends_the_run(kind, fill):
    sent = []

    def tamper(found, payload):
        sent.append(found)
        return fill * 160 + payload[160:] if found == kind else payload

    spec = make_spec("sen", USERS, FACTORS)
    with pytest.raises(PeerError, match="invalid Paillier" if kind == "sums" else None):
        run(spec, sparse.csr_array(LINKS), [np.zeros(spec.shape, np.int64)], tamper=tamper)
    assert ("sums" in sent) == (kind == "sums")  # the social party computes nothing on bad input


class WatchedPool(InlinePool):
    def __init__(self):
        self.on_disk = []

    def store(self, shape, dtype, on_disk):
        self.on_disk.append(on_disk)
        return super().store(shape, dtype, on_disk)


def test_ciphertexts_go_to_disk_when_memory_is_short():
    spec, pool = make_spec("sen", 150, 2, buffer_bytes=40_000), WatchedPool()
    check_exact(spec, random_matrix(spec.users, 0.05), pools=(None, pool))
    assert pool.on_disk == [True, True]


@NEEDS_LANES
@pytest.mark.parametrize(
    "variant", ["sen", "sen-full-group", "sen-paper", "s3rec-ins", "s3rec-sen"]
)
@pytest.mark.parametrize("rating", [path.LANES, path.GMP])
@pytest.mark.parametrize("social", [path.LANES, path.GMP])
def test_each_party_chooses_its_own_path(variant, rating, social, monkeypatch):
    party, used = threading.local(), set()

    def choosing(half, chosen):
        start = half.__init__

        def starting(*arguments):
            party.choice = half, chosen
            start(*arguments)

        monkeypatch.setattr(half, "__init__", starting)

    choosing(RatingHalf, rating), choosing(SocialHalf, social)
    monkeypatch.setattr(path, "paillier_path", lambda: used.add(party.choice) or party.choice[1])
    check_exact(make_spec(variant, 11, 3), random_matrix(11, 0.3))
    assert used == {(RatingHalf, rating), (SocialHalf, social)}


@NEEDS_LANES
def test_one_partys_workers_may_be_on_different_paths(monkeypatch):
    """As on a Dask cluster with hosts of two kinds: each worker reads what the other has stored."""
    with ProcessPool(1) as pool:
        for workers, wish in enumerate(["gmp", "auto"], 1):
            monkeypatch.setenv(path.VARIABLE, wish)
            pool.workers = workers
            pool.warm([])  # starts one more worker, and the idle ones take turns
        paths = [pool.submit(path.paillier_path).result() for _ in range(2)]
        assert sorted(paths) == [path.GMP, path.LANES]
        check_exact(make_spec("sen", 140, 3), random_matrix(140, 0.05), pools=(None, pool))


@pytest.mark.parametrize("variant", ["sen", "sen-paper"])
def test_sums_in_many_tasks_from_a_store_that_is_too_large_to_load(variant, monkeypatch):
    monkeypatch.setattr(sums, "LOADED_BYTES", 0)
    monkeypatch.setattr(layouts, "SUMMANDS_PER_TASK", 12)
    matrix = random_matrix(20, 0.2).toarray()
    matrix[3], matrix[4:9], matrix[:, 6:12] = 1, 0, 0  # a long row, empty ones, and unused records
    check_exact(make_spec(variant, 20, 9), matrix)


def test_worker_processes_give_exact_shares():
    with ProcessPool(2) as pool:
        for variant, users in [("sen-pir", 140), ("sen-paper", 50), ("s3rec-ins", 30)]:
            spec = make_spec(variant, users, 3)
            check_exact(spec, random_matrix(users, 0.05), pools=(pool, pool))


@pytest.mark.parametrize("layout", ["sen", "sen-paper"])
def test_default_keys_hold_20_factors_at_the_default_limits(layout):
    spec = make_spec(layout, 2, 20, max_row_sum=2**21, paillier_bits=3072)
    check_exact(spec, np.array([[5, -5], [0, 0]]))


def test_the_papers_window_at_default_keys():
    spec = make_spec("sen-paper", 11_500, 20, max_row_sum=2**21, paillier_bits=3072)
    assert UserWindows(spec).window == 12


def test_epinions_sizes_stay_within_25_megabytes():
    spec = make_spec("sen", 11_500, 20, max_row_sum=2**21, paillier_bits=3072, retrieval="auto")
    counts = find(spec).count(spec, np.full(spec.users, 35))
    total = counts.setup + counts.epoch
    opening = spec.users * spec.factors * (spec.ring_bits + 1) / 8
    assert total.to_rating + total.to_social + opening < 25e6
