"""How the `slots` layout of `ins` cuts L into blocks, from the locations that both parties know.

Rows are cut into segments and sorted by length. A block is as many segments as fill the slots,
which are (segment, factor). Its j-th ciphertext holds each segment's j-th weight, so a block's sums
are slot-wise multiply-adds, with no rotation. The diagonal is one more entry of its row.

A weight is repeated for only ``width`` factors, and its ciphertext serves each group of so many in
turn. A smaller width means fewer ciphertexts to send and hold, but more padding to multiply.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsefed.crypto import ring
from sparsefed.crypto.bfv.params import SLOT_DEGREE
from sparsefed.protocols.spec import ProductSpec
from sparsefed.spans import ceil_div, chunks

# Longer segments mean fewer replies, but more padding in the first block and a longer last task.
SEGMENT_LENGTH = 128
# What sending a ciphertext of weights and a reply cost, in slot-wise products, on a line of about
# 500 Mbit/s. These must be constants, because both parties have to choose the same width.
WEIGHTS_COST, REPLY_COST = 25, 20


@dataclass(frozen=True)
class Block:
    """The segments that fill the slots of one reply."""

    rows: np.ndarray  # each segment's row of L
    starts: np.ndarray  # where it starts among L's entries
    lengths: np.ndarray  # descending

    @property
    def depth(self) -> int:
        """The number of its ciphertexts."""
        return int(self.lengths[0])

    def gather(self, entries: np.ndarray) -> np.ndarray:
        """Each segment's j-th entry in row j, and 0 past its end."""
        steps_in = np.arange(self.depth)[:, None]
        picked = entries.take(self.starts + steps_in, mode="clip")
        return np.where(steps_in < self.lengths, picked, 0)

    def add_to(self, share: np.ndarray, slots: np.ndarray, modulus: int) -> None:
        """Add a reply's slots to the rows of one group of factors."""
        sums = slots[: self.rows.size * share.shape[1]].reshape(self.rows.size, -1)
        if self._repeats_rows:
            np.add.at(share, self.rows, sums)  # one block's segments cannot overflow 64 bits
            share[self.rows] = ring.reduce(share[self.rows], modulus)
        else:  # several times faster
            share[self.rows] = ring.add(share[self.rows], sums, modulus)

    @cached_property
    def _repeats_rows(self) -> bool:
        return np.unique(self.rows).size < self.rows.size


@dataclass(frozen=True)
class Blocks:
    """All of L's blocks. X is padded to ``groups`` times ``width`` factors."""

    blocks: list[Block]
    groups: int
    width: int

    @classmethod
    def of(cls, spec: ProductSpec, offsets: np.ndarray) -> "Blocks":
        """The cheapest blocks for a matrix with these CSR offsets."""
        rows, starts, lengths = _segments(offsets.astype(np.int64))
        width = _cheapest_width(spec, lengths)
        parts = (chunks(each, SLOT_DEGREE // width) for each in (rows, starts, lengths))
        return cls(list(map(Block, *parts)), ceil_div(spec.factors, width), width)

    @property
    def depths(self) -> list[int]:
        return [block.depth for block in self.blocks]

    @property
    def replies(self) -> list[tuple[Block, int]]:
        """The block and the group of each reply, in order."""
        return [(block, group) for block in self.blocks for group in range(self.groups)]

    def split(self, x: np.ndarray) -> np.ndarray:
        """X by group, user and factor."""
        padded = np.pad(x, ((0, 0), (0, -x.shape[1] % self.width)))
        return padded.reshape(len(x), self.groups, self.width).transpose(1, 0, 2)


def _cheapest_width(spec: ProductSpec, lengths: np.ndarray) -> int:
    def cost(width: int) -> int:
        depths = lengths[:: SLOT_DEGREE // width]
        weights, passes = int(depths.sum()), spec.epochs * ceil_div(spec.factors, width)
        return weights * WEIGHTS_COST + passes * (weights + depths.size * REPLY_COST)

    return min(range(1, min(spec.factors, SLOT_DEGREE) + 1), key=cost)


def _segments(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each segment's row, start and length, the longest first."""
    pieces = -(-np.diff(offsets) // SEGMENT_LENGTH)
    rows = np.repeat(np.arange(pieces.size), pieces)
    place = np.arange(rows.size) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    starts = offsets[rows] + place * SEGMENT_LENGTH
    lengths = np.minimum(offsets[rows + 1] - starts, SEGMENT_LENGTH)
    order = np.argsort(-lengths, kind="stable")
    return rows[order], starts[order], lengths[order]
