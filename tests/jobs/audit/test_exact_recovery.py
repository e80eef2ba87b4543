import numpy as np
from scipy import sparse

from sparsefed.jobs.audit.exact_recovery import ExactView, recover_exact


def random_links(users, random):
    links = sparse.random(users, users, 4 / users, "lil", random_state=random)
    links.setdiag(0)
    return (links.tocsr() * 256).ceil() / 256


def test_pursuit_finds_weighted_lists_from_nearly_parallel_epochs():
    random = np.random.default_rng(0)
    links = random_links(400, random)
    matrix = sparse.csr_matrix(sparse.diags(links.sum(axis=1).A1) - links)
    inputs = np.tile(random.normal(size=(400, 4)), 25) + random.normal(0, 1e-3, (400, 100))
    users = np.flatnonzero(links.getnnz(axis=1))[:50]
    view = ExactView(inputs, (matrix @ inputs)[users], users, np.ones(100, bool))
    few, enough = recover_exact(view, [4, 100], 1 / 256)
    truth = [set(links[user].indices) for user in users]
    assert enough == truth
    assert sum(map(len, few)) < 10


def test_pursuit_names_nobody_from_unrelated_outputs():
    random = np.random.default_rng(0)
    inputs, outputs = random.normal(size=(400, 60)), random.normal(size=(5, 60))
    [named] = recover_exact(ExactView(inputs, outputs, np.arange(5), np.ones(60, bool)), [60], 1)
    assert named == [set()] * 5
