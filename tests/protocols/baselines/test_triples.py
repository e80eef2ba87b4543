"""What each party can see of a batch of triples."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.crypto import ring
from sparsefed.crypto.paillier import packing
from sparsefed.crypto.paillier.scheme import Encryptor, Rerandomiser
from sparsefed.errors import PeerError
from sparsefed.protocols.baselines import triples
from tests.support.paillier import KEY, PUBLIC, decrypt, integers, randomness_of, weighted_sums

SIZES = triples.Sizes(2**40, PUBLIC.size)
ENCRYPTOR = Encryptor.plan(KEY, 100, 1 << 16)
RERANDOMISER = Rerandomiser.plan(PUBLIC, SIZES.weight_sum, 100, 1 << 16)
COUNT = 10 * SIZES.slots
ZEROS = np.zeros(COUNT, np.uint64)


def exchange(x, w):
    offer, kept = triples.offer(ENCRYPTOR, SIZES, x)
    answer, social_share = triples.answer(RERANDOMISER, SIZES, w, offer)
    return offer, kept, answer, social_share


@pytest.fixture(scope="module")
def on_zeros():
    """With x = w = 0 the openings give away the social party's a and b, as a right guess would."""
    offer, kept, answer, _ = exchange(ZEROS, ZEROS)
    offered, answered = (SIZES.read(message, COUNT) for message in (offer, answer))
    a, b = (ring.negate(opening, SIZES.modulus).tolist() for opening in answered[:2])
    return offered, kept.tolist(), answered, (a, b)


@given(st.lists(st.tuples(*[st.integers(-(2**19), 2**19)] * 2), min_size=1, max_size=9))
def test_the_shares_add_up_to_the_products(pairs):
    x, w = np.array(pairs, np.int64).T.copy().view(np.uint64)
    _, kept, answer, social_share = exchange(x, w)
    total = ring.add(triples.finish(KEY, SIZES, x, kept, answer), social_share, SIZES.modulus)
    assert ring.centered(total, SIZES.modulus).tolist() == [a * b for a, b in pairs]


def test_the_openings_hide_both_inputs(on_zeros):
    offered, _, answered, _ = on_zeros
    openings = np.array([*offered[:2], *answered[:2]])
    assert np.unique(openings).size == openings.size
    assert (openings.max(axis=1) > SIZES.modulus // 2).all()


def test_each_cross_summand_is_masked(on_zeros):
    _, (a0, b0), (_, _, replies), (a1, b1) = on_zeros
    seen = [
        slot
        for reply in integers(replies)
        for slot in packing.unpack_shifted(decrypt(reply), SIZES.slot_bits, SIZES.slots)
    ]
    masks = [seen[i] - a0[i] * b1[i] - b0[i] * a1[i] for i in range(COUNT)]
    assert len(set(masks)) == COUNT
    assert max(masks) - min(masks) > SIZES.cross_bound << 79


def test_a_right_guess_of_the_weights_cannot_be_confirmed(on_zeros):
    (_, _, sent), _, (_, _, replies), (a1, b1) = on_zeros
    row = []
    for i in range(SIZES.slots):
        shift = i * SIZES.slot_bits
        row += [(i, b1[i] << shift), (COUNT + i, a1[i] << shift)]
    assert sum(weight for _, weight in row) <= SIZES.weight_sum
    (guess,) = integers(weighted_sums(sent, [row]))
    assert randomness_of(integers(replies)[0]) != randomness_of(guess)


@given(st.data(), st.booleans())
def test_a_garbled_message_gives_shares_or_a_peer_error(data, of_the_offer):
    x = ZEROS[:3]
    offer, kept, answer, _ = exchange(x, x)
    message = bytearray(offer if of_the_offer else answer)
    patch = data.draw(st.binary(min_size=1, max_size=140))
    start = data.draw(st.integers(0, len(message) - len(patch)))
    message[start : start + len(patch)] = patch
    with contextlib.suppress(PeerError):
        if of_the_offer:
            assert triples.answer(RERANDOMISER, SIZES, x, bytes(message))[1].shape == x.shape
        else:
            assert triples.finish(KEY, SIZES, x, kept, bytes(message)).shape == x.shape
