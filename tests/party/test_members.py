import hashlib

import numpy as np

from sparsefed.party.social.data_intake import read_links
from tests.support.parties import (
    RING,
    USERS,
    config_with,
    links_of,
    ring_laplacian,
    session_with,
    vectors,
    write_links,
)


def test_an_exact_product_finds_users_whom_the_social_party_knows_by_their_hashes():
    def hashed(user):
        return hashlib.sha256(user.encode()).hexdigest()

    links = links_of([(hashed(user), hashed(friend), 2.0) for user, friend, _ in RING])
    keys, ids = {"data.user_ids": "email"}, [user.title() for user in USERS]
    with session_with(links, keys, ids, keys | {"data.hashed_ids": True}) as session:
        session.plan(3, 1, False)
        assert np.allclose(session.laplacian_product(vectors()), 2 * ring_laplacian(vectors()))


def test_the_operator_is_told_of_what_the_guarantee_does_not_cover(tmp_path):
    def warnings(keys):
        links = {"data.links": str(write_links(tmp_path / "links.csv"))}
        return " ".join(read_links(config_with(links, keys))[1])

    assert "asks twice about a user while the links change" in warnings({})
    assert "12 users have more friends" in warnings({"limits.max_degree": 1})
    assert "more friends" not in warnings({"limits.max_degree": 2})
