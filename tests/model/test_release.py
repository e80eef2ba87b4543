"""Consent in the private mode, judged by all that the social party receives."""

import json
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from sparsefed import DataError, load_config, load_model, train, welcome
from sparsefed.crypto.curve import blinding
from sparsefed.data.links import load_links
from sparsefed.jobs.check import check
from sparsefed.party.rating.series import folder
from sparsefed.protocols.tally import deadline
from tests.support.parties import MEMBERS, REMOTE, social_party
from tests.support.series import digests, ledger_in, named, payloads, recording, stored_record
from tests.support.shop import OLD, SETTINGS, write_links, write_ratings

AGREED = [f"u{user}" for user in [*range(30), 80, 81]]
KEYS = SETTINGS | REMOTE | {"data.consent": "consent.txt", "model.groups": None, "train.epochs": 2}


def agree(users):
    Path("consent.txt").write_text("user\n" + "".join(f"{user}\n" for user in users))


def config_with(**keys):
    return load_config({}, KEYS | {key.replace("__", "."): value for key, value in keys.items()})


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    """All users are the social party's members, and have friends."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(deadline, "wait_for_step", lambda *_: None)
    write_ratings(tmp_path, OLD)
    write_links(tmp_path)
    agree(AGREED)
    with social_party(load_links(config_with()), MEMBERS, ledger := ledger_in(tmp_path)):
        yield ledger


def ballots(ledger):
    with stored_record(ledger) as record:
        return record.count_ballots()


def test_nothing_that_the_social_party_receives_comes_from_a_user_without_consent(ledger):
    def received(name, sign_ups):
        """Over a check, a training, sign-ups and a new term. What is random counts by its size."""
        with (
            recording() as sent,
            mock.patch.object(blinding, "blind_each", wraps=blinding.blind_each) as blind,
        ):
            check(config_with())
            train(config_with(), name)
            for users in sign_ups:
                welcome(name, users)
            train(config_with(privacy__reuse=name, privacy__term_days=0), f"{name}-later")
        looked_up = {id_ for call in blind.call_args_list for id_ in call.args[0]} - {None}
        assert looked_up == set(named(sent)) == set(digests(AGREED))
        hellos = [json.loads(hello) for hello in payloads(sent, "hello")]
        return (
            [(hello["users"], hello["series"]["groups"]) for hello in hellos],
            [its for kind, its in sent if kind in ("turn", "lookups", "head", "names", "labels")],
            [(kind, len(its)) for kind, its in sent if kind != "standing" and kind != "answered"],
        )

    with_others = received("a", [["u80", "u82"], ["u83"], ["u84", "u81"]])
    ratings = pd.read_csv("ratings.csv")
    ratings[ratings.user.isin(AGREED)].to_csv("ratings.csv", index=False)
    assert with_others == received("b", [["u80"], ["u81"]])
    assert not load_model("a-later").falls_back(["u50", "u80"]).any()
    assert load_model("a-later").falls_back(["u82"]).all()


def test_who_leaves_the_list_is_withdrawn_at_the_next_training_and_may_come_back(ledger):
    train(config_with(), "a")
    welcome("a", ["u80"])
    agree(AGREED[2:30])
    with recording() as sent:
        train(config_with(privacy__reuse="a"), "b")
    assert ballots(ledger) == 28 and not named(sent)
    assert load_model("b").falls_back(["u0", "u80"]).tolist() == [False, True]
    with folder.reading(Path("a")) as store:
        assert all(not its.tallies and not its.looked_up for its in store.about(["u0", "u80"]))
    agree(AGREED)
    with recording() as sent:
        train(config_with(privacy__reuse="b"), "c")
    assert ballots(ledger) == 30 and named(sent) == sorted(digests(["u0", "u1"]))


def test_a_term_that_a_sign_up_opens_names_no_voter_who_has_left_the_list_since(ledger):
    train(config_with(), "a")
    with folder.holding(Path("a")) as store:
        store.end_term()
    agree(AGREED[1:])
    with recording() as sent:
        welcome("a", ["u80"])
    assert named(sent) == sorted(digests(AGREED[1:31]))


def test_a_list_that_was_cut_short_can_be_refused_before_any_tally_goes(ledger):
    train(config_with(), "a")
    agree([])
    with pytest.raises(DataError, match=r"consenting users have shrunk from 30 to 0"):
        train(config_with(privacy__reuse="a", data__max_shrink=0.2), "b")
    assert ballots(ledger) == 30
    train(config_with(privacy__reuse="a"), "c")
    assert ballots(ledger) == 0 and not load_model("c").falls_back(["u0"]).any()
    with pytest.raises(DataError, match="No user can vote"):
        train(config_with(), "d")


def test_a_segment_makes_nobody_vote_without_consent(ledger):
    Path("segments.csv").write_text(
        "user,segment\n" + "".join(f"u{user},{'ab'[user % 2]}\n" for user in range(90))
    )
    with recording() as sent:
        train(config_with(data__segments="segments.csv"), "a")
    assert named(sent) == sorted(digests(AGREED))
