import contextlib
import copy
import io

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from sparsefed import ConfigError, InputError, LimitError, SecureSocialTerm, load_config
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


def batched(w, graph=None, **options):
    """A term for which the first ten users have no example and the others one to three."""
    samples = torch.cat([torch.arange(start, len(w.dataset.users)) for start in (10, 20, 30)])
    term = SecureSocialTerm(w.config, graph=graph or w.graph(), samples=samples, **options)
    return term, samples[torch.randperm(len(samples), generator=torch.Generator().manual_seed(0))]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_an_epochs_batches_add_up_to_the_whole_penalty(reduction, sparse):
    w = world(users=40)
    table = torch.nn.Embedding.from_pretrained(vectors(w), freeze=False, sparse=sparse)
    social, samples = batched(w, reduction=reduction)
    batches = samples.split(10)
    weight = len(samples) / len(batches) if reduction == "mean" else 1
    total = sum(social(table, batch) for batch in batches) * weight
    total.backward()
    whole = SecureSocialTerm(w.config, graph=w.graph())
    assert table.weight.grad.is_sparse == sparse
    torch.testing.assert_close(total, whole(table), rtol=1e-4, atol=0)
    torch.testing.assert_close(
        table.weight.grad.to_dense(), whole.gradient(table), rtol=0, atol=1e-3
    )


@pytest.mark.parametrize("refresh, products", [(None, 4), (2, 2), (0.5, 8)])
def test_products_follow_the_refresh_interval(refresh, products):
    w = world({"train.epochs": 4}, users=40)
    graph = Watched(w.graph())
    social, samples = batched(w, graph, refresh=refresh)
    for batch in samples.split(10) * 4:
        social(vectors(w), batch)
    assert (len(graph.products), graph.plans) == (products, [(11, products, True)])


def test_whole_tables_are_refreshed_only_where_the_call_asks_for_it():
    w = world({"train.refresh": 3}, users=16)
    for options, products in (({}, 6), ({"refresh": 3}, 2)):
        graph = Watched(w.graph())
        social = SecureSocialTerm(w.config, graph=graph, **options)
        assert all(social(vectors(w)) > 0 for _ in range(6))
        assert len(graph.products) == products


def test_evaluation_opens_nothing_and_leaves_the_schedule_alone():
    w = world(users=40)
    graph, table = Watched(w.graph()), vectors(w)
    social, samples = batched(w, graph)
    assert social.eval()(table, samples) == 0
    trained = social.train()(table, samples[:30]) + social(table, samples[30:50])
    with torch.no_grad():
        whole = social(table)
    torch.testing.assert_close(social.eval()(table, samples), whole)
    trained += social.train()(table, samples[50:])
    torch.testing.assert_close(trained, whole, rtol=1e-4, atol=0)
    assert len(graph.products) == 1


def test_a_compiled_loop_gets_the_same_gradients_and_products():
    w, found = world(users=40), []
    for prepare in (lambda step: step, lambda step: torch.compile(step, backend="aot_eager")):
        graph, table = Watched(w.graph()), torch.nn.Embedding.from_pretrained(vectors(w), False)
        social, samples = batched(w, graph)
        step = prepare(lambda users: table(users).square().sum() + social(table, users))  # noqa: B023
        for batch in samples.split(20) * 2:
            step(batch).backward()
        found.append((table.weight.grad, len(graph.products)))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_works_or_says_why_a_schedule_forbids_it(reentrant):
    w = world(users=40)
    table, whole = vectors(w).requires_grad_(), SecureSocialTerm(w.config, graph=w.graph())
    checkpoint(whole, table, use_reentrant=reentrant).backward()
    torch.testing.assert_close(table.grad, whole.gradient(table))
    social, samples = batched(w)
    with pytest.raises(InputError, match="outside the checkpointed function"):
        checkpoint(social, table, samples[:10], use_reentrant=reentrant).backward()


