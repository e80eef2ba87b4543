import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparsefed.model import metrics
from sparsefed.model.ranking import top_items
from tests.support.communities import world


def slow_quality(score, data, part, users):
    held = getattr(data, part)
    earlier = [data.train] + ([data.validation] if part == "test" else [])
    ndcg, recall = [], []
    for user in users:
        seen = {item for triples in earlier for item in triples.item[triples.user == user]}
        wanted = set(held.item[held.user == user])
        order = [i for i in np.argsort(-score(user), kind="stable") if i not in seen][:10]
        gain = sum(1 / math.log2(rank + 2) for rank, item in enumerate(order) if item in wanted)
        ndcg.append(gain / sum(1 / math.log2(rank + 2) for rank in range(min(len(wanted), 10))))
        recall.append(len(wanted & set(order)) / len(wanted))
    return np.mean(ndcg), np.mean(recall)


@pytest.mark.parametrize("part", ["validation", "test"])
def test_every_metric_matches_its_definition(part):
    w = world({"split.new_users": 0.2})
    model, held = w.fit(), getattr(w.dataset, part)
    new = set(held.user) - set(w.dataset.train.user)
    scorers = {
        "": lambda user: model.score_rows(np.array([user]))[0],
        "popularity_": lambda user: np.bincount(w.dataset.train.item, minlength=80),
    }
    ids = np.array(w.dataset.users.ids)[held.user], np.array(w.dataset.items.ids)[held.item]
    errors = model.predict(*ids) - held.value
    expected = {"mae": np.abs(errors).mean()}
    for group, users in {"": set(held.user), "new_": new, "history_": set(held.user) - new}.items():
        expected[f"{group}rmse"] = np.sqrt(np.mean(errors[np.isin(held.user, list(users))] ** 2))
        for name, score in scorers.items():
            names = f"{group}{name}ndcg_at_10", f"{group}{name}recall_at_10"
            expected.update(zip(names, slow_quality(score, w.dataset, part, users), strict=True))
    found = metrics.evaluate(model, w.dataset, part)
    assert found == pytest.approx({f"{part}_{name}": value for name, value in expected.items()})


def test_an_empty_part_has_no_metrics():
    w = world({"split.test": 0}, users=40)
    assert metrics.evaluate(w.fit(), w.dataset, "test") == {}


def test_a_large_set_is_ranked_on_a_sample(monkeypatch):
    w = world()
    model = w.fit()
    whole = metrics.ranking_metrics(model, w.dataset, "test")["ndcg_at_10"]
    monkeypatch.setattr(metrics, "MAX_SCORES", 1)
    monkeypatch.setattr(metrics, "MIN_SAMPLED_USERS", 120)
    sampled = metrics.ranking_metrics(model, w.dataset, "test")["ndcg_at_10"]
    assert 0 < abs(sampled - whole) < 0.3 * whole


@given(st.integers(1, 400), st.integers(1, 12), st.integers(1, 1000), st.floats(0, 1))
def test_top_items_is_a_stable_sort_of_the_unseen(items, n, levels, seen_share):
    random = np.random.default_rng([items, n])
    scores = random.integers(levels, size=(5, items)).astype(np.float32)
    seen = random.random(scores.shape) < seen_share
    ((_, found, values),) = top_items(scores.__getitem__, np.arange(5), sparse.csr_array(seen), n)
    scores[seen] = -np.inf
    np.testing.assert_equal(found, np.argsort(-scores, kind="stable")[:, :n])
    np.testing.assert_equal(values, np.take_along_axis(scores, found, 1))
