import numpy as np
import torch

from sparsefed.model.controls.shuffle import ShuffledGraph, shuffled_rows
from sparsefed.model.newcomers import friends
from sparsefed.model.newcomers.prior import RIDGE, FriendPrior
from tests.support.communities import frames, world


def test_the_second_hop_holds_almost_none_of_a_users_own_code():
    w = world()
    users = len(w.dataset.users)
    codes = np.eye(users)[:, :50]  # so column i shows what returns to user i
    features, _ = friends.exact_features(w.graph().friend_sums, codes, np.ones(users, bool), hops=2)
    links = w.links.among(w.dataset.users.ids).toarray()
    mean = (links + links.T) / 2
    mean /= mean.sum(axis=1, keepdims=True) + 1
    echo = np.diag(mean @ mean)[:50]
    assert abs(np.diag(features[:, -50:]).mean()) < 0.2 * echo.mean()
    np.testing.assert_allclose(features[50:, -50:], (mean @ mean)[50:, :50], atol=1e-3)


def regression(signal):
    random = np.random.default_rng(0)
    features = random.normal(size=(300, 20)).astype(np.float32)
    truth = signal * features @ random.normal(size=(20, 4)) + 7
    table = torch.tensor(truth + random.normal(size=truth.shape), dtype=torch.float32)
    return features, np.arange(300) < 200, table, truth


def test_the_guess_follows_features_that_predict_and_ignores_those_that_do_not():
    for signal, error in ((1, 0.45), (0, 0.15)):
        features, known, table, truth = regression(signal)
        table[~known] = 1000  # rows that it must not look at
        guess = FriendPrior(features, known).guess(table).numpy()
        assert np.sqrt(np.mean((guess - truth)[~known] ** 2)) < error


def test_the_priors_gradient_matches_autograd():
    features, known, table, _ = regression(1)
    rows = table.double().requires_grad_()
    x, y = torch.tensor(features[known]).double(), rows[known]
    x, y = x - x.mean(dim=0), y - y.mean(dim=0)
    weights = torch.linalg.solve(x.T @ x + RIDGE * torch.eye(20), x.T @ y)
    (((y - x @ weights).square().sum() + RIDGE * weights.square().sum()) / 2).backward()
    found = FriendPrior(features, known).gradient(table)
    torch.testing.assert_close(found.double(), rows.grad, atol=1e-3, rtol=0)


def test_the_shuffled_graph_is_the_same_graph_with_its_common_users_renamed():
    links = frames(40)[1]
    w = world(links=links[(links.user != "u3") & (links.friend != "u3")], users=40)
    graph = w.graph()
    place = shuffled_rows(graph.linked, 5)
    assert place[3] == 3 and (place != np.arange(40)).sum() > 30
    shuffled, identity = ShuffledGraph(graph, 5), np.eye(40)
    for product in (
        lambda g: g.laplacian_product(identity),
        lambda g: g.friend_sums(identity),
    ):
        np.testing.assert_equal(product(shuffled), product(graph)[np.ix_(place, place)])
