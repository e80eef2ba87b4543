import numpy as np
import pandas as pd
import pytest
import torch

from sparsefed import DataError, SoRecTrainer, TrainingError
from sparsefed.model.controls.shuffle import ShuffledGraph
from sparsefed.model.metrics import evaluate, has_history
from tests.support.communities import (
    BLEND,
    IMPLICIT,
    PRIVATE,
    Watched,
    frames,
    parameters,
    settings,
    world,
    write_files,
)

# Privacy noise takes no seed. At this epsilon, it is far too weak to fail a test by chance.
MILD = PRIVATE | {"privacy.epsilon": 8}


def scores(w, **options):
    return evaluate(w.fit(**options), w.dataset, "test")


def test_the_real_graph_lowers_rmse_and_a_shuffled_one_does_not():
    w = world({"model.alpha": 1})
    real = scores(w)["test_rmse"]
    assert real < 0.9 * scores(world({"model.kind": "mf"}))["test_rmse"]
    assert real < 0.9 * scores(w, graph=ShuffledGraph(w.graph(), 0))["test_rmse"]


@pytest.mark.parametrize("more", [{}, {"model.hops": 2}, {"model.biases": True}, MILD])
def test_new_users_get_better_lists_than_popularity(more):
    metrics = scores(world(IMPLICIT, more))
    assert metrics["test_new_ndcg_at_10"] > 1.3 * metrics["test_new_popularity_ndcg_at_10"]


def test_a_shuffled_graph_gives_new_users_nothing():
    w = world(IMPLICIT)
    metrics = scores(w, graph=ShuffledGraph(w.graph(), 0))
    assert metrics["test_new_ndcg_at_10"] < 1.3 * metrics["test_new_popularity_ndcg_at_10"]


@pytest.mark.parametrize("more", [{}, MILD])
def test_new_users_get_better_ratings_than_without_the_graph(more):
    keys = {"split.new_users": 0.3, "model.alpha": 1, "model.biases": True, "model.beta": 1}
    alone = scores(world(keys, {"model.kind": "mf"}))
    assert scores(world(keys, more))["test_new_rmse"] < 0.9 * alone["test_new_rmse"]


def test_listed_users_follow_their_friends_and_the_friendless_get_popularity(tmp_path):
    (tmp_path / "users.txt").write_text("friendly\nlonely\nfriend-of-lonely-only\n")
    extra = [("friendly", f"u{user}", 1.0) for user in (1, 5, 9)]
    extra.append(("friend-of-lonely-only", "a-stranger", 1.0))
    links = pd.concat([frames()[1], pd.DataFrame(extra, columns=frames()[1].columns)])
    keys = {"split.new_users": 0, "data.users": str(tmp_path / "users.txt")}
    model = world(IMPLICIT, keys, links=links).fit()
    assert all(20 <= int(item[1:]) < 40 for _, _, item, _ in model.recommend("friendly", 5))
    users = ["friendly", "lonely", "friend-of-lonely-only"]
    assert model.falls_back(users).tolist() == [False, True, True]


def test_held_out_ratings_do_not_shape_the_model():
    keys = {"split.new_users": 0.2, "data.scale": [1, 5]}
    first, second = world(keys), world(keys)
    second.dataset.test.value[:] = 1
    second.dataset.test.item[:] = 0
    assert parameters(first.fit()) == parameters(second.fit())


def test_one_product_an_epoch_and_one_more_only_for_new_users():
    for new_users, extra in ((0, 0), (0.2, 1)):
        w = world({"train.epochs": 7, "train.patience": None, "split.new_users": new_users})
        graph = Watched(w.graph())
        w.fit(graph)
        assert (graph.plans, len(graph.products), len(graph.sums)) == ([(6, 7, False)], 7, extra)


@pytest.mark.parametrize("symmetrize, columns", [(True, 8), (False, 9)])
def test_only_the_products_that_refresh_needs_are_planned_and_opened(symmetrize, columns):
    keys = {"train.epochs": 11, "train.refresh": 5, "model.symmetrize": symmetrize}
    w = world(keys, {"train.patience": None})
    graph = Watched(w.graph())
    w.fit(graph)
    assert graph.plans == [(columns, 3, False)]
    assert ([x.shape[1] for x in graph.products], graph.sums) == ([columns] * 3, [])


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("symmetrize", [True, False])
def test_a_tenth_of_the_products_gives_as_good_a_model(symmetrize, shuffled):
    def rmse(refresh):
        keys = {"model.alpha": 0.3, "model.symmetrize": symmetrize, "train.epochs": 100}
        w = world(keys, {"train.refresh": refresh})
        return scores(w, graph=ShuffledGraph(w.graph(), 0) if shuffled else None)["test_rmse"]

    assert rmse(10) < 1.03 * rmse(1)


@pytest.mark.parametrize("stop, left", [(0, 3), (3, 2), (5, 2), (11, 0)])
def test_a_resume_between_refreshes_is_bit_exact_and_opens_nothing_extra(stop, left):
    w = world({"train.epochs": 13, "train.refresh": 5, "train.patience": None})
    first, graph = w.trainer(), Watched(w.graph())
    for _ in range(stop):
        first.step()
    resumed = w.trainer(graph)
    resumed.restore(first.state())
    assert parameters(resumed.fit()) == parameters(w.fit())
    assert (len(graph.products), graph.plans) == (left, [(8, left, False)] if left else [])


def test_a_checkpoint_without_the_last_product_is_refused():
    first = world({"train.epochs": 2}).trainer()
    first.fit()
    with pytest.raises(DataError, match=r"train\.refresh"):
        world({"train.refresh": 5}).trainer().restore(first.state())


