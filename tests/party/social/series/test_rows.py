"""A series that is served from the index, while the index changes and the shop cheats."""

import hashlib
import shutil
from contextlib import closing
from unittest import mock

import pytest

from sparsefed.errors import PeerError
from sparsefed.party import matching
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.social.index.layout import FRIENDS
from sparsefed.party.social.series import rows
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.protocols.tally import deadline, protocol
from tests.support.parties import MEMBERS, NOISELESS, REMOTE, USERS, config_with, social_party
from tests.support.platform import Platform, ring
from tests.support.series import (
    Shop,
    digests,
    ledger_in,
    payloads,
    recording,
    sending,
    stored_record,
)


@pytest.fixture
def ledger(tmp_path):
    return ledger_in(tmp_path)


@pytest.fixture
def platform(tmp_path, ledger, monkeypatch):
    """The twelve users in a ring. Sessions read whatever its index holds."""
    monkeypatch.setattr(deadline, "wait_for_step", lambda *_: None)
    platform = Platform(tmp_path)
    platform.write(USERS, ring(USERS))
    platform.update()
    platform.records = SeriesRecords(platform.config(), ledger)
    with social_party(None, MEMBERS, ledger):
        yield platform


@pytest.fixture
def shop(platform, tmp_path):
    """Users 0, 2 and 4 have standing ballots."""
    shop = Shop(tmp_path / "run")
    shop.cheat("r.r.r")
    return shop


def rebuild(platform, members=None, links=None, **options):
    platform.write(members, links)
    platform.update(**options)


def ballots(ledger):
    with stored_record(ledger) as record:
        return record.count_ballots()


def test_a_lost_or_damaged_index_fails_the_turn_and_spends_no_ask(shop, platform):
    (friends,) = platform.index.folder.glob(f"*/{FRIENDS}")
    friends.write_bytes(bytes(friends.stat().st_size))
    for _ in range(2):
        with pytest.raises(PeerError):
            shop.ask(".a")
        platform.index.delete()
    platform.update()
    with recording() as sent:
        assert shop.ask(".a") == {1: [1, 0, 1]}
    assert not payloads(sent, "members") and not payloads(sent, "keys")


def test_a_digest_that_only_begins_like_a_members_is_refused(shop):
    def varied(kind, payload):
        return (
            payload[:31] + bytes([payload[31] ^ 1]) + payload[32:] if kind == "names" else payload
        )

    with sending(varied):
        assert shop.cheat(".a") == {}
    assert shop.cheat(".a") == {1: [1, 0, 1]} and shop.cheat(".a") == {}


def test_new_links_do_not_show_and_count_from_the_next_turn_on(shop, platform):
    send_labels = protocol.send_labels

    def rebuilding(*arguments):
        rebuild(platform, links=[("user3", "user0"), ("user5", "user2")])
        send_labels(*arguments)

    with closing(SeriesLine(shop.config)) as line, recording() as sent:
        with mock.patch.object(protocol, "send_labels", rebuilding):
            assert shop.ask(".a", line=line) == {1: [1, 0, 1]}
        assert shop.ask("...a", line=line) == {3: [1, 0, 0]}
    assert len(set(payloads(sent, "tags"))) == 1 and not payloads(sent, "members")


