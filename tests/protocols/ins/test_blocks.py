import numpy as np
import pytest

from sparsefed.protocols.ins import blocks
from sparsefed.protocols.registry import find
from tests.support.protocols import check_exact, make_spec, random_matrix


@pytest.mark.parametrize(("users", "factors"), [(30, 1021), (12, 4096)])
def test_a_ciphertext_of_weights_serves_several_groups_of_factors(users, factors):
    spec, matrix = make_spec("ins", users, factors), random_matrix(users, 0.4)
    chosen = blocks.Blocks.of(spec, matrix.indptr)
    assert chosen.groups > 1 and chosen.groups * chosen.width >= factors
    assert len(check_exact(spec, matrix).payloads("sums")) == len(chosen.replies)


def test_several_blocks_and_a_padded_group_are_exact(monkeypatch):
    monkeypatch.setattr(blocks, "SEGMENT_LENGTH", 2)
    monkeypatch.setattr(blocks, "SLOT_DEGREE", 64)
    spec, matrix = make_spec("ins", 12, 7), random_matrix(12, 0.9)
    monkeypatch.setattr(blocks, "_cheapest_width", lambda *_: 3)
    chosen = blocks.Blocks.of(spec, matrix.indptr)
    assert (chosen.groups, chosen.width) == (3, 3) and len(chosen.blocks) > 2
    check_exact(spec, matrix)


@pytest.mark.parametrize(("factors", "epochs", "megabytes"), [(20, 30, 6), (258, 1, 120)])
def test_the_weights_are_not_sent_once_for_each_factor(factors, epochs, megabytes):
    spec = make_spec("ins", 11_500, factors, epochs)
    counts = find(spec).count(spec, np.random.default_rng(0).geometric(1 / 37, spec.users))
    assert counts.setup.bytes / epochs + counts.epoch.bytes < megabytes * 1e6
