import pytest
import torch

from sparsefed.model.fitting.als import AlternatingLeastSquares
from tests.model.fitting.test_descent import dense_loss
from tests.support.communities import Watched, parameters, world

ALS = {"train.optimizer": "als", "model.beta": 2, "model.factors": 3}


@pytest.mark.parametrize(
    "keys",
    [
        {"model.alpha": 0},
        {"model.alpha": 0.7, "model.biases": True},
        {"model.alpha": 0.3, "model.feedback": "implicit", "model.confidence": 2},
        {"model.alpha": 0, "model.feedback": "implicit", "model.biases": True},
    ],
)
def test_it_reaches_a_minimum_of_the_documented_loss(keys):
    w = world(ALS, keys, {"split.new_users": 0.2, "limits.value_bits": 24}, users=40)
    trainer, slopes = w.trainer(), []
    for epochs in (1, 150):
        for _ in range(epochs):
            trainer.step()
        state = trainer.state()
        tables = [
            torch.tensor(state[side]).double().requires_grad_() for side in ("users", "items")
        ]
        slopes.append(sum(g.norm() for g in torch.autograd.grad(dense_loss(w, *tables), tables)))
    assert slopes[1] < 0.02 * slopes[0]


@pytest.mark.parametrize("validation", [0.1, 0])
def test_it_stops_once_it_has_settled_unless_told_never_to(validation):
    epochs = []
    for patience in (10, None):
        w = world(ALS, {"split.validation": validation, "train.patience": patience})
        descent = AlternatingLeastSquares(w.dataset, w.config)
        while not descent.done:
            descent.step()
        epochs.append(descent.epoch)
    assert 4 <= epochs[0] < 20 and epochs[1] == 40


def test_a_resumed_run_stops_at_the_same_epoch():
    w = world(ALS, {"model.alpha": 1})
    whole = w.trainer()
    model = whole.fit()
    for stop in (whole.epoch - 1, whole.epoch):
        first, resumed = w.trainer(), w.trainer()
        for _ in range(stop):
            first.step()
        resumed.restore(first.state())
        assert parameters(resumed.fit()) == parameters(model) and resumed.epoch == whole.epoch


def test_the_social_terms_products_are_planned_a_few_at_a_time():
    w = world(ALS, {"model.alpha": 1})
    graph = Watched(w.graph())
    w.fit(graph)
    assert 0 <= sum(products for _, products, _ in graph.plans) - len(graph.products) < 6
