import shutil
import time
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.rating.series import store as stores
from sparsefed.party.rating.series.held_out import HeldOutRatings
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.series.request import ASK, NO_GROUP
from tests.support.parties import NOISELESS, RING, config_with, links_of
from tests.support.series import plan_of

RELEASED = Path(__file__).parents[3] / "released/c1268dc/stored/served-first/series/series.sqlite"


@pytest.fixture
def store():
    """Users 0 and 2 have voted, and user 1 was welcomed."""
    with closing(SeriesStore.new(NOISELESS, 3)) as store:
        store.welcome(["user1"])
        ClearTallies(config_with(), links_of(RING)).ask(store, plan_of("vav"))
        yield store


def test_no_clock_orders_runs_or_removals_or_keeps_a_term_young(store):
    with mock.patch("time.time", return_value=time.time() + 400 * 86400):
        store.list_run("ahead")
        store.erase(["user0"], [])
        ClearTallies(config_with(), links_of(RING)).ask(store, plan_of("..v", new_term=True))
    first_removal = store.latest_removal
    for path in ("next", "ahead"):
        store.list_run(path)
    store.erase(["user1"], [])
    store.withdraw(["user2"])
    number, ids = store.runs["next"].number, ["user0", "user1", "user2"]
    assert store.runs["ahead"].number < first_removal < number < store.latest_removal
    assert (store.erased(ids, number), store.withdrawn(ids, number)) == (["user1"], ["user2"])
    assert store.term_days > 30


def test_a_withdrawal_leaves_the_roles_alone(store):
    before = store.snapshot()
    assert store.withdraw(["user0", "user1", "nobody"]) == ["user0", "user1"]
    expected, found = before.without_friends(["user0", "user1"]), store.snapshot()
    for name in ("counts", "owners", "asked", "voted", "welcomed", "votes"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    assert found.of(found.votes, ["user0", "user2"]).tolist() == [NO_GROUP, 2]
    assert len(found.counts) == len(store.withdrawals()) == 1 and not store.has_welcomed
    assert store.taking_part() == ["user2"] and store.welcome(["user1"]) == []


def test_about_tells_each_user_apart(store):
    store.erase(["user2"], [])
    voter, asker, erased, stranger = store.about(["user0", "user1", "user2", "nobody"])
    assert (voter.voted, voter.group, voter.ballot_stands, voter.erased) == (True, 0, True, False)
    assert (asker.asked, asker.welcomed, asker.tallies) == (True, True, [(ASK, [1, 0, 1])])
    assert (erased.erased, erased.voted, erased.group, erased.tallies) == (True, True, None, [])
    assert stranger is None


def test_the_held_out_ratings_are_stored_in_rows_of_a_bounded_size(store, monkeypatch):
    monkeypatch.setattr(stores, "PAIRS_PER_ROW", 4)
    ratings = HeldOutRatings(np.arange(10, dtype=np.uint64), np.arange(10, dtype=np.int8) % 3, "r")
    store.held_out = ratings
    assert store.held_out.equals(ratings) and store.held_out.rule == "r"
    assert store.rows("SELECT length(pairs) FROM deal") == [(32,), (32,), (16,)]


def test_the_places_of_logged_models_are_a_set(store):
    for pair in [("b", "here"), ("a", "there"), ("b", "here")]:
        store.note_logged_model(*pair)
    store.drop_logged_models("there")
    assert store.logged_models == [("b", "here")]


def test_format_2_reads_the_same_before_and_after_its_upgrade(tmp_path):
    def seen(store):
        series, ids = store.snapshot(), ["u0", "u130", "u136"]
        facts = store.runs, store.count, store.erased(ids), store.withdrawn(ids), store.about(ids)
        return series.users.ids, series.counts.tolist(), series.held_out.pairs.tolist(), facts

    path = Path(shutil.copy(RELEASED, tmp_path))
    with SeriesStore.opened(path, read_only=True) as old:
        before = seen(old)
    assert path.read_bytes() == RELEASED.read_bytes() and list(tmp_path.iterdir()) == [path]
    with SeriesStore.opened(path) as store:
        store.upgrade()
        assert seen(store) == before and store.format == 3
        store.list_run("new")
        assert max(store.runs, key=lambda run: store.runs[run].number) == "new"
        assert store.erased(["u136"]) and not store.erased(["u136"], store.runs["new"].number)
