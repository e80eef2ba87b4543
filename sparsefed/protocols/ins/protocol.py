"""Declares `ins`, and picks its halves by `protocol.layout`."""

import numpy as np
from scipy import sparse

from sparsefed.compute.pool import Pool
from sparsefed.protocols.base import Protocol, RatingHalf, SocialHalf
from sparsefed.protocols.cost.counts import Counts
from sparsefed.protocols.ins import paper, slots, windows
from sparsefed.protocols.spec import ProductSpec
from sparsefed.transport.channel import Channel


def _rating(spec: ProductSpec, channel: Channel, pool: Pool) -> RatingHalf:
    half = paper.InsPaperRating if spec.layout == "paper" else slots.InsRating
    return half(spec, channel, pool)


def _social(
    spec: ProductSpec, matrix: sparse.csr_array, channel: Channel, pool: Pool
) -> SocialHalf:
    half = paper.InsPaperSocial if spec.layout == "paper" else slots.InsSocial
    return half(spec, matrix, channel, pool)


def _count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    count = windows.count if spec.layout == "paper" else slots.count
    return count(spec, row_lengths)


PROTOCOL = Protocol(
    _rating, _social, _count, encrypts=True, shows_links=True, keys=("layout",), bench_products=30
)
