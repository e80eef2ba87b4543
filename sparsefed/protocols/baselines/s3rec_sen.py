"""The baseline S³Rec_sen (Cui et al., 2021), as the paper describes it.

Each element of X is a Paillier ciphertext of its own, fetched by SealPIR, and each element of the
result is a reply of its own. The diagonal is treated like any link. The messages are those of
`sen`, without UD.
"""

from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from sparsefed.crypto.pir.plan import SEALPIR, PirPlan
from sparsefed.protocols.base import PAILLIER_KEYS, Protocol
from sparsefed.protocols.cost.counts import Counts
from sparsefed.protocols.sen.design import Design
from sparsefed.protocols.sen.layouts import FactorSlots
from sparsefed.protocols.sen.protocol import SenHalf, SenRating, SenSocial
from sparsefed.protocols.sen.retrieval import Pir
from sparsefed.protocols.spec import ProductSpec


def design(spec: ProductSpec) -> Design:
    layout = FactorSlots(spec, max_slots=1)
    # The diagonal may need any user, so `max_queries` is no bound here.
    plan = PirPlan(SEALPIR, layout.records, layout.record_bytes, wanted=spec.users)
    return Design(layout, Pir(plan), "SealPIR, which is part of this baseline")


class _Undivided(SenHalf):
    splits_diagonal = False

    @cached_property
    def design(self) -> Design:
        return design(self.spec)

    def part(self, name: str) -> Any:
        return nullcontext()  # there are no two parts to book apart


class S3RecSenRating(_Undivided, SenRating): ...


class S3RecSenSocial(_Undivided, SenSocial): ...


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    return design(spec).count(row_lengths + (row_lengths > 0))


PROTOCOL = Protocol(
    S3RecSenRating,
    S3RecSenSocial,
    count,
    encrypts=True,
    shows_links=False,
    is_baseline=True,
    keys=PAILLIER_KEYS,
)
