import numpy as np
import pytest

from sparsefed.model.controls import ease
from sparsefed.model.controls.ease import Ease, tuned_ease
from sparsefed.model.metrics import best_scored, has_history, list_scores
from tests.support.communities import IMPLICIT, world


@pytest.mark.parametrize("users", [40, 200], ids=["fewer users", "fewer items"])
def test_the_scores_are_those_of_the_closed_form(users, monkeypatch):
    monkeypatch.setattr(ease, "BLOCK", 32)
    data = world(IMPLICIT, users=users).dataset
    x = np.zeros((users, len(data.items)))
    x[data.train.user, data.train.item] = 1
    inverse = np.linalg.inv(x.T @ x + 5 * np.eye(x.shape[1]))
    weights = -inverse / np.diag(inverse)
    np.fill_diagonal(weights, 0)
    expected = np.where(has_history(data)[:, None], x @ weights, x.sum(axis=0))
    np.testing.assert_allclose(Ease(data, 5).score_rows(np.arange(users)), expected, atol=1e-5)


def test_the_penalty_is_chosen_on_the_validation_part_alone(monkeypatch):
    monkeypatch.setattr(ease, "FIRST_PENALTY", 1.0)
    data = world({"model.feedback": "implicit"}).dataset
    data.test.item[:] = 0

    def ndcg(model):
        return list_scores(best_scored(model.score_rows), data, "validation")["ndcg_at_10"].mean()

    model, penalty = tuned_ease(data)
    assert ndcg(model) == ndcg(Ease(data, penalty)) > ndcg(Ease(data, 1.0))
    assert penalty == tuned_ease(world({"model.feedback": "implicit"}).dataset)[1]
