import numpy as np
import pytest
import torch

from sparsefed.model.fitting.laplacian import Laplacian
from tests.support.communities import frames, world


def started(symmetrize, factors, random_start):
    links = frames()[1]
    weights = np.random.default_rng(0).integers(1, 9, len(links)) / 4
    w = world({"model.symmetrize": symmetrize}, links=links.assign(weight=weights))
    x = torch.full((200, factors), 0.5)
    if random_start:
        x += 0.03 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    laplacian, graph = Laplacian(w.config, factors, True, random_start), w.graph()
    laplacian.product(graph.laplacian_product, x)
    return laplacian, graph, x


def error(laplacian, graph, x):
    exact = graph.laplacian_product(x.numpy())
    found = laplacian.estimate(x, laplacian.centre(x)).numpy()
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("symmetrize", [True, False])
@pytest.mark.parametrize("factors, random_start", [(20, True), (2, True), (3, False)])
class TestEstimates:
    def test_the_degrees_are_close_and_seldom_low(self, symmetrize, factors, random_start):
        laplacian, graph, _ = started(symmetrize, factors, random_start)
        ratios = laplacian.state()["social_degrees"][:, 0] / np.diag(
            graph.laplacian_product(np.eye(200))
        )
        assert 1 < np.median(ratios) < 1.2
        assert np.quantile(ratios, 0.05) > 0.8

    def test_a_move_that_all_users_share_is_followed(self, symmetrize, factors, random_start):
        laplacian, graph, x = started(symmetrize, factors, random_start)
        x = x + torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
        laplacian.product(graph.laplacian_product, x)
        assert error(laplacian, graph, x) < 1e-3
        assert error(laplacian, graph, x + 3) < 1e-3

    def test_each_users_own_move_is_followed(self, symmetrize, factors, random_start):
        laplacian, graph, x = started(symmetrize, factors, random_start)
        x = x + torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
        assert error(laplacian, graph, x) < 0.5  # keeping the old product would give 1
