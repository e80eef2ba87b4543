"""Faults are put into real sessions, at the point where the shares are opened."""

from unittest import mock

import numpy as np
import pytest

from sparsefed.crypto.paillier import packing
from sparsefed.errors import PeerError, SecretCheckError
from sparsefed.party.product_checks import CheckColumn
from sparsefed.party.rating import session as rating
from tests.support.parties import RING, links_of, session_with, vectors

PLAIN = {"protocol.name": "plain"}
SEN = {"protocol.name": "sen", "protocol.insecure_test_paillier_bits": 512}


def one_value_off_by_one(result, _):
    result[5, 1] += 1


def two_users_swapped_in_one_column(result, _):  # every column still sums to zero
    result[[2, 7], 0] = result[[7, 2], 0]


def the_previous_product_again(result, previous):
    result[:] = previous


def two_users_swapped(result, _):
    result[[2, 7]] = result[[7, 2]]


IN_ONE_COLUMN = (one_value_off_by_one, two_users_swapped_in_one_column)
IN_ALL_COLUMNS = (two_users_swapped, the_previous_product_again)


@pytest.mark.parametrize(
    ("product", "fault"),
    [
        *((kind, fault) for kind in ("symmetric", "sums") for fault in IN_ALL_COLUMNS),
        *((kind, fault) for kind in ("symmetric", "directed", "sums") for fault in IN_ONE_COLUMN),
    ],
)
@pytest.mark.parametrize("factors", [2, 20])
def test_a_wrong_product_is_an_error(product, fault, factors):
    opened, add_shares = [], rating.add_shares

    def faulty(*arguments):
        opened.append(add_shares(*arguments))
        if len(opened) == 2:
            fault(opened[1], opened[0])
        return opened[-1]

    keys, x = PLAIN | {"model.symmetrize": product != "directed"}, vectors(factors=factors)
    with (
        mock.patch.object(rating, "add_shares", faulty),
        session_with(links_of(RING), keys, social_keys=keys) as session,
    ):
        session.plan(factors, 2, False)
        multiply = session.friend_sums if product == "sums" else session.laplacian_product
        multiply(x)
        with pytest.raises(PeerError, match="failed its check"):
            multiply(2 * x)


@pytest.mark.parametrize("factors", [1, 20, 64, 257])
@pytest.mark.parametrize("bound", [1, 10, 2**19 - 1, 2**43])
def test_the_check_column_keeps_within_the_bound_and_covers_every_column(factors, bound):
    rng = np.random.default_rng(0)
    x, matrix = rng.integers(-bound, bound + 1, (50, factors)), rng.integers(-9, 10, (50, 50))
    check = CheckColumn(x, bound)
    assert np.abs(check.widened).max() <= bound
    product = matrix @ check.widened
    assert np.array_equal(check.verify(product), matrix @ x)
    for column in range(factors + 1):
        wrong = product.copy()
        wrong[7, column] ^= 1 << column % 40
        with pytest.raises(PeerError):
            check.verify(wrong)


@pytest.mark.parametrize(
    "keys",
    [PLAIN, PLAIN | {"model.symmetrize": False}, SEN],
    ids=["symmetry", "check column", "Paillier's range"],
)
def test_the_peer_hears_of_a_failed_check_what_it_hears_of_an_interrupt(keys, monkeypatch):
    def told(error):
        with session_with(links_of(RING), keys, social_keys=keys) as session:
            session.plan(3, 1, False)
            abort = session.channel.abort = mock.Mock(wraps=session.channel.abort)
            with pytest.raises(error):
                session.laplacian_product(vectors())
        return abort.call_args_list[0]

    monkeypatch.setattr(rating, "add_shares", mock.Mock(side_effect=KeyboardInterrupt))
    usual = told(KeyboardInterrupt)
    monkeypatch.setattr(rating, "add_shares", lambda share, _, __: np.ones(share.shape, np.int64))
    monkeypatch.setattr(packing, "draw_masks", lambda _, count: [1 << 400] * count)
    assert told(SecretCheckError) == usual