def test_a_copy_or_a_saved_model_holds_no_session_and_can_start_its_own():
    w = world({"train.epochs": 1, "tracking.uri": "https://me:hunter2@localhost"}, users=16)
    table, rows, links = vectors(w), torch.arange(16), frames(16)[1]
    with SecureSocialTerm(w.config, w.dataset.users.ids, links, samples=rows) as social:
        model = torch.nn.ModuleDict({"social": social})
        penalty = social(table, rows)
        twin, file = copy.deepcopy(model)["social"], io.BytesIO()
        torch.save(model, file)
        twin.close()
        torch.testing.assert_close(social(table, rows), penalty)
    for secret in (b"hunter2", b"sparsefed.party", b"sparsefed.crypto", b"laplacian\nLaplacian"):
        assert secret not in file.getvalue()
    assert not model.state_dict()
    assert twin.eval()(table, rows) == 0
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)["social"]
    with pytest.raises(InputError, match=r"connect\(\)"):
        loaded(table, rows)
    with loaded.connect(links):
        torch.testing.assert_close(loaded(table, rows), penalty)


def test_typed_ids_name_the_same_users(monkeypatch):
    w, asked = world(users=16), []
    monkeypatch.setattr(
        "sparsefed.party.rating.session.connect",
        lambda config, ids, links: asked.append(ids) or contextlib.nullcontext(w.graph()),
    )
    for ids in (torch.tensor([[7], [8]]), [7.0, 8.0]):
        SecureSocialTerm(w.config, ids)
    assert asked == [["7", "8"]] * 2
    with pytest.raises(InputError, match="distinct id"):
        SecureSocialTerm(w.config, [7, 7.0])


@pytest.mark.parametrize(
    "options, users, message",
    [
        ({}, [0], "needs samples="),
        ({"reduction": "mean"}, None, "needs samples="),
        ({"reduction": "none"}, None, "'sum' or 'mean'"),
        ({"refresh": 0}, None, "above 0"),
        ({"samples": []}, None, "is empty"),
        ({"samples": ["u1"]}, None, "from 0 to 15"),
        ({"samples": [0]}, [-1], "from 0 to 15"),
        ({"samples": [0]}, [16], "from 0 to 15"),
    ],
)
def test_misuse_of_batches_is_explained(options, users, message):
    w = world(users=16)
    with pytest.raises(InputError, match=message):
        SecureSocialTerm(w.config, graph=w.graph(), **options)(vectors(w), users)


def test_a_term_that_an_earlier_release_saved_gets_the_newer_settings():
    w = world({"model.alpha": 2}, users=16)
    state = copy.deepcopy(SecureSocialTerm(w.config, graph=w.graph()).__getstate__())
    del vars(state["config"].data)["consent"], state["_lazy"], state["_schedule"]
    loaded = SecureSocialTerm.__new__(SecureSocialTerm)
    loaded.__setstate__(state)
    assert (loaded.config.data.consent, loaded.config.model.alpha) == (None, 2)


def test_saving_leaves_out_the_databases_password():
    w, file = world(users=16), io.BytesIO()
    config = load_config(w.config, {"data.database": "postgresql://me:hunter2@localhost/shop"})
    torch.save(SecureSocialTerm(config, graph=w.graph()), file)
    assert b"hunter2" not in file.getvalue()


def test_the_penalty_has_its_second_derivative():
    w = world({"model.alpha": 2}, users=16)
    links, direction = dense_links(w), 1e-6 * vectors(w).flip(0)

    def bent(penalty):
        table = vectors(w).requires_grad_()
        (gradient,) = torch.autograd.grad(penalty(table) ** 2, table, create_graph=True)
        return torch.autograd.grad((gradient * direction).sum(), table)[0]

    wanted = bent(lambda table: (links * (table[:, None] - table).square().sum(dim=2)).sum() / 2)
    found = bent(SecureSocialTerm(w.config, graph=w.graph()))
    assert (found - wanted).norm() < 1e-4 * wanted.norm()


@pytest.mark.parametrize(
    "keys, options, users",
    [
        ({"model.symmetrize": False}, {}, None),
        ({}, {"refresh": 2}, None),
        ({}, {"samples": range(16)}, [1, 2]),
    ],
)
def test_a_second_derivative_that_cannot_be_right_is_an_error(keys, options, users):
    w = world(keys, users=16)
    table = vectors(w).requires_grad_()
    penalty = SecureSocialTerm(w.config, graph=w.graph(), **options)(table, users)
    (gradient,) = torch.autograd.grad(penalty, table, create_graph=True)
    with pytest.raises(InputError, match="second derivative"):
        gradient.square().sum().backward()
