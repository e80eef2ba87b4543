"""The public choices of one run of Π_sen, a layout and a method of retrieval, and their cost."""

from dataclasses import dataclass

import numpy as np

from sparsefed.crypto.pir.plan import MULPIR
from sparsefed.protocols.cost import paillier_costs
from sparsefed.protocols.cost.counts import Counts
from sparsefed.protocols.sen import retrieval
from sparsefed.protocols.sen.layouts import FactorSlots, Layout, UserWindows
from sparsefed.protocols.terms import Terms


@dataclass(frozen=True)
class Design:
    layout: Layout
    method: retrieval.Retrieval
    reason: str

    @classmethod
    def of(cls, terms: Terms) -> "Design":
        layout = UserWindows(terms) if terms.layout == "paper" else FactorSlots(terms)
        download = retrieval.Download(layout.records, layout.record_bytes, layout.per_message)
        return cls(layout, *retrieval.choose(terms, download, MULPIR))

    def count(self, row_lengths: np.ndarray) -> Counts:
        """The cost of USᵀ."""
        layout, terms = self.layout, self.layout.terms
        ciphertexts, replies = layout.ciphertexts, layout.replies
        once, each = self.method.count()
        epoch = (
            paillier_costs.count_encryptions(terms, ciphertexts)
            + each
            + layout.count(row_lengths)
            + paillier_costs.count_replies(terms, replies, layout.weight_sum, layout.reply_bits)
        )
        stores = (rows * layout.record_bytes for rows in (layout.records, terms.users))
        buffers = (
            sum(retrieval.resident_bytes(terms, size) for size in stores)
            + self.method.buffer_bytes(terms)
            + paillier_costs.table_bytes(terms, ciphertexts, replies)
        )
        return Counts(paillier_costs.count_key(terms) + once, epoch, buffers)
