"""The public choices of one run of Π_sen, a layout and a method of retrieval, and their cost."""

from dataclasses import dataclass

import numpy as np

from sparsefed.crypto.pir.plan import MULPIR
from sparsefed.protocols.cost import paillier_costs
from sparsefed.protocols.cost.counts import Counts
from sparsefed.protocols.sen import retrieval
from sparsefed.protocols.sen.layouts import FactorSlots, Layout, UserWindows
from sparsefed.protocols.spec import ProductSpec


@dataclass(frozen=True)
class Design:
    layout: Layout
    method: retrieval.Retrieval
    reason: str

    @classmethod
    def of(cls, spec: ProductSpec) -> "Design":
        layout = UserWindows(spec) if spec.layout == "paper" else FactorSlots(spec)
        download = retrieval.Download(layout.records, layout.record_bytes, layout.per_message)
        return cls(layout, *retrieval.choose(spec, download, MULPIR))

    def count(self, row_lengths: np.ndarray) -> Counts:
        """The cost of USᵀ."""
        layout, spec = self.layout, self.layout.spec
        ciphertexts, replies = layout.ciphertexts, layout.replies
        once, each = self.method.count()
        epoch = (
            paillier_costs.count_encryptions(spec, ciphertexts)
            + each
            + layout.count(row_lengths)
            + paillier_costs.count_replies(spec, replies, layout.weight_sum, layout.reply_bits)
        )
        stores = (rows * layout.record_bytes for rows in (layout.records, spec.users))
        buffers = (
            sum(retrieval.resident_bytes(spec, size) for size in stores)
            + self.method.buffer_bytes(spec)
            + paillier_costs.table_bytes(spec, ciphertexts, replies)
        )
        return Counts(paillier_costs.count_key(spec) + once, epoch, buffers)
