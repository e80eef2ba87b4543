"""Every built-in protocol and layout passes the contract that other packages' protocols do."""

import os

import numpy as np
import pytest

from sparsefed.errors import LimitError, SparsefedError
from sparsefed.protocols import plain, registry
from sparsefed.protocols.contract import ProtocolContract
from sparsefed.protocols.registry import find
from tests.support.protocols import (
    TEST_PAILLIER_BITS,
    VARIANTS,
    make_spec,
    random_matrix,
    random_values,
    run,
)

# Each PIR query takes a large part of a second, whatever the size of the database.
BY_PIR = {"sen-pir", "sen-paper-pir", "s3rec-sen"}

# Users and factors on either side of each packing boundary: 8,192 slots, windows of 64,
# and the 5 slots (2 to a CRT plaintext) that a test key holds. Epoch boundaries: test_prepared.
BOUNDARIES = {
    "plain": [(1, 1)],
    "prepared": [(4, 1024), (5, 1024), (3, 1365), (3, 1366), (40, 258)],
    "ins": [(8, 1024), (9, 1024), (128, 1), (129, 64)],
    "ins-paper": [(5, 2048), (6, 2048), (3, 1)],
    "nospa": [(63, 1), (64, 2), (65, 1), (129, 1)],
    "sen": [(2, 2), (2, 5), (2, 6), (2, 11), (3, 258)],
    "sen-full-group": [(2, 2), (2, 6)],
    "sen-pir": [(2, 5), (2, 6)],
    "sen-paper": [(users, 2) for users in range(1, 8)],
    "sen-paper-pir": [(2, 1), (3, 1), (4, 1)],
    "s3rec-ins": [(2, factors) for factors in range(1, 8)],
    "s3rec-sen": [(2, 2), (2, 3)],
}


def contract_for(variant):
    fields = VARIANTS[variant] | {"paillier_bits": TEST_PAILLIER_BITS}

    class Contract(ProtocolContract):
        name = fields.pop("name")
        settings, boundaries, is_slow = fields, BOUNDARIES[variant], variant in BY_PIR

    return Contract


for variant in VARIANTS:
    globals()[f"Test_{variant.replace('-', '_')}"] = contract_for(variant)


def test_the_suite_covers_every_built_in_protocol_and_layout():
    covered = {(fields["name"], fields.get("layout", "slots")) for fields in VARIANTS.values()}
    built_in = list(filter(registry.is_built_in, registry.names()))
    in_two_layouts = [name for name in built_in if "layout" in registry.get(name).keys]
    assert covered == {(n, "slots") for n in built_in} | {(n, "paper") for n in in_two_layouts}


def test_the_built_in_protocols_facts():
    def having(fact):
        names = filter(registry.is_built_in, registry.names())
        return {name for name in names if fact(registry.get(name))}

    assert having(lambda protocol: not protocol.encrypts) == {"plain"}
    assert having(lambda protocol: protocol.shows_links) == {"ins", "s3rec-ins"}
    assert having(lambda protocol: protocol.is_baseline) == {"s3rec-ins", "s3rec-sen", "nospa"}
    assert having(lambda protocol: protocol.uses_paillier) == {"sen", "s3rec-ins", "s3rec-sen"}
    assert having(lambda protocol: protocol.count is None) == set()


@pytest.mark.parametrize(
    "share",
    [np.zeros((2, 3), np.int64), np.zeros((3, 2), np.uint64), np.full((2, 3), 2**60, np.uint64), 0],
)
def test_a_share_of_the_wrong_form_is_refused(share, monkeypatch):
    spec = make_spec("plain", 2, 3)
    monkeypatch.setattr(plain.PlainRating, "_multiply", lambda self, x: share)
    monkeypatch.setattr(plain.PlainSocial, "_multiply", lambda self: share)
    rating = plain.PlainRating(spec, None, None)
    social = plain.PlainSocial(spec, random_matrix(2, 1), None, None)
    for multiply in (lambda: rating.multiply(random_values(spec)[0]), social.multiply):
        with pytest.raises(SparsefedError, match="`plain` is faulty"):
            multiply()


def test_limits_that_no_ring_holds_are_refused():
    with pytest.raises(LimitError, match="weight_bits"):
        make_spec("prepared", 2, 2, max_value=2**22, max_row_sum=2**22)


def test_a_forked_copy_of_a_half_refuses_to_use_its_masks(monkeypatch):
    spec = make_spec("prepared", 9, 3)
    rating = find(spec).rating(spec, None, None)
    social = find(spec).social(spec, random_matrix(spec.users, 0.5), None, None)
    monkeypatch.setattr(os, "getpid", os.getppid)
    for multiply in (lambda: rating.multiply(random_values(spec)[0]), social.multiply):
        with pytest.raises(SparsefedError, match="fork"):
            multiply()


def test_more_products_than_agreed_are_refused():
    spec = make_spec("prepared", 9, 3)
    with pytest.raises(LimitError, match="used up"):
        run(spec, random_matrix(spec.users, 0.5), random_values(spec) * 2)
