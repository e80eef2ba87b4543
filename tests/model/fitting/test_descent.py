import numpy as np
import pytest
import torch

from sparsefed.errors import DataError
from sparsefed.model.fitting.descent import Descent, SocialGradient
from sparsefed.model.social_term import SecureSocialTerm
from tests.support.communities import frames, world


def dense_loss(w, users, items):
    """The documented loss, written the slow way."""
    model, train = w.config.model, w.dataset.train
    factors = model.factors
    rated = torch.zeros(len(users), len(items), dtype=torch.bool)
    target = torch.zeros(rated.shape, dtype=torch.float64)
    rated[train.user, train.item] = True
    target[train.user, train.item] = torch.tensor(train.value, dtype=torch.float64)
    active = rated.any(dim=1)
    u, v = users[:, :factors], items[:, :factors]
    scores = u @ v.T
    loss = model.beta / 2 * (u[active].square().sum() + v.square().sum())
    if model.biases:
        scores = scores + users[:, factors, None] + items[:, factors + 1]
        loss = loss + model.user_bias_penalty / 2 * users[active, factors].square().sum()
        loss = loss + model.item_bias_penalty / 2 * items[:, factors + 1].square().sum()
    if model.feedback == "explicit":
        mean = target[rated].mean() if model.biases else 0
        loss = loss + (target - mean - scores)[rated].square().sum() / 2
    else:
        sure = 1 + model.confidence * target[rated].log1p()
        loss = loss + (sure / sure.mean() * (1 - scores[rated]).square()).sum() / 2
        loss = loss + model.unobserved_weight / 2 * scores[~rated & active[:, None]].square().sum()
    links = torch.tensor(w.links.among(w.dataset.users.ids).toarray())
    return loss + model.alpha / 4 * (links * (u[:, None] - u).square().sum(dim=2)).sum()


@pytest.mark.parametrize(
    "feedback, confidence", [("explicit", 0), ("implicit", 0), ("implicit", 2)]
)
@pytest.mark.parametrize("biases", [False, True])
def test_gradients_match_autograd(feedback, confidence, biases):
    links = frames(40)[1]
    weighted = links.assign(weight=np.random.default_rng(0).integers(1, 9, len(links)) / 4)
    keys = {"model.feedback": feedback, "model.biases": biases, "model.alpha": 0.7}
    keys["model.confidence"] = confidence
    w = world(keys, {"split.new_users": 0.2, "limits.value_bits": 24}, links=weighted, users=40)
    descent = Descent(w.dataset, w.config)
    social = SocialGradient(SecureSocialTerm(w.config, graph=w.graph()).gradient)
    for _ in range(3):
        descent.step(social)
    tables = [table.double().requires_grad_() for table in descent.tables]
    expected = torch.autograd.grad(dense_loss(w, *tables), tables)
    for found, wanted in zip(descent.gradients(social), expected, strict=True):
        assert wanted.abs().max() > 0.1
        torch.testing.assert_close(found.double(), wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name, reference", [("adam", torch.optim.Adam), ("gd", torch.optim.SGD)])
def test_optimizers_take_the_steps_of_torchs(name, reference):
    w = world({"train.optimizer": name, "train.learning_rate": 0.01, "model.alpha": 0}, users=40)
    descent = Descent(w.dataset, w.config)
    tables = [table.double().requires_grad_() for table in descent.tables]
    optimizer = reference(tables, lr=0.01)
    for _ in range(5):
        descent.step()
        optimizer.zero_grad()
        dense_loss(w, *tables).backward()
        optimizer.step()
    for found, wanted in zip(descent.tables, tables, strict=True):
        torch.testing.assert_close(found.double(), wanted.detach(), atol=1e-4, rtol=0)


def run_on_scores(scores, patience):
    w = world({"train.patience": patience, "train.epochs": len(scores)}, users=40)
    descent = Descent(w.dataset, w.config)
    descent.objective.measure = lambda *_: {"validation_rmse": scores[descent.epoch - 1]}
    while not descent.done:
        descent.step()
    return descent.best_epoch, descent.epoch


def test_stops_when_patience_runs_out():
    assert run_on_scores([5, 4, 5, 6, 7, 1, 1], patience=3) == (2, 5)


def test_does_not_stop_in_the_middle_of_a_recovery():
    assert run_on_scores([4, 8, 7, 6, 5, 3, 4, 5, 6, 1], patience=3) == (6, 9)


def test_no_patience_runs_every_epoch_and_keeps_the_best():
    assert run_on_scores([5, 4, 5, 6, 7, 8], patience=None) == (2, 6)


def test_without_validation_the_last_epoch_is_kept():
    w = world({"split.validation": 0, "train.patience": 1, "train.epochs": 5}, users=40)
    descent = Descent(w.dataset, w.config)
    while not descent.done:
        assert "validation_rmse" not in descent.step()
    assert descent.best_epoch == 5
    assert torch.equal(descent.best.users, descent.tables.users)


def test_a_failed_social_term_changes_nothing():
    w = world(users=40)
    descent = Descent(w.dataset, w.config)
    before = descent.state()

    def lost(_):
        raise ConnectionError

    with pytest.raises(ConnectionError):
        descent.step(SocialGradient(lost))
    np.testing.assert_equal(descent.state(), before)


def test_a_state_of_another_shape_is_refused():
    small, large = world(users=40), world({"model.factors": 7}, users=40)
    with pytest.raises(DataError, match="does not fit"):
        Descent(large.dataset, large.config).restore(Descent(small.dataset, small.config).state())
