import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from sparsefed import DataError, InputError, load_model
from sparsefed.model import ranking
from sparsefed.model.newcomers.friend_lists import FriendLists
from sparsefed.model.saved.model import VISITOR
from tests.support.communities import IMPLICIT, ITEMS_EACH, PRIVATE, frames, parameters, world

FIXTURE = Path(__file__).parent / "fixtures" / "format-1"


@pytest.fixture(scope="module")
def model():
    return world({"model.biases": True, "model.beta": 1}).fit()


def test_format_1_still_opens_without_torch():
    code = (
        "import sys, sparsefed; model = sparsefed.load_model(sys.argv[1]);"
        "print(model.predict(['007', 'é', '?', '007'], ['a', 'c', 'b', '?']).tolist());"
        "print([row[:3] for row in model.recommend(['007', '?'], 2)], 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code, FIXTURE], text=True)
    assert output.splitlines() == [
        "[4.5, 1.0, 3.75, 3.5]",
        "[('007', 1, 'b'), ('007', 2, 'c'), ('?', 1, 'a'), ('?', 2, 'c')] False",
    ]


def test_a_saved_model_is_the_same_model(model, tmp_path):
    model.save(tmp_path / "model")
    for place in (tmp_path, tmp_path / "model", tmp_path / "model" / "model.npz"):
        loaded = load_model(place)
        assert parameters(loaded) == parameters(model)
        assert list(loaded.recommend(["u1", "?"])) == list(model.recommend(["u1", "?"]))


def test_unknown_ids_count_as_the_average_one(model):
    users = model.users.ids.ids
    average = model.predict(users, ["i3"] * len(users)).mean()
    assert model.predict("nobody", "i3")[0] == pytest.approx(average, abs=0.05)
    items = model.items.ids.ids
    average = model.predict(["u1"] * len(items), items).mean()
    assert model.predict("u1", "nothing")[0] == pytest.approx(average, abs=0.05)
    assert world(IMPLICIT).fit().predict("u1", "nothing")[0] == 0


def test_lists_are_the_best_unseen_items_whatever_the_block_size(model, monkeypatch):
    users = ["u7", "u2", "u7"]
    lists = list(model.recommend(users, 5))
    monkeypatch.setattr(ranking, "BLOCK_SCORES", 1)
    assert [row[:3] for row in model.recommend(users, 5)] == [row[:3] for row in lists]
    assert [row[:2] for row in lists] == [(user, rank) for user in users for rank in range(1, 6)]
    ratings = frames()[0]
    unseen = sorted(set(ratings.item) - set(ratings.item[ratings.user == "u7"]))
    best = np.sort(model.predict(["u7"] * len(unseen), unseen))[::-1][:5]
    np.testing.assert_allclose([min(row[3], 5) for row in lists[:5]], best, rtol=1e-5)
    assert {row[2] for row in model.recommend("u7", 10**9)} == set(unseen)


def test_a_user_nobody_knows_gets_the_most_popular_items():
    w = world(IMPLICIT)
    counts = np.bincount(w.dataset.train.item)
    popular = [w.dataset.items.ids[item] for item in np.argsort(-counts, kind="stable")[:4]]
    assert [row[2] for row in w.fit().recommend("nobody", 4)] == popular


def test_bad_requests_are_refused(model):
    with pytest.raises(InputError, match="2 users and 1 items"):
        model.predict(["u1", "u2"], ["i1"])
    with pytest.raises(InputError, match="1 or more"):
        model.recommend("u1", 0)
    assert len(model.predict([], [])) == 0
    assert list(model.recommend([])) == []


@pytest.mark.parametrize(
    "change, message",
    [
        ({"facts": np.frombuffer(json.dumps({"format": 5}).encode(), np.uint8)}, "Upgrade"),
        ({"facts": np.frombuffer(b"[]", np.uint8)}, "cannot be read"),
        ({"popularity": np.array([{}, {}, {}])}, "cannot be read"),  # would need pickle
        ({"item_vectors": np.zeros((4, 5), np.float32)}, "item_vectors"),
        ({"user_biases": np.full(3, np.nan, np.float32)}, "user_biases"),
        ({"seen_items": np.array([0, 99])}, "cannot be read"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "model.npz", **(dict(np.load(FIXTURE / "model.npz")) | change))
    with pytest.raises(DataError, match=message):
        load_model(tmp_path)


def test_a_missing_or_cut_file_is_refused(tmp_path):
    with pytest.raises(DataError, match="no saved model"):
        load_model(tmp_path)
    (tmp_path / "model.npz").write_bytes((FIXTURE / "model.npz").read_bytes()[:-40])
    with pytest.raises(DataError, match="cannot be read"):
        load_model(tmp_path)


@pytest.fixture(scope="module")
def numbered():
    ratings = frames()[0]
    ratings = ratings.assign(user=ratings.user.str[1:], item=ratings.item.str[1:])
    return world({"model.kind": "mf"}, ratings=ratings.replace({"user": {"0": "None"}})).fit(
        object()
    )


@pytest.mark.parametrize(
    "typed",
    [[7.0, 12.0], torch.tensor([7, 12]), np.array([[7], [12]]), pd.Series([7, 12], dtype="Int64")],
)
def test_typed_ids_are_the_ids_of_training(numbered, typed, caplog):
    text = ["7", "12"]
    np.testing.assert_array_equal(numbered.predict(typed, typed), numbered.predict(text, text))
    assert list(numbered.recommend(typed, 2, typed, True)) == list(
        numbered.recommend(text, 2, text, True)
    )
    assert not numbered.falls_back(typed).any()
    assert not caplog.text


def test_a_null_is_unknown_and_mostly_unknown_ids_get_a_warning(numbered, caplog):
    null, known, _ = numbered.predict([None, "None", 7], [1, 1, 1])
    assert not caplog.text
    assert known != null == numbered.predict("nobody", 1)[0]
    numbered.recommend(["u7", "u8", "9"])
    assert "2 of 3 user ids are unknown to the model, such as 'u7'" in caplog.text


@pytest.fixture(scope="module")
def befriended():
    """As after a `welcome`: `asker` has no history, and friends in the third community."""
    model = world(IMPLICIT, {"model.kind": "mf"}).fit().with_users(["asker"])
    model.users.vectors[-2] = model.users.vectors[:-2][2::4].mean(axis=0)
    model.personal[-1] = True
    theirs = np.array([[int(item[1:]) // ITEMS_EACH == 2 for item in model.items.ids.ids]])
    mix = np.ones((1, 1), np.float32)
    rows = model.users.ids.rows(["asker"])
    friends = FriendLists(rows, mix[0] * 0, mix, np.ones(1, bool), theirs * mix * 0.3)
    return replace(model, friends=friends)


def communities(rows):
    return [int(row[2][1:]) // ITEMS_EACH for row in rows]


@pytest.mark.parametrize("user", ["u7", "asker", "nobody"])
def test_candidates_and_kept_items_filter_the_whole_list(befriended, user, caplog):
    whole = [row[2:] for row in befriended.recommend(user, 999, keep_seen=True)]
    assert len(whole) == len(befriended.items.ids)
    seen = set(frames()[0].query("user == @user").item)
    candidates = [f"i{number}" for number in range(0, 80, 2)] + ["i2", "no such"]
    for keep in (False, True):
        best = [one for one in whole if one[0] in candidates and (keep or one[0] not in seen)]
        assert [row[2:] for row in befriended.recommend(user, 30, candidates, keep)] == best[:30]
    assert "1 of 42 candidates are unknown" in caplog.text
    assert befriended.falls_back(user) == [user == "nobody"]
    with pytest.raises(InputError, match="knows none of the 2 candidates"):
        befriended.recommend(user, items=[1, 2])


def test_a_few_items_give_a_list_from_their_community(befriended):
    before = parameters(befriended), befriended.personal.tolist(), befriended.seen.nnz
    given = ["i20", "i21", "i22", "i60", "i61", "i62"]
    model = befriended.with_history(["a"] * 3 + ["b"] * 3, given)
    for user, community in (("a", 1), ("b", 3)):
        rows = list(model.recommend(user, 8))
        assert communities(rows).count(community) >= 7
        assert not {row[2] for row in rows} & set(given)
    assert list(model.recommend(["u1", "asker"])) == list(befriended.recommend(["u1", "asker"]))
    assert before == (parameters(befriended), befriended.personal.tolist(), befriended.seen.nnz)


def test_items_add_to_what_friends_and_an_earlier_history_say(befriended):
    assert set(communities(befriended.recommend("asker"))) == {2}
    model = befriended.with_history(["asker"] * 3 + ["u1"], ["i20", "i21", "i22", "i60"])
    alone = befriended.with_history("new", ["i20", "i21", "i22"])
    with_friends = communities(model.recommend("asker", 25))
    assert with_friends[:10].count(1) >= 5
    assert with_friends.count(2) > communities(alone.recommend("new", 25)).count(2)
    stranger = befriended.with_history("new", "i60").predict("new", "i60")
    gain = model.predict("u1", "i60") - befriended.predict("u1", "i60")
    assert 0 < gain < stranger - befriended.predict("new", "i60")  # ten items hold u1 in place


@pytest.mark.parametrize("biases", [False, True])
def test_a_few_ratings_predict_a_strangers_others(biases):
    ratings = frames()[0]
    stranger = ratings.user.str[1:].astype(int) >= 160
    settings = {"model.kind": "mf", "model.biases": biases, "model.beta": 1}
    model = world(settings, ratings=ratings[~stranger]).fit()
    given, rest = ratings[stranger][::2], ratings[stranger][1::2]
    errors = [
        np.sqrt(np.mean((one.predict(rest.user, rest.item) - rest.rating) ** 2))
        for one in (model, model.with_history(given.user, given.item, given.rating))
    ]
    assert errors[1] < 0.75 * errors[0]


def test_a_format_1_model_takes_a_history():
    model = load_model(FIXTURE)
    low, high = (model.with_history("new", "b", [stars]).predict("new", "b") for stars in (1, 5))
    assert low < model.predict("new", "b") < high


def test_a_bad_history_is_refused(model, befriended):
    for arguments, message in [
        (("a", ["i1"], [9]), "9 is not on the model's scale"),
        (("a", ["i1"], [None]), "not on the model's scale"),
        (("a", ["i1", "i2"], [3]), "2 items and 1 ratings"),
        ((["a", None], ["i1", "i2"]), "1 users"),
        (("a", ["1"]), "knows none"),
    ]:
        with pytest.raises(InputError, match=message):
            model.with_history(*arguments)
    with pytest.raises(InputError, match="takes no ratings"):
        befriended.with_history("a", "i1", [1])


@pytest.mark.parametrize("user", ["u7", "asker", "nobody"])
@pytest.mark.parametrize("candidates", [None, [f"i{number}" for number in range(0, 80, 2)]])
def test_the_next_best_items_take_the_places_of_excluded_ones(befriended, user, candidates):
    ((_, best, _),) = befriended.lists(user, 8, candidates)
    ((_, rest, _),) = befriended.lists(user, 5, candidates, exclude=[*best[:3], "no such"])
    assert rest == best[3:]
    assert not list(befriended.recommend(user, exclude=befriended.items.ids.ids))


def test_a_slice_takes_a_history_as_the_whole_model_does(befriended):
    liked = ["i21", "i22", "i23"]
    ((_, *whole),) = befriended.with_history("guest", liked).lists("guest")
    ((_, *cut),) = befriended.only("guest").with_history("guest", liked).lists("guest")
    ((_, *visiting),) = befriended.for_visitor().with_history(VISITOR, liked).lists(VISITOR)
    assert whole[0] == cut[0] == visiting[0] != next(befriended.lists("guest"))[1]


@pytest.mark.parametrize("feedback", ["implicit", "explicit"])
def test_without_friends_every_user_gets_the_list_of_a_model_with_no_graph(feedback, tmp_path):
    ratings = frames(400)[0]
    few = ratings.user.str[1:].astype(int) >= 340
    ratings = pd.concat([ratings[~few], ratings[few].groupby("user").head(1)])
    keys = IMPLICIT | {"model.feedback": feedback, "model.groups": 4}
    private = world(keys, PRIVATE, {"privacy.epsilon": 8}, ratings=ratings, users=400)
    private.fit(release=private.series()).save(tmp_path)
    model = load_model(tmp_path)
    alone = world(keys, {"model.kind": "mf"}, ratings=ratings, users=400).fit()
    users = alone.users.ids.ids
    assert 0 < model.friends.gave_vector.sum() < len(model.friends.rows)

    def lists(its):
        return [items for _, items, _ in its.lists(users)]

    assert lists(model.without_friends(users)) == lists(alone) != lists(model)
    assert lists(model.without_friends(users[1::2]))[::2] == lists(model)[::2]
