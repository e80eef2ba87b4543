import logging

import numpy as np
import pytest

from sparsefed.crypto.pir.plan import MULPIR
from sparsefed.errors import LimitError, PeerError
from sparsefed.protocols.sen import retrieval
from sparsefed.protocols.sen.retrieval import Download, Pir
from tests.support.protocols import check_exact, make_spec, random_matrix

# Sizes at which the database has three cells, the last one not full.
SIZES = {"sen-pir": (70, 15), "sen-paper-pir": (28, 20), "s3rec-sen": (9, 16)}


def links_to(users, columns):
    matrix = np.zeros((users, users), np.int64)
    matrix[1, columns] = -2
    return matrix


@pytest.mark.parametrize("variant", SIZES)
def test_graphs_that_need_different_cells_send_the_same_messages(variant):
    spec = make_spec(variant, *SIZES[variant])
    one_cell = check_exact(spec, links_to(spec.users, [-1]))
    every_cell = check_exact(spec, random_matrix(spec.users, 0.3))
    assert len(one_cell.payloads("pir-query")) == 3
    assert len(set(one_cell.payloads("pir-query"))) == 3
    assert one_cell.transcript == every_cell.transcript


def test_queries_are_padded_to_the_public_bound_over_several_rounds(monkeypatch):
    monkeypatch.setattr(retrieval, "ROUND_BYTES", 1)
    spec = make_spec("sen-pir", *SIZES["sen-pir"], max_queries=2)
    for columns in ([], [0, 2], [31, 64]):
        outcome = check_exact(spec, links_to(spec.users, columns))
        kinds = [kind for _, kind, _ in outcome.transcript if kind in ("pir-query", "pir-reply")]
        assert kinds == ["pir-query", "pir-reply"] * 2


def test_more_linked_users_than_the_bound_are_refused_but_the_diagonal_is_free():
    spec = make_spec("sen-pir", 5, 2, max_queries=2)
    check_exact(spec, links_to(5, [0, 2]) + np.eye(5, dtype=np.int64))
    with pytest.raises(LimitError, match="max_queries"):
        check_exact(spec, links_to(5, [0, 2, 3]))


def test_pir_that_does_not_fit_the_memory_is_refused():
    with pytest.raises(LimitError, match="memory_limit"):
        check_exact(make_spec("sen-pir", 5, 2, buffer_bytes=10**6), links_to(5, [0]))


@pytest.mark.parametrize("kind", ["pir-keys", "pir-query", "pir-reply"])
@pytest.mark.parametrize("damage", [lambda p: p[:-1], lambda p: b"\xff" * len(p)])
def test_a_damaged_message_ends_the_run(kind, damage):
    with pytest.raises(PeerError):
        check_exact(
            make_spec("sen-pir", 5, 2),
            links_to(5, [0]),
            tamper=lambda found, payload: damage(payload) if found == kind else payload,
        )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, Download),
        ({"max_queries": 10}, Pir),
        ({"max_queries": 70}, Download),
        ({"max_queries": 70, "epochs": 10}, Pir),  # the keys are sent only once
        ({"max_queries": 10, "buffer_bytes": 32 << 20}, Download),
        ({"max_queries": 10, "retrieval": "download"}, Download),
        ({"retrieval": "pir"}, Pir),
    ],
)
def test_the_choice_follows_from_public_sizes(changes, expected):
    spec = make_spec("sen", 2**14, 20, **({"retrieval": "auto"} | changes))
    method, reason = retrieval.choose(spec, Download(2**14, 768, 64), MULPIR)
    assert isinstance(method, expected)
    assert reason.startswith(expected.__name__.lower())


def test_auto_says_why(caplog):
    with caplog.at_level(logging.INFO):
        outcome = check_exact(make_spec("sen", 5, 2, retrieval="auto"), links_to(5, [0]))
    assert outcome.payloads("records")
    assert "Retrieval by download: PIR would move 0.80 MB" in caplog.text