@pytest.mark.parametrize("factors, seed", [(6, 0), (6, 1), (8, 2)])
def test_training_gets_past_the_plateau_where_small_vectors_start(factors, seed):
    keys = {"model.factors": factors, "seed": seed, "model.alpha": 2}
    keys |= {"train.epochs": 100, "train.learning_rate": 0.015}
    assert scores(world(keys, users=120))["test_rmse"] < 0.85
    assert scores(world(keys, {"train.past_plateau": False}, users=120))["test_rmse"] > 1.4


def test_plain_mf_never_looks_for_a_social_party(tmp_path):
    keys = write_files(tmp_path, 40) | {"model.kind": "mf", "split.new_users": 0.2}
    (tmp_path / "links.csv").unlink()
    trainer = SoRecTrainer(settings(keys))
    np.testing.assert_equal(trainer.fit().personal, has_history(trainer.dataset))


def test_the_callers_default_dtype_changes_nothing():
    expected = parameters(world(IMPLICIT).fit())
    torch.set_default_dtype(torch.float64)
    try:
        assert parameters(world(IMPLICIT).fit()) == expected
    finally:
        torch.set_default_dtype(torch.float32)


def test_small_data_trains_on_one_thread_and_the_callers_setting_is_kept():
    w, before, during = world({"train.epochs": 2}), torch.get_num_threads(), []
    graph = Watched(w.graph())
    graph.plan = lambda *_: during.append(torch.get_num_threads())
    torch.set_num_threads(2)
    try:
        w.fit(graph)
        assert (during, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(before)


def test_the_seed_alone_decides_the_model():
    assert parameters(world().fit()) == parameters(world().fit())
    assert parameters(world().fit()) != parameters(world({"seed": 1}).fit())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"train.optimizer": "gd", "train.learning_rate": 0.005},
        IMPLICIT,
        PRIVATE,
        BLEND | {"model.alpha": 1},
    ],
    ids=["adam", "gd", "implicit", "private", "als"],
)
def test_resuming_with_more_epochs_is_bit_exact(keys):
    short, long = (world(keys, {"train.epochs": n, "model.biases": True}) for n in (4, 12))
    first = short.trainer()
    first.fit()
    state = first.state()
    resumed, unbroken = long.trainer(release=first.release), long.trainer(release=first.release)
    resumed.restore(state)
    assert parameters(resumed.fit()) == parameters(unbroken.fit())
    np.testing.assert_equal(resumed.state(), unbroken.state())
    np.testing.assert_equal(state, first.state())


@pytest.mark.parametrize(
    "keys",
    [
        {"train.optimizer": "gd", "train.learning_rate": 0.5},
        {"train.optimizer": "gd", "train.learning_rate": 1e38},
        {"train.learning_rate": 1e300},
        {"train.optimizer": "gd", "train.learning_rate": 0.5, "model.kind": "mf"},
        {"train.optimizer": "gd", "train.learning_rate": 0.5, "train.refresh": 10},
        {"limits.max_value": 0.9},
        {"limits.max_value": 0.9, "train.refresh": 50},
        IMPLICIT | {"train.learning_rate": 50},
    ],
)
def test_divergence_stops_with_advice_before_anything_bad_is_sent(keys):
    w = world(keys)
    graph = Watched(w.graph())
    with pytest.raises(TrainingError, match=r"Lower train\.learning_rate"):
        w.fit(graph)
    assert all(np.abs(x).max() < w.config.limits.max_value for x in graph.products)


def test_the_reported_validation_rmse_is_the_models():
    w = world({"model.biases": True, "model.beta": 1})
    trainer = w.trainer()
    best = min(trainer.step()["validation_rmse"] for _ in range(15))
    found = evaluate(trainer.finish(), w.dataset, "validation")["validation_rmse"]
    assert found == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize("unit", [0.1, 20, 1e6])
def test_the_defaults_suit_any_rating_scale(biases, unit):
    ratings = frames()[0]
    keys = {"model.biases": biases}
    scaled = world(keys, ratings=ratings.assign(rating=ratings.rating * unit))
    assert scores(scaled)["test_rmse"] == pytest.approx(
        unit * scores(world(keys))["test_rmse"], rel=0.01
    )


@pytest.mark.parametrize(
    "keys", [{}, IMPLICIT, PRIVATE, IMPLICIT | PRIVATE, BLEND, IMPLICIT | BLEND]
)
def test_two_users_and_one_item_are_enough(keys):
    ratings = pd.DataFrame({"user": ["a", "b"], "item": ["x", "x"], "rating": [3, 3]})
    links = pd.DataFrame({"user": ["a"], "friend": ["b"]})
    w = world(keys, ratings=ratings, links=links)
    model = w.fit()
    assert np.isfinite(model.predict(["a", "b", "c"], ["x", "x", "y"])).all()
    assert np.isfinite(list(evaluate(model, w.dataset, "test").values())).all()


@pytest.mark.parametrize(
    "protocol",
    [
        {"protocol.name": "prepared", "train.refresh": 2, "model.symmetrize": False},
        {"protocol.name": "ins", "train.refresh": 2, "train.optimizer": "als"},
        {"protocol.name": "sen", "protocol.insecure_test_paillier_bits": 512},
    ],
    ids=lambda keys: keys["protocol.name"],
)
def test_secure_training_gives_the_clear_model_bit_for_bit(tmp_path, protocol):
    keys = {"train.epochs": 3, "model.factors": 2, "split.new_users": 0.2, "split.validation": 0}
    keys |= protocol
    secure = SoRecTrainer(settings(keys, write_files(tmp_path, 16))).fit()
    assert parameters(secure) == parameters(world(keys, users=16).fit())
    assert parameters(secure) != parameters(world(keys, {"model.alpha": 0}, users=16).fit())
