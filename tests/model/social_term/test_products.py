"""The term's shares and its sums over friends, and the trainer's use of it."""

import numpy as np
import pytest
import torch

from sparsefed import InputError, LimitError, SecureSocialTerm, SoRecTrainer
from sparsefed.model.controls.shuffle import ShuffledGraph
from sparsefed.party.rating import session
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


def random_table(rows, columns=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(rows, columns, generator=generator, dtype=torch.float64)


def weighted_world(keys, users):
    links = frames(users)[1]
    weights = np.random.default_rng(0).uniform(0.05, 1, len(links))
    return world(keys, links=links.assign(weight=weights), users=users)


def adjacency(w, ids=None):
    links = torch.tensor(w.links.among(ids or w.dataset.users.ids).toarray()).double()
    return (links + links.T) / 2 if w.config.model.symmetrize else links


def assert_as_dense(social, dense, size, upstream_size):
    found = []
    for sums in (social.friend_sums, dense.matmul):
        x = (size * random_table(len(dense))).requires_grad_()
        y = sums(x)
        y.backward(upstream_size * random_table(len(dense), seed=1))
        found.append((y.detach(), x.grad))
    for ours, wanted in zip(*found, strict=True):
        assert ((ours - wanted).abs().amax(dim=0) < 1e-3 * wanted.abs().amax(dim=0)).all()


@pytest.mark.parametrize("symmetrize", [True, False])
@pytest.mark.parametrize("size", [1e-6, 1, 1e3, torch.tensor([1e-6, 1, 1e3])])
@pytest.mark.parametrize("upstream_size", [1e-6, 1e3])
def test_friend_sums_agree_with_dense_autograd(symmetrize, size, upstream_size):
    w = weighted_world({"model.symmetrize": symmetrize}, 200)
    assert_as_dense(SecureSocialTerm(w.config, graph=w.graph()), adjacency(w), size, upstream_size)


@pytest.mark.parametrize(
    "protocol, symmetrize",
    [("prepared", True), ("prepared", False), ("ins", False), ("sen", False)],
)
def test_shares_and_sums_over_a_real_session(protocol, symmetrize, monkeypatch):
    keys = {"protocol.name": protocol, "protocol.insecure_test_paillier_bits": 512}
    w = weighted_world(keys | {"model.symmetrize": symmetrize, "train.epochs": 2}, 16)
    ids, arrived = ["stranger", *w.dataset.users.ids], []
    receive = session.receive_share
    monkeypatch.setattr(
        session, "receive_share", lambda *a: arrived.append(receive(*a)) or arrived[-1]
    )
    links = frames(16)[1].assign(
        weight=np.random.default_rng(0).uniform(0.05, 1, len(frames(16)[1]))
    )
    table = random_table(17)
    with SecureSocialTerm(w.config, ids, links) as social:
        shares = social.shares(table)
        total = (shares.rating + shares.social) % shares.modulus
        total[total > shares.modulus // 2] -= shares.modulus
        assert np.array_equal(total * shares.scale, social.gradient(table).numpy())
        assert_as_dense(social, adjacency(w, ids), 1e-6, 1e3)
    assert total[1:].any() and not shares.rating[0].any() and not shares.social[0].any()
    assert sorted(shares.social[1:].tolist()) == sorted(arrived[0][:, :3].tolist())
    for share in (shares.rating, shares.social):  # neither is near the product, which is small
        assert 0.25 < share[1:].mean() / shares.modulus < 0.75


def test_without_a_protocol_nothing_is_split():
    w, table = world(users=16), random_table(16)
    social = SecureSocialTerm(w.config, graph=w.graph(), samples=range(16), reduction="mean")
    shares = social.shares(table)
    signed = shares.social - shares.modulus * (shares.social > shares.modulus // 2)
    assert not shares.rating.any()
    assert np.array_equal(signed * shares.scale, social.gradient(table).numpy())
    with pytest.raises(InputError, match="no shares"):
        SecureSocialTerm(w.config, graph=ShuffledGraph(w.graph(), 0)).shares(table)


def test_friend_sums_have_second_derivatives_and_take_sparse_embeddings():
    w = weighted_world({"model.symmetrize": False}, 16)
    social, found = SecureSocialTerm(w.config, graph=w.graph()), []
    for sums in (social.friend_sums, adjacency(w).matmul):
        x = random_table(16).requires_grad_()
        (gradient,) = torch.autograd.grad(sums(x).pow(3).sum(), x, create_graph=True)
        found.append(torch.autograd.grad(gradient.square().sum(), x)[0])
    assert (found[0] - found[1]).norm() < 1e-3 * found[1].norm()
    table = torch.nn.Embedding(16, 3, sparse=True)
    social.friend_sums(table).sum().backward()
    assert table.weight.grad.is_sparse


def test_zeros_pass_and_infinity_is_refused_before_it_is_sent():
    w = world(users=16)
    graph = Watched(w.graph())
    social = SecureSocialTerm(w.config, graph=graph)
    assert not social.friend_sums(torch.zeros(16, 2)).any()
    with pytest.raises(LimitError, match="NaN or infinity"):
        social.friend_sums(torch.full((16, 2), torch.inf))
    assert len(graph.sums) == 1


@pytest.mark.parametrize("keys", [{"split.new_users": 0.2}, BLEND, BLEND | IMPLICIT])
def test_the_trainer_reaches_the_links_through_its_term_alone(keys):
    w = world(keys)
    bypassed, used = Watched(w.graph()), Watched(w.graph())
    trainer = w.trainer(bypassed)
    trainer.social_term = SecureSocialTerm(trainer.config, graph=used)
    assert parameters(trainer.fit()) == parameters(w.fit())
    assert used.sums and not (bypassed.sums or bypassed.products or bypassed.plans)


@pytest.mark.parametrize("keys", [{"model.kind": "mf"}, PRIVATE])
def test_a_trainer_without_an_exact_release_has_no_term(keys):
    assert world(keys, users=40).trainer().social_term is None


def test_looking_at_the_trainers_term_does_not_change_the_model():
    w = world({"train.refresh": 3, "train.epochs": 8})
    trainer = w.trainer()
    while not trainer.done:
        trainer.social_term.gradient(random_table(200, 6))
        trainer.social_term.shares(random_table(200, 6))
        trainer.step()
    assert parameters(trainer.finish()) == parameters(w.fit())


def test_the_trainers_term_connects_when_needed_and_keeps_its_cost(tmp_path):
    keys = {"train.epochs": 3, "protocol.name": "plain"} | write_files(tmp_path, 16)
    with SoRecTrainer(settings(keys)) as trainer:
        assert trainer.social_term.cost.total_bytes == 0
        trainer.step()
    assert trainer.social_term.cost.products == 1
    assert parameters(trainer.fit()) == parameters(world(keys, users=16).fit())
    assert trainer.social_term.cost.products == 2
