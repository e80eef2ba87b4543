"""Whole sessions under an exact release, against the clear graph and plain arithmetic."""

from unittest import mock

import numpy as np
import pytest

from sparsefed.crypto.paillier.scheme import PublicKey
from sparsefed.errors import ConfigError, DataError, LimitError, PeerError
from sparsefed.party import messages
from sparsefed.party.clear_graph import ClearGraph
from tests.support.parties import (
    RING,
    USERS,
    config_with,
    links_of,
    ring_laplacian,
    session_with,
    vectors,
)

PLAIN = {"protocol.name": "plain"}
TEST_KEYS = {"protocol.insecure_test_paillier_bits": 512}
WEIGHTED = [*RING[:6], ("user0", "user3", 2.5), ("user3", "user3", 1), ("stranger", "user1", 4)]


@pytest.mark.parametrize(
    "keys",
    [{}, PLAIN | {"model.symmetrize": False}, {"protocol.name": "ins"}, {"protocol.name": "sen"}],
    ids=["prepared", "plain, directed", "ins", "sen"],
)
def test_jobs_in_turn_give_the_clear_graphs_results(keys):
    keys, links, x = keys | TEST_KEYS, links_of(WEIGHTED), vectors()
    clear = ClearGraph(config_with(keys), USERS, links)
    with session_with(links, keys, social_keys=keys) as session:
        assert np.array_equal(session.linked, clear.linked) and session.linked.sum() == 7
        session.plan(3, 4, True)
        for _ in range(2):  # the sums break into the planned series, which then goes on
            assert np.array_equal(session.laplacian_product(x), clear.laplacian_product(x))
            sums = session.friend_sums(x[:, :2])
            assert np.array_equal(sums, clear.friend_sums(x[:, :2]))
        assert sums.any()


def test_the_clear_graph_follows_the_formulas_and_ignores_unknown_users():
    clear, x = ClearGraph(config_with(), [*USERS, "unknown"], links_of(RING)), vectors(13)
    x[12] = np.nan
    assert np.array_equal(clear.laplacian_product(x), np.vstack([ring_laplacian(x[:12]), [0] * 3]))
    neighbours = (np.roll(x[:12], 1, axis=0) + np.roll(x[:12], -1, axis=0)) / 2
    assert clear.friend_sums(x)[:12] == pytest.approx(neighbours, abs=1e-4)


@pytest.mark.parametrize("may_stop_early", [True, False])
def test_a_series_of_several_batches_can_be_left_midway(may_stop_early):
    x = vectors(factors=1024)
    with session_with(links_of(RING)) as session:
        for _ in range(2):
            session.plan(1024, 30, may_stop_early)
            for _ in range(10):
                assert np.array_equal(session.laplacian_product(x), ring_laplacian(x))


def test_a_long_plan_takes_several_jobs_and_then_ends(monkeypatch):
    monkeypatch.setattr(messages, "MAX_JOB_EPOCHS", 2)
    with session_with(links_of(RING), PLAIN, social_keys=PLAIN) as session:
        session.plan(3, 3, False)
        for _ in range(3):
            assert np.array_equal(session.laplacian_product(vectors()), ring_laplacian(vectors()))
        with pytest.raises(LimitError, match="planned"):
            session.laplacian_product(vectors())
        assert [kind for _, kind, _ in session.channel.transcript].count("job") == 2


def test_a_refused_value_sends_nothing_and_costs_are_kept_apart():
    with session_with(links_of(RING)) as session:
        session.plan(3, 2, False)
        session.laplacian_product(vectors())
        first = session.cost
        with pytest.raises(LimitError, match="NaN"):
            session.laplacian_product(vectors() * np.nan)
        assert session.cost == first
        session.laplacian_product(vectors())
    last = session.cost
    assert (first.products, last.products) == (1, 2)
    assert 0 < first.setup_bytes == last.setup_bytes < first.total_bytes < last.total_bytes
    assert 0 < last.setup_seconds < first.secure_seconds < last.secure_seconds
    with pytest.raises(PeerError, match="closed"):
        session.friend_sums(vectors())


def test_the_token_changes_with_the_common_users_links_alone():
    def token(edges):
        with session_with(links_of(edges)) as session:
            return session.graph_token

    assert token(RING) == token([*RING[::-1], ("stranger", "user1", 1)]) != token(RING[1:])


