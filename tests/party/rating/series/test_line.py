"""Whole requests with real cryptography, against plain counting."""

import shutil
import stat
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
from scipy import stats

from sparsefed.crypto.curve import group
from sparsefed.errors import DataError, PeerError
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.social.series.record import SeriesRecord
from sparsefed.protocols.tally import protocol
from tests.support.parties import (
    MEMBERS,
    NOISELESS,
    REMOTE,
    RING,
    USERS,
    config_with,
    links_of,
    social_party,
    write_links,
)
from tests.support.series import Shop, ledger_in, plan_of, recording

STAR = [("user0", user, 900.0) for user in [*USERS[1:5], "x", "y"]]
# On the ring, for the labels "vvava": user2 sees users 1 and 3, and user3 no other first voter.
FIRST = {0: [0, 1, 0], 1: [1, 0, 0], 2: [1, 1, 0], 3: [0, 0, 0], 4: [1, 0, 0]}
each_matching = pytest.mark.parametrize("keys", [{}, MEMBERS], ids=["unlisted", "listed"])


@pytest.fixture
def ledger(tmp_path):
    return ledger_in(tmp_path)


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path / "run")


def kinds(channel):
    return [kind for _, kind, _ in channel.transcript]


def size_of(kind, channel):
    return sum(size for _, found, size in channel.transcript if found == kind)


def tallies_of(series):
    users = (series.users.ids[owner] for owner in series.owners)
    return sorted(zip(users, series.roles.tolist(), series.counts.tolist(), strict=True))


@each_matching
@pytest.mark.parametrize("symmetrize", [True, False])
def test_a_series_gives_the_clear_tallies_for_one_charge(
    keys, symmetrize, ledger, tmp_path, monkeypatch
):
    monkeypatch.setattr(protocol, "COUNTS_PER_BLOCK", 9)
    monkeypatch.setattr(protocol, "ROWS_PER_SUM", 4)
    links = links_of([*RING, *STAR, ("user2", "user2", 1), ("user5", "user4", 0.01)])
    config, ids = config_with(REMOTE, {"model.symmetrize": symmetrize}), [*USERS, "x", "y"]
    shop, clear = Shop(tmp_path / "run", config), ClearTallies(config, links)
    steps = [("vvaa", False), ("vvvvvvva", False), ("...........av", False), (".vvvvvvvva", True)]
    with social_party(links, keys, ledger), closing(SeriesStore.new(NOISELESS, 3)) as expected:
        for labels, new_term in [*steps, ("a............a", False)]:
            assert shop.ask(labels, ids, new_term)
            clear.ask(expected, plan_of(labels, ids, new_term=new_term))
            assert tallies_of(shop.series) == tallies_of(expected.snapshot())
            assert 0 < shop.line.cost.setup_bytes < shop.line.cost.total_bytes
    assert shop.series.counts.sum() >= 7 and shop.series.epsilon_left == 4000
    assert ledger.spent("CN=rating") == NOISELESS


def test_a_later_request_carries_only_what_is_new_however_large_the_shop(tmp_path):
    def second_request(users):
        ids = [f"u{number}" for number in range(users)]
        ring = links_of([(ids[at - 1], ids[at], 1) for at in range(users)])
        shop = Shop(tmp_path / str(users))
        with social_party(ring, MEMBERS, ledger_in(tmp_path)) as channels:
            shop.ask("." + "v" * (users - 1), ids)
            assert shop.ask("a", ids) == {0: [0, 1, 1]}
        return [row for row in channels[1].transcript if row[1] != "hello"]

    assert second_request(12) == second_request(120)


def test_members_who_join_and_leave_are_followed_with_no_new_look_up(shop, ledger):
    with social_party(links_of(RING[1:3]), MEMBERS, ledger):
        assert shop.ask("vv.va.v") == {0: [0, 1, 0], 1: [1, 0, 0]}
    with social_party(links_of(RING[2:]), MEMBERS, ledger) as channels:  # user0 has left
        assert shop.ask("vv.va.v") == {3: [0, 0, 0], 4: [1, 0, 0], 6: [0, 0, 0]}
        assert "blinded" not in kinds(channels[0]) and size_of("members", channels[0]) == 10 * 12
    with social_party(links_of(RING), MEMBERS, ledger):  # it is back, and its ballot counts
        assert shop.ask("...........a") == {11: [1, 0, 0]}


