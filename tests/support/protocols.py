"""The built-in protocols' variants, and the contract's harness to run them in."""

from sparsefed.protocols.contract.harness import check_exact, random_matrix, random_values, run
from sparsefed.protocols.contract.suite import USUAL_LIMITS
from sparsefed.protocols.spec import ProductSpec

__all__ = ["check_exact", "make_spec", "random_matrix", "random_values", "run"]

TEST_PAILLIER_BITS = 640

VARIANTS = {
    "plain": {"name": "plain"},
    "prepared": {"name": "prepared"},
    "ins": {"name": "ins"},
    "ins-paper": {"name": "ins", "layout": "paper"},
    "nospa": {"name": "nospa"},
    "sen": {"name": "sen", "retrieval": "download"},
    "sen-pir": {"name": "sen", "retrieval": "pir"},
    "sen-paper": {"name": "sen", "layout": "paper", "retrieval": "download"},
    "sen-paper-pir": {"name": "sen", "layout": "paper", "retrieval": "pir"},
    "sen-full-group": {"name": "sen", "retrieval": "download", "paillier_subgroup": False},
    "s3rec-ins": {"name": "s3rec-ins"},
    "s3rec-sen": {"name": "s3rec-sen"},
}


def make_spec(variant, users, factors, epochs=1, **changes):
    defaults = USUAL_LIMITS | {"paillier_bits": TEST_PAILLIER_BITS}
    settings = defaults | VARIANTS[variant] | changes
    return ProductSpec(users=users, factors=factors, epochs=epochs, **settings)