@pytest.mark.parametrize(
    ("keys", "edges", "expected"),
    [
        ({}, RING, ["release is exact"]),
        (PLAIN, RING, ["release is exact", "nothing is encrypted"]),
        ({"protocol.name": "ins"}, RING, ["release is exact", "have no weights"]),
        ({"protocol.name": "ins"}, WEIGHTED, ["release is exact"]),
    ],
)
def test_each_warning_is_given_once(caplog, keys, edges, expected):
    with session_with(links_of(edges), keys, social_keys=keys):
        warnings = [record.getMessage() for record in caplog.records if record.levelno > 20]
    assert all(part in text for part, text in zip(expected, warnings, strict=True))


def test_an_empty_intersection_is_an_error_and_a_tiny_one_a_warning(caplog):
    with (
        pytest.raises(DataError, match=r"no user in common.*letter case.*upper case"),
        session_with(links_of(RING), ids=[user.upper() for user in USERS]),
    ):
        pass
    many = links_of([], members=[str(number) for number in range(50)])
    with session_with(many, ids=[str(number) for number in range(49, 99)]):
        assert "only 1 user in common" in caplog.text


@pytest.mark.parametrize(
    ("options", "error", "complaint"),
    [
        ({"keys": {"limits.max_degree": 1.5}}, PeerError, r"passed \(see limits\.max_degree\)"),
        ({"social_keys": {"protocol.name": "sen"}}, ConfigError, "protocol.name is prepared"),
        ({"social_keys": {"compute.memory_limit": "1MB"}}, PeerError, "compute.memory_limit"),
    ],
)
def test_the_social_partys_refusals_arrive_as_one_error(options, error, complaint):
    with pytest.raises(error, match=complaint), session_with(links_of(RING), **options):
        pass


@pytest.mark.parametrize("subgroup", [True, False])
def test_both_parties_use_the_kind_of_paillier_key_that_the_rating_party_names(subgroup):
    keys = TEST_KEYS | {"protocol.name": "sen", "protocol.paillier_subgroup": subgroup}
    with (
        mock.patch.object(PublicKey, "of", wraps=PublicKey.of) as made,
        session_with(links_of(RING), keys, social_keys=TEST_KEYS) as session,
    ):
        session.plan(3, 1, False)
        assert np.array_equal(session.laplacian_product(vectors()), ring_laplacian(vectors()))
    assert [call.args[0].subgroup for call in made.call_args_list] == [subgroup] * 2


def test_unplanned_products_share_ever_longer_jobs():
    with session_with(links_of(RING), PLAIN, social_keys=PLAIN) as session:
        first = session.friend_sums(vectors())
        for _ in range(15):
            assert np.array_equal(session.friend_sums(vectors()), first)
        assert [kind for _, kind, _ in session.channel.transcript].count("job") == 5  # 1+1+2+4+8


def test_a_plan_that_sums_interrupt_is_not_prepared_whole_again_and_again():
    with (
        session_with(links_of(RING), PLAIN, social_keys=PLAIN) as session,
        mock.patch.object(session, "_start_job", wraps=session._start_job) as start,
    ):
        session.plan(3, 100, False)
        for _ in range(3):
            assert np.array_equal(session.laplacian_product(vectors()), ring_laplacian(vectors()))
            session.friend_sums(vectors())
    assert [call.args[2] for call in start.call_args_list] == [100, 1, 1, 1, 1, 1]


def test_users_without_consent_leave_no_trace_on_the_line(tmp_path):
    (tmp_path / "consent.txt").write_text("\n".join(["user", *USERS[2:]]))
    keys = PLAIN | {"compute.memory_limit": "8GB"}
    consent = keys | {"data.consent": str(tmp_path / "consent.txt")}

    def run(keys, ids, x):
        with (
            mock.patch.object(
                messages.Message, "send", autospec=True, side_effect=real_send
            ) as send,
            session_with(links_of(RING), keys, social_keys=PLAIN, ids=ids) as session,
        ):
            sums = session.friend_sums(x)
        said = [
            call.args[0] for call in send.call_args_list if call.args[0].kind in ("hello", "job")
        ]
        return sums, session.channel.transcript, said

    real_send, x = messages.Message.send, vectors()
    sums, *line = run(consent, USERS, x)
    as_if_absent, *line_without_them = run(keys, USERS[2:], x[2:])
    assert line == line_without_them
    assert np.array_equal(sums[2:], as_if_absent) and not sums[:2].any()
    clear = ClearGraph(config_with(consent), USERS, links_of(RING))
    assert np.array_equal(clear.friend_sums(x), sums)
    with pytest.raises(DataError, match=r"None of the users is in data\.consent"):
        ClearGraph(config_with(consent), USERS[:2], links_of(RING))