def test_the_social_party_is_told_of_no_stranger_and_sees_each_look_up_freshly_blinded(
    shop, ledger, tmp_path
):
    with social_party(links_of(RING), MEMBERS, ledger), recording() as sent:
        for each in (Shop(tmp_path / "other"), shop):
            each.ask("v")
        shop.ask("aa", ["stranger", "user1"])
    first, second, padded = (payload for kind, payload in sent if kind == "blinded")
    assert first != second and len(padded) == 8 * 32
    assert [len(payload) for kind, payload in sent if kind == "names"] == [64] * 3


def test_a_few_new_voters_get_no_tally_and_count_for_later_askers(shop, ledger):
    with social_party(links_of(RING), MEMBERS, ledger):
        shop.ask("vvvv")
        assert shop.ask("....v") == {} and shop.ask(".....a") == {5: [0, 1, 0]}


def test_a_terms_keys_stay_in_the_store_and_go_with_the_term(shop, ledger, tmp_path):
    with social_party(links_of(RING), MEMBERS, ledger):
        shop.ask("vv")
        key = str(shop.fact("term").keys[0]).encode()
        with folder.continuing(shop.run, tmp_path / "later"):
            pass
        holders = [
            path for path in tmp_path.rglob("*.*") if path.is_file() and key in path.read_bytes()
        ]
        assert holders == [shop.run / "series/series.sqlite"]
        assert stat.S_IMODE(holders[0].stat().st_mode) == 0o600
        shop.ask("vv", new_term=True)
    assert key not in holders[0].read_bytes()


def test_the_noise_has_each_roles_scale_and_no_seed_repeats_it(ledger, tmp_path):
    def draw(name):
        np.random.seed(0)
        shop = Shop(tmp_path / name, config_with(REMOTE, {"seed": 7}), epsilon=0.5, groups=200)
        return [counts for _, counts in sorted(shop.ask("av" * 2).items())]

    with social_party(links_of([("x", "y", 1)]), {"seed": 7}, ledger):
        counts = np.array([draw("a"), draw("b")])
    assert len(np.unique(counts.reshape(8, -1), axis=0)) == 8
    for rows, scale in ((slice(0, 4, 2), 2), (slice(1, 4, 2), 4)):
        size = stats.dlaplace(1 / scale).expect(abs)
        assert np.abs(counts[:, rows]).mean() == pytest.approx(size, rel=0.2)  # 5 standard errors


@each_matching
def test_nothing_but_the_tallies_depends_on_the_links(keys, tmp_path):
    def view(edges, name):
        links, shop = (
            links_of(edges, [*USERS[:9], "x", "y"] if keys else None),
            Shop(tmp_path / name),
        )
        with social_party(links, keys, ledger_in(tmp_path / name)) as channels:
            answered = [sorted(shop.cheat(labels)) for labels in ("afr.frafrafr", "aafa")]
        return [channel.transcript for channel in channels], answered

    assert view(STAR, "star") == view([("x", "y", 0.001)], "bare")


def test_each_reply_is_encrypted_afresh(shop, ledger):
    with social_party(links_of(STAR), ledger=ledger):
        shop.cheat("raaaa")  # four askers with the same one friend
    with SeriesRecord.opened(*ledger.series_folder.glob("*/record.sqlite")) as record:
        assert len(np.unique(np.frombuffer(record.replies(), "S33"))) == 4 * 4


def test_a_reply_that_decrypts_for_one_group_alone_shows_nothing_of_the_group(tmp_path, caplog):
    """The cheating reply is user0's ballot, with a point that fits only if it voted for group 0."""

    def view(vote):
        def add_up(pool, keys, ballots, friends, scales):
            points = group.read(ballots[0].tobytes(), group.WIDE_POINT_BYTES)[0]
            scaled = group.times([2**40] * 4, points)
            shifts = group.base_times([2**64 - 2**40 + 5, 2**64 + 5, 2**64 + 5])
            return [group.written(np.r_[scaled[:1], group.add(scaled[1:], shifts)[0]]).tobytes()]

        shop, ids = Shop(tmp_path / str(vote)), ["user0", "user1"]
        with (
            social_party(links_of(RING), MEMBERS, ledger_in(tmp_path)) as channels,
            mock.patch.object(protocol, "add_up", add_up),
            mock.patch.object(group, "times", wraps=group.times) as times,
        ):
            found = shop.cheat("ra" if vote == 0 else "ar", ids[:: 1 if vote == 0 else -1])
            assert shop.ask("a", ["user1"]) == {}  # it never asks again
        work = [len(call.args[1]) for call in times.call_args_list]
        return list(found.values()), (work, [channel.transcript for channel in channels])

    (right, seen_right), (wrong, seen_wrong) = view(0), view(1)
    assert (right, wrong) == ([[5, 5, 5]], [[0, 0, 0]])
    assert seen_right == seen_wrong and not caplog.records