def test_terms_ballots_replies_and_withdrawals_survive_a_new_key(shop, platform, ledger):
    with (
        mock.patch.object(protocol, "read_replies", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        shop.ask(".a")
    with folder.holding(shop.run) as store:
        store.erase(["user2"], [])
    term = shop.fact("term")
    rebuild(platform, new_key=True)
    assert shop.ask("...a") == {1: [1, 0, 1], 3: [0, 1, 0]}
    assert shop.fact("term") == term and ballots(ledger) == 2
    assert shop.cheat("aa") == {} and ledger.spent("CN=rating") == NOISELESS


def test_a_tag_under_an_earlier_key_names_nobody(shop, platform):
    with recording() as sent:
        shop.cheat(".r")
    rebuild(platform, new_key=True)
    with sending(lambda kind, its: payloads(sent, "names")[0] if kind == "names" else its):
        shop.cheat("......r")
    assert shop.cheat(".......a") == {7: [0, 0, 0]}
    assert not platform.records.about(["user6"])[0].series


def test_tags_and_look_ups_are_sent_once_and_the_record_has_none(platform, ledger, tmp_path):
    shop = Shop(tmp_path / "run")
    with recording() as first:
        shop.ask("vvvv")
    with recording() as later:
        shop.ask("vvvv", new_term=True)
    (tags,) = payloads(first, "members")
    assert len(tags) == 12 * 12 and payloads(later, "keys")
    assert not payloads(later, "members") and not payloads(later, "blinded")
    with stored_record(ledger) as record:
        stored = record.path.read_bytes()
    assert not any(tags[at : at + 12] in stored for at in range(0, len(tags), 12))


def test_a_made_up_version_gets_the_whole_list_and_no_more(shop):
    def made_up(kind, payload):
        version = shop_version.encode()
        return payload.replace(version, b"f" * 64) if kind == "lookups" else payload

    shop_version = shop.fact("tag_list").version
    with recording() as sent, sending(made_up):
        assert shop.ask(".a") == {1: [1, 0, 1]}
    assert [len(tags) for tags in payloads(sent, "members")] == [12 * 12]
    assert shop.fact("tag_list").ever_sent == 12


@pytest.mark.parametrize(("symmetrize", "counts"), [(True, [1, 0, 1]), (False, [1, 0, 0])])
def test_a_friend_counts_once_with_its_direction_and_nobody_is_their_own(
    symmetrize, counts, platform, tmp_path, monkeypatch
):
    monkeypatch.setattr(rows, "LISTS_AT_ONCE", 1)
    monkeypatch.setattr(rows, "KEYS_AT_ONCE", 1)
    pairs = [(1, 0), (1, 0), (0, 1), (2, 1), (0, 0), (3, 0), (2, 3)]
    rebuild(platform, links=[(USERS[a], USERS[b]) for a, b in pairs] + [("user1", "stranger")])
    shop = Shop(tmp_path / "run", config_with(REMOTE, {"model.symmetrize": symmetrize}))
    assert shop.cheat("f.f") == {0: [0, 0, 0], 2: [0, 0, 0]}
    assert shop.cheat(".a.a") == {1: counts, 3: counts}


def test_a_member_who_leaves_keeps_its_ballot_and_its_role(shop, platform, ledger):
    rebuild(platform, USERS[1:])
    assert shop.ask(".a") == {1: [0, 0, 1]} and ballots(ledger) == 3
    rebuild(platform, USERS)
    assert shop.cheat("a") == shop.cheat("r", ["user0"]) == {} and ballots(ledger) == 3
    assert shop.ask("...........a") == {11: [1, 0, 0]}


def test_the_ballot_of_a_member_who_has_left_can_be_withdrawn(shop, platform, ledger):
    rebuild(platform, USERS[1:])
    with folder.holding(shop.run) as store:
        store.withdraw(["user0"])
    shop.ask("")
    rebuild(platform, USERS)
    assert shop.ask(".a") == {1: [0, 0, 1]} and ballots(ledger) == 2


def test_voters_whom_a_short_list_kept_out_of_a_term_vote_before_the_next_ask(platform, tmp_path):
    shop = Shop(tmp_path / "run")
    rebuild(platform, USERS[:2])
    shop.ask("v.v.v")
    rebuild(platform, USERS)
    assert shop.ask("...a")[3] == [0, 1, 1]


def test_a_voter_who_is_erased_while_its_request_is_pending_is_withdrawn(shop, ledger):
    with (
        mock.patch.object(protocol, "read_replies", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        shop.ask("......v.v")
    with folder.holding(shop.run) as store:
        store.erase(["user6"], [])
    assert ballots(ledger) == 5
    assert shop.ask(".......a") == {7: [0, 0, 1]} and ballots(ledger) == 4


def test_a_receipt_withdraws_nothing_in_another_series_or_a_later_term(shop, ledger, tmp_path):
    with folder.reading(shop.run) as store:
        receipts = [receipt for (receipt,) in store.rows("SELECT receipt FROM users")]
    with mock.patch.object(SeriesStore, "withdrawals", return_value=receipts):
        Shop(tmp_path / "other").cheat("r")
    assert shop.cheat(".a") == {1: [1, 0, 1]}
    shop.cheat("r.r.r", new_term=True)
    with mock.patch.object(SeriesStore, "withdrawals", return_value=receipts):
        assert shop.cheat("...a") == {3: [0, 1, 1]}


def test_a_copy_that_takes_over_still_withdraws_an_erased_ballot(platform, ledger, tmp_path):
    first = Shop(tmp_path / "first")
    first.ask("v")
    with folder.continuing(first.run, tmp_path / "later"):
        pass
    shutil.rmtree(first.run)
    with folder.holding(tmp_path / "later") as store:
        assert store.erase(["user0"], []) and store.has_withdrawals
    Shop(tmp_path / "later").ask("")
    assert ballots(ledger) == 0


def test_a_waiting_session_serves_no_erased_member_though_the_files_hold_it(shop, platform):
    with closing(SeriesLine(shop.config)) as line:
        shop.ask("......v", line=line)
        assert platform.records.erase(["user1", "user4", "nobody"]) == ["user1", "user4"]
        assert shop.ask(".a.a", line=line) == {3: [0, 0, 1]}


def test_a_member_who_is_erased_during_a_turn_gets_no_tally_and_leaves_no_ballot(
    platform, ledger, tmp_path
):
    """The series has no record yet, and the operator does not wait for the turn."""
    send_labels = protocol.send_labels

    def erasing(*arguments):
        assert platform.records.erase(["user0", "user3"]) == ["user0", "user3"]
        send_labels(*arguments)

    with mock.patch.object(protocol, "send_labels", erasing):
        assert Shop(tmp_path / "run").cheat("rara") == {1: [0, 0, 1]}
    assert ballots(ledger) == 1


def test_erasure_follows_the_pinned_rule_and_leaves_the_digest_in_no_file(shop, platform, ledger):
    other_rule = platform.config({"data.hashed_ids": True})
    hashed = hashlib.sha256(b"user2").hexdigest()
    assert SeriesRecords(other_rule, ledger).erase([hashed, "user0"]) == ["user0"]
    assert ballots(ledger) == 2
    files = [*platform.files(), *ledger.series_folder.rglob("*.*")]
    assert not any(digests(["user0"])[0] in path.read_bytes() for path in files)


def test_about_shows_one_person_and_changes_nothing(shop, platform, ledger):
    shop.ask(".a")
    platform.records.erase(["user4"])
    before = {path: path.read_bytes() for path in ledger.series_folder.rglob("*") if path.is_file()}
    voter, asker, erased, idle, stranger = platform.records.about(
        ["user0", "user1", "user4", "user7", "nobody"]
    )
    facts = [
        (its.asked, its.voted, its.has_ballot, its.has_reply, its.erased)
        for (its,) in (voter.series, asker.series, erased.series)
    ]
    assert facts == [(0, 1, 1, 0, 0), (1, 0, 0, 1, 0), (0, 1, 0, 0, 1)]
    assert [each.found for each in (voter, erased, idle, stranger)] == [True, False, True, False]
    assert (voter.friends, idle.series) == (2, [])
    assert all(path.read_bytes() == content for path, content in before.items())


def test_look_ups_in_a_trial_count_against_the_limit_too(platform, ledger, tmp_path):
    with (
        social_party(None, MEMBERS | {"policy.max_lookups": 11}, ledger),
        mock.patch.object(matching, "answer") as answer,
        pytest.raises(PeerError, match=r"policy\.max_lookups"),
    ):
        SeriesLine(config_with(REMOTE)).rehearse(SeriesStore.new(1.0, 3), USERS)
    assert not answer.called
