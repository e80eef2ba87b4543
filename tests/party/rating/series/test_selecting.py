"""A social party that changes its own code, to learn who the shop's other users are."""

import itertools
from unittest import mock

import pytest

from sparsefed.crypto.curve import blinding
from sparsefed.errors import DataError, LimitError, PeerError
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.member_tags import TAGS_FILE
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.series.messages import Tags
from tests.support.parties import (
    MEMBERS,
    REMOTE,
    RING,
    USERS,
    config_with,
    links_of,
    social_party,
)
from tests.support.series import Shop, digests, ledger_in, named, payloads, recording, sending

STRANGERS = [f"stranger{number}" for number in range(12)]


@pytest.fixture
def ledger(tmp_path):
    return ledger_in(tmp_path)


@pytest.fixture
def channels(ledger):
    with social_party(links_of(RING), MEMBERS, ledger) as dialled:
        yield dialled


@pytest.mark.parametrize("shift", [1, 12])
def test_swapped_answers_make_the_shop_name_no_stranger(shift, channels, tmp_path):
    def swap(kind, payload):
        return payload[32 * shift :] + payload[: 32 * shift] if kind == "reblinded" else payload

    with recording() as sent, sending(swap), pytest.raises(DataError, match="no user in common"):
        Shop(tmp_path / "run").ask("v" * 24, USERS + STRANGERS)
    assert payloads(sent, "reblinded") and not named(sent)


def test_no_order_on_the_line_comes_from_a_file_or_the_store(channels, tmp_path):
    """The votes are sorted by group, as those of a sorted data.segments are."""
    shop, votes = Shop(tmp_path / "run"), {user: at // 4 for at, user in enumerate(USERS)}
    with (
        recording() as sent,
        mock.patch.object(blinding, "blind_each", wraps=blinding.blind_each) as blind,
        folder.holding(shop.run) as store,
    ):
        line = SeriesLine(shop.config)
        line.ask(store, Plan(votes=votes, new_term=True))
        store.erase(USERS[:8], [])
        line.ask(store, Plan())
        line.close()
    (looked_up,), (withdrawn,) = blind.call_args.args, payloads(sent, "withdrawn")
    receipts = list(blinding.split(withdrawn, 36))
    assert named(sent) == sorted(digests(USERS)) and receipts == sorted(receipts)
    assert sorted(looked_up) == named(sent) and list(looked_up) != digests(USERS)


def test_a_list_that_does_not_fit_its_version_is_refused_before_anyone_is_named(channels, tmp_path):
    def shorten(kind, payload):
        return payload[:-1] + bytes([payload[-1] ^ 1]) if kind == "members" else payload

    shop = Shop(tmp_path / "run")
    with recording() as sent, sending(shorten), pytest.raises(PeerError, match="their version"):
        shop.ask("va")
    assert not named(sent) and not list(shop.run.rglob(f"*{TAGS_FILE}*"))
    assert shop.ask("va")[1] == [1, 0, 0]


def test_guessed_ids_cannot_be_passed_through_the_list_without_limit(ledger, tmp_path, caplog):
    """The list never has more than 16 members at once."""
    caplog.set_level("INFO")
    shop = Shop(tmp_path / "run", config_with(REMOTE, {"privacy.max_peer_members": 20}))
    guesses = iter(STRANGERS)

    def guess():
        members = [*USERS, *itertools.islice(guesses, 4)]
        with social_party(links_of(RING, members), MEMBERS, ledger):
            shop.ask("v" * 24, USERS + STRANGERS)

    with recording() as sent:
        guess()
        guess()
        (shop.run / "series" / TAGS_FILE).unlink()  # the store knows the count too
        with pytest.raises(LimitError, match=r"privacy\.max_peer_members allows 20"):
            guess()
    assert set(named(sent)) == set(digests(USERS + STRANGERS[:8]))
    assert "lists 16 members, and has listed 20 different ones" in caplog.text


@pytest.mark.parametrize(("members", "fits"), [(80_000_000, True), (90_000_000, False)])
def test_the_memory_guard_counts_twelve_bytes_a_member(members, fits, channels, tmp_path):
    def claim(kind, payload):
        huge = Tags(version="0" * 64, whole=True, removed=0, added=members)
        return huge.model_dump_json().encode() if kind == "tags" else payload

    shop = Shop(tmp_path / "run", config_with(REMOTE, {"compute.memory_limit": "1000MB"}))
    with (
        sending(claim),
        mock.patch("shutil.disk_usage", return_value=mock.Mock(free=10**12)),
        pytest.raises(PeerError if fits else LimitError, match=r"bytes in place|need 1081 MB"),
    ):
        shop.ask("va")


def test_a_rehearsal_uses_the_series_tags_and_leaves_them_as_they_are(ledger, tmp_path):
    shop, home = Shop(tmp_path / "run"), tmp_path / "run/series"
    with social_party(links_of(RING[:6]), MEMBERS, ledger):
        shop.ask("va")
    before = {path: path.read_bytes() for path in home.iterdir()}
    with (
        social_party(links_of(RING), MEMBERS, ledger),
        folder.reading(shop.run) as store,
        recording() as sent,
    ):
        SeriesLine(shop.config).rehearse(store.copy_in_memory(), USERS, home)
    assert [len(tags) for tags in payloads(sent, "members")] == [5 * 12]
    assert {path: path.read_bytes() for path in home.iterdir()} == before
