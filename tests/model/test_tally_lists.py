"""From tallies to lists. The tallies are counted in the clear, with the real noise."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from sparsefed import load_model
from sparsefed.model.metrics import ranking_metrics, rating_metrics
from sparsefed.model.newcomers.decoder import Decoder
from sparsefed.model.newcomers.plan import history_of, training_plan, voters_of
from sparsefed.model.newcomers.reader import TallyReader
from sparsefed.model.release import new_store
from sparsefed.model.welcomed import load_reader, save_reader
from sparsefed.party.clear_tallies import ClearTallies
from tests.support.communities import IMPLICIT, PRIVATE, frames, world
from tests.support.parties import NOISELESS

LISTS = IMPLICIT | PRIVATE | {"model.groups": 4, "privacy.epsilon": 8}


def gain(model, dataset):
    found = ranking_metrics(model, dataset, "test")
    return found["new_ndcg_at_10"] / found["new_popularity_ndcg_at_10"]


@pytest.mark.parametrize("feedback", ["implicit", "explicit"])
def test_new_users_gain_from_their_own_friends_and_others_keep_their_lists(feedback, tmp_path):
    keys = LISTS | {"model.feedback": feedback, "train.patience": None, "model.biases": True}
    w = world(keys, users=400)
    series = w.series()
    alone = world(keys, {"model.kind": "mf", "privacy.release": "exact"}, users=400)
    w.fit(release=series).save(tmp_path)
    model, plain = load_model(tmp_path), alone.fit()
    assert gain(model, w.dataset) > 1.6 > gain(w.fit(release=series.shuffled(0)), w.dataset)
    full = np.flatnonzero(voters_of(w.dataset))
    assert np.array_equal(model.score_rows(full), plain.score_rows(full))
    if feedback == "explicit":
        ours, theirs = (rating_metrics(m, w.dataset, "test")["new_rmse"] for m in (model, plain))
        assert ours < 0.9 * theirs


def test_a_user_with_one_item_asks_and_gains():
    ratings = frames(400)[0]
    few = ratings.user.str[1:].astype(int) >= 320
    ratings = pd.concat([ratings[~few], ratings[few].groupby("user").head(1)])
    keys = {"split.new_users": 0, "split.test": 0, "privacy.epsilon": NOISELESS}
    w = world(LISTS, keys, ratings=ratings, users=400)
    series, rows = w.series(), np.flatnonzero(history_of(w.dataset) == 1)
    ids = [w.dataset.users.ids[row] for row in rows]
    assert series.of(series.asked, ids).all()

    def own_kind(release):
        lists = w.fit(release=release).recommend(ids, 5)
        return np.mean([int(u[1:]) % 4 == int(i[1:]) // 20 for u, _, i, _ in lists])

    assert own_kind(series) > own_kind(series.shuffled(0)) + 0.05


def test_a_terms_groups_stay_as_the_data_grows_until_the_term_is_old():
    first, grown = world(LISTS), world(LISTS, {"split.new_users": 0, "seed": 1}, users=240)
    with closing(new_store(first.config, first.dataset)) as store:
        opening = training_plan(store.snapshot(), first.config, first.dataset, None)
        ClearTallies(first.config, grown.links).ask(store, opening)
        series = store.snapshot()
    assert opening.new_term and len(opening.askers) + len(opening.votes) == 200
    assert training_plan(series, first.config, first.dataset, 29.9) is None
    assert training_plan(series, first.config, first.dataset, 30).new_term
    within, anew = (training_plan(series, grown.config, grown.dataset, age) for age in (1, 31))
    assert not within.new_term and not within.askers and len(within.votes) > len(opening.votes)
    assert all(opening.votes.get(user, vote) == vote for user, vote in within.votes.items())
    kind = {int(user[1:]) % 4: vote for user, vote in sorted(opening.votes.items())}
    for plan in (within, anew):  # new voters join the like-minded, and groups keep their meaning
        new = {user: vote for user, vote in plan.votes.items() if user not in opening.votes}
        assert np.mean([kind[int(user[1:]) % 4] == vote for user, vote in new.items()]) > 0.6


def test_the_decoder_learns_who_befriends_whom_against_its_first_guess():
    random, classes = np.random.default_rng(0), np.arange(3000) % 3
    shares = np.roll(np.eye(3), 1, axis=1) * 0.7 + 0.1  # each class befriends the next one

    def tallies(scale):
        noise = random.geometric(1 - np.exp(-1 / scale), (2, 3000, 3))
        return random.poisson(12 * shares[classes]) + noise[0] - noise[1], scale

    sizes = np.full(3, 1000), np.full(3, 1000)
    decoder = Decoder.fit(np.eye(3), sizes, (tallies(1)[0][:0], 1), tallies(2), classes)
    beliefs = decoder.beliefs(*tallies(1))
    assert (beliefs.argmax(axis=1) == classes).mean() > 0.9
    assert decoder.beliefs(np.array([[90_000, 10_000, 10_000]]), 1).argmax() == 2


@pytest.mark.parametrize("friends_alike", [True, False])
def test_tallies_are_trusted_only_if_they_predict_other_voters_tastes(friends_alike, tmp_path):
    random, classes = np.random.default_rng(0), np.arange(3000) % 3
    circles = classes if friends_alike else random.permutation(classes)
    counts = random.poisson(12 * (np.eye(3) * 0.7 + 0.1)[circles])
    fit = np.eye(3), (np.full(3, 1000),) * 2, (counts, 1), (counts[:600], 2), classes[:600]
    tables = np.zeros((3, 2)), np.zeros(3)
    save_reader(TallyReader(Decoder.fit_and_try(*fit, np.eye(3)), *tables), tmp_path)
    decoder = load_reader(tmp_path, *tables).decoder
    surest = decoder.beliefs(counts, 1).max(axis=1).mean()
    assert surest > 0.9 if friends_alike else surest < 0.5