def test_no_common_member_is_refused_before_any_charge(shop, ledger):
    with (
        social_party(links_of([("x", "y", 1)]), MEMBERS, ledger),
        pytest.raises(DataError, match="no user in common"),
    ):
        shop.ask("va")
    assert not ledger.read() and not list(ledger.series_folder.glob("*/*"))


def test_a_hidden_empty_intersection_is_reported_to_the_social_party_alone(shop, ledger, caplog):
    with social_party(links_of([("x", "y", 1)]), ledger=ledger):
        assert len(shop.ask("va")) == 2
    assert [record.name for record in caplog.records] == ["sparsefed.social"]
    assert "no user in common" in caplog.text
    assert shop.fact("term") is None  # nothing stands, so no key is kept


def test_nothing_is_released_if_the_charge_cannot_be_recorded(shop, ledger):
    with (
        mock.patch.object(ledger, "charge", side_effect=DataError("a secret")),
        social_party(links_of(RING), ledger=ledger) as channels,
        pytest.raises(PeerError, match="its log has the cause"),
    ):
        shop.ask("va")
    assert "replies" not in kinds(channels[0])


def test_a_lost_answer_is_fetched_unchanged_whatever_has_changed_since(shop, tmp_path):
    with (
        social_party(links_of(RING), MEMBERS, ledger_in(tmp_path, NOISELESS)),
        mock.patch.object(protocol, "read_replies", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        shop.ask("vvava")
    with social_party(links_of(STAR[3:]), MEMBERS, ledger_in(tmp_path, NOISELESS)):
        assert shop.ask("vvava") == FIRST and shop.series.epsilon_left == 0


def test_a_kept_connection_serves_many_requests_and_comes_back_by_itself(shop, ledger):
    with (
        social_party(links_of(RING), MEMBERS, ledger) as channels,
        closing(SeriesLine(shop.config)) as line,
    ):
        shop.ask("vv", line=line)
        assert shop.ask("..a", line=line) == {2: [0, 1, 0]} and len(channels) == 1
        assert shop.ask("...v") == {}  # an idle connection does not hold the series
        channels[0].close()
        assert shop.ask("....a", line=line) == {4: [1, 0, 0]} and len(channels) == 3


def test_a_copy_whose_home_is_gone_says_what_it_lacks_and_goes_on(shop, ledger, tmp_path, caplog):
    with social_party(links_of(RING), MEMBERS, ledger):
        shop.ask("vv.v")
        with folder.continuing(shop.run, tmp_path / "later"):
            pass
        shop.ask("..a")
        shutil.rmtree(shop.run)
        assert Shop(tmp_path / "later").ask("..a.a") == {4: [1, 0, 0]}
    assert "lacks the tallies of the series' last 1 requests" in caplog.text


def test_a_local_run_keeps_its_series_in_a_folder_that_may_be_copied(tmp_path):
    config = config_with({"data.links": str(write_links(tmp_path / "links.csv"))})
    assert Shop(tmp_path / "old", config).ask("vvava") == FIRST
    shop = Shop(shutil.copytree(tmp_path / "old", tmp_path / "new"), config)
    assert shop.ask("...........a") == {11: [1, 0, 0]} and shop.series.epsilon_left is None
    with pytest.raises(DataError, match=r"no user in common.*cause is letter case:"):
        shop.ask("v", ["USER7"], new_term=True)
    assert shop.fact("term") is not None  # the refused request changed nothing


def test_a_rehearsal_meets_the_refusals_and_changes_nothing(tmp_path):
    def tried(store):
        with closing(SeriesLine(shop.config)) as line, closing(store):
            return line.rehearse(store, USERS), line.common

    shop = Shop(tmp_path / "run", epsilon=4.0)
    with social_party(links_of(RING), MEMBERS, ledger_in(tmp_path, budget=5)) as channels:
        shop.ask("va")
        with pytest.raises(PeerError, match="budget is too small"):
            tried(SeriesStore.new(4.0, 3))
        with folder.reading(shop.run) as store:
            assert tried(store.copy_in_memory()) == (1, 12)
        assert 2 in shop.ask("..a") and "keys" not in kinds(channels[-1])
