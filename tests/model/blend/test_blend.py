import numpy as np
import pandas as pd
import pytest

from sparsefed import SoRecTrainer, load_model
from sparsefed.model.controls.shuffle import ShuffledGraph
from sparsefed.model.metrics import evaluate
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

HELD = {"split.validation": 0.3, "split.new_users": 0.2}
RATINGS, LISTS = BLEND | HELD | {"model.biases": True}, IMPLICIT | BLEND | HELD
MF = {"model.kind": "mf"}
both = pytest.mark.parametrize("keys", [RATINGS, LISTS], ids=["ratings", "lists"])


def scores(w):
    return evaluate(w.fit(), w.dataset, "test")


@pytest.mark.parametrize("hops", [1, 2])
def test_friends_lower_the_rmse_of_users_with_and_without_a_history(hops):
    real, alone = scores(world(RATINGS, {"model.hops": hops})), scores(world(RATINGS, MF))
    for name in ("test_history_rmse", "test_new_rmse"):
        assert real[name] < 0.9 * alone[name]


def test_friends_better_the_lists_of_users_with_and_without_a_history():
    real, alone = scores(world(LISTS)), scores(world(LISTS, MF))
    assert real["test_history_ndcg_at_10"] > 1.05 * alone["test_history_ndcg_at_10"]
    assert real["test_new_ndcg_at_10"] > 1.5 * alone["test_new_ndcg_at_10"]


def test_only_a_strong_graph_gets_the_social_term_and_gains_from_it(monkeypatch):
    w = world(RATINGS)
    weak = Watched(ShuffledGraph(w.graph(), 0))
    w.fit(weak)
    assert len(weak.sums) == 1
    pulled = scores(w)["test_rmse"]
    monkeypatch.setattr("sparsefed.model.blend.social_epochs.STRONG_GAIN", 1)
    assert pulled < 0.98 * scores(w)["test_rmse"]


def test_without_a_graph_the_regression_still_gains():
    blended, plain = (scores(world(RATINGS, MF, {"model.blend": on})) for on in (True, False))
    assert blended["test_history_rmse"] < 0.97 * plain["test_history_rmse"]


def test_a_user_with_one_item_gets_what_its_other_users_have():
    pairs = [(f"{g}{u}", f"{g}-{i}") for g in "ab" for u in range(8) for i in range(4) if u != i]
    pairs += [("a0", "rare"), ("a1", "rare"), ("short", "rare")]
    keys = {"split.test": 0, "split.validation": 0, "split.new_users": 0}
    ratings, found = pd.DataFrame(pairs, columns=["user", "item"]), []
    for on in (True, False):
        w = world(LISTS, MF, keys, {"model.blend": on}, ratings=ratings)
        found.append(SoRecTrainer(w.config, w.dataset).fit().predict(["short"] * 2, ["a-2", "b-2"]))
    assert found[0][0] > 3 * found[1][0] and found[0][0] > 2 * found[0][1]


@both
def test_a_shuffled_graph_nearly_always_leaves_the_model_without_a_graph(keys):
    w, alone = world(keys), parameters(world(keys, MF).fit())
    graph = w.graph()
    same = [parameters(w.fit(ShuffledGraph(graph, seed))) == alone for seed in range(20)]
    assert sum(same) >= 18 and parameters(w.fit()) != alone


@pytest.mark.parametrize("keys, widths", [(RATINGS, [8, 7, 7, 8]), (LISTS, [1, 6])])
def test_it_opens_sums_alone_and_keeps_them_within_the_limit(keys, widths):
    w = world(keys, {"split.new_users": 0, "limits.max_value": 0.01, "limits.value_bits": 24})
    graph = Watched(w.graph())
    w.fit(graph)
    assert (graph.products, [x.shape[1] for x in graph.sums]) == ([], widths)


@both
def test_a_private_run_takes_nothing_from_friends(keys):
    trainer = world(keys, PRIVATE).trainer()
    trainer.fit()
    assert trainer.blend_weights and not any("friends" in name for name in trainer.blend_weights)


@both
def test_the_test_part_plays_no_role(keys):
    first, second = (world(keys, {"data.scale": [1, 5]}) for _ in range(2))
    second.dataset.test.value[:], second.dataset.test.item[:] = 1, 0
    assert parameters(first.fit()) == parameters(second.fit())


def test_the_regression_suits_any_rating_scale():
    ratings = frames()[0]
    scaled = world(RATINGS, ratings=ratings.assign(rating=ratings.rating * 1e4))
    assert scores(scaled)["test_rmse"] == pytest.approx(
        1e4 * scores(world(RATINGS))["test_rmse"], 0.01
    )


@both
def test_equal_ratings_of_a_single_item_give_a_finite_model(keys):
    ratings = frames(600)[0].drop_duplicates("user").assign(item="only", rating=3)
    model = world(keys, ratings=ratings, users=600).fit()
    assert np.isfinite(model.predict(["u0", "u1", "nobody"], ["only", "other", "only"])).all()


def test_a_blended_model_is_saved_whole_and_takes_a_new_history(tmp_path):
    model = world(RATINGS).fit()
    model.save(tmp_path)
    assert parameters(load_model(tmp_path)) == parameters(model)
    told = model.with_history("stranger", ["i0", "i1", "i2"], [5, 5, 5])
    own, other = told.predict(["stranger"] * 2, ["i3", "i30"])
    assert own > other + 1


@pytest.mark.parametrize(
    "keys, protocol",
    [(RATINGS, "prepared")]
    + [(LISTS, name) for name in ("ins", "sen", "s3rec-ins", "s3rec-sen", "nospa")],
    ids=lambda value: value if isinstance(value, str) else value.get("model.feedback", "explicit"),
)
def test_every_protocol_gives_the_clear_model_bit_for_bit(tmp_path, keys, protocol):
    keys = keys | {"protocol.name": protocol, "protocol.insecure_test_paillier_bits": 512}
    keys |= {"model.factors": 3, "split.new_users": 0, "split.test": 0, "limits.weight_bits": 0}
    secure = SoRecTrainer(settings(keys, write_files(tmp_path, 60))).fit()
    assert parameters(secure) == parameters(world(keys, users=60).fit())
    assert parameters(secure) != parameters(world(keys, MF, users=60).fit())
