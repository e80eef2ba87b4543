import pytest
import torch

from sparsefed import ConfigError, InputError, LimitError, SecureSocialTerm
from tests.support.communities import PRIVATE, Watched, frames, settings, world


def vectors(w, factors=3):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(len(w.dataset.users), factors, generator=generator, dtype=torch.float64)


def dense_links(w):
    return torch.tensor(w.links.among(w.dataset.users.ids).toarray())


def test_it_joins_another_loops_autograd_over_a_real_session():
    w = world({"model.alpha": 2, "train.epochs": 2}, users=16)
    table = vectors(w).requires_grad_()
    expected = (dense_links(w) * (table[:, None] - table).square().sum(dim=2)).sum() * 2 / 4
    (wanted,) = torch.autograd.grad(3 * expected, table)
    with SecureSocialTerm(w.config, w.dataset.users.ids, frames(16)[1]) as social:
        for _ in range(3):  # one more than train.epochs
            table.grad = None
            penalty = social(table)
            (3 * penalty).backward()
            torch.testing.assert_close(penalty, expected, rtol=1e-4, atol=0)
            torch.testing.assert_close(table.grad, wanted, rtol=0, atol=1e-2)
        assert social.cost.total_bytes > 0


def test_without_symmetrize_it_is_the_papers_formula():
    w = world({"model.symmetrize": False, "model.alpha": 2}, users=16)
    links, table = dense_links(w), vectors(w)
    degrees = links.sum(dim=0) + links.sum(dim=1)
    found = SecureSocialTerm(w.config, graph=w.graph()).gradient(table)
    torch.testing.assert_close(
        found, degrees[:, None] * table - 2 * links @ table, atol=1e-2, rtol=0
    )


def test_it_plans_again_when_the_width_changes():
    w = world({"train.epochs": 5}, users=16)
    graph = Watched(w.graph())
    social = SecureSocialTerm(w.config, graph=graph)
    for factors in (2, 2, 3):
        assert social.gradient(vectors(w, factors).float()).dtype == torch.float32
    assert graph.plans == [(2, 5, True), (3, 5, True)]


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 16.0])
def test_values_past_the_limit_are_refused(value):
    w = world(users=16)
    table = vectors(w)
    table[3, 1] = value
    with pytest.raises(LimitError):
        SecureSocialTerm(w.config, graph=w.graph())(table)


def test_misuse_is_explained():
    w = world(users=16)
    with pytest.raises(InputError, match="one row for each of the 16"):
        SecureSocialTerm(w.config, graph=w.graph())(vectors(w)[:4])
    with pytest.raises(InputError, match="distinct id"):
        SecureSocialTerm(w.config, ["a", "a"])
    with pytest.raises(ConfigError, match=r"privacy\.release"):
        SecureSocialTerm(settings(PRIVATE), ["a"])
