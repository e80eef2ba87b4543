"""`ins`, layout `slots`: the locations of the links are shown, and their weights are not.

Once    1. social → rating   the locations, and a public key
        2. social → rating   the weights, encrypted
Epoch   3. rating → social   the rows of L·X, masked and made safe

Rows are cut into segments and sorted by length. A block is as many segments as fill the slots,
which are (segment, factor). Its j-th ciphertext holds each segment's j-th weight, so a block's
sums are slot-wise multiply-adds, with no rotation. The diagonal is one more entry of its row.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from sparsefed.compute.store import Shared
from sparsefed.crypto import ring
from sparsefed.crypto.bfv.params import SLOT_DEGREE, Params, slot_params
from sparsefed.crypto.bfv.product_sums import ProductSum
from sparsefed.crypto.bfv.scheme import PublicKey, scheme_for
from sparsefed.protocols.base import Protocol, RatingHalf, SocialHalf
from sparsefed.protocols.cost import bfv_costs
from sparsefed.protocols.cost.counts import Counts, Operation, Work
from sparsefed.protocols.steps import bfv_steps, locations
from sparsefed.protocols.terms import Terms
from sparsefed.spans import chunks

# Longer segments mean fewer replies, but more padding in the first block and a longer last task.
SEGMENT_LENGTH = 128


@dataclass(frozen=True)
class Block:
    rows: np.ndarray  # each segment's row of L
    starts: np.ndarray  # where it starts among L's entries
    lengths: np.ndarray  # descending

    @property
    def depth(self) -> int:
        return int(self.lengths[0])

    def gather(self, entries: np.ndarray) -> np.ndarray:
        """Each segment's j-th entry in row j, and 0 past its end."""
        steps_in = np.arange(self.depth)[:, None]
        picked = entries.take(self.starts + steps_in, mode="clip")
        return np.where(steps_in < self.lengths, picked, 0)

    def add_to(self, share: np.ndarray, slots: np.ndarray, modulus: int) -> None:
        sums = slots[: self.rows.size * share.shape[1]].reshape(self.rows.size, -1)
        np.add.at(share, self.rows, sums)  # a block's segments of one row cannot overflow 64 bits
        share[self.rows] %= np.uint64(modulus)


def _blocks(offsets: np.ndarray, factors: int) -> list[Block]:
    offsets = offsets.astype(np.int64)
    pieces = -(-np.diff(offsets) // SEGMENT_LENGTH)
    rows = np.repeat(np.arange(pieces.size), pieces)
    place = np.arange(rows.size) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    starts = offsets[rows] + place * SEGMENT_LENGTH
    lengths = np.minimum(offsets[rows + 1] - starts, SEGMENT_LENGTH)
    order = np.argsort(-lengths, kind="stable")
    chosen = chunks(order, SLOT_DEGREE // factors)
    return [Block(rows[each], starts[each], lengths[each]) for each in chosen]


def _params(terms: Terms) -> Params:
    return slot_params(terms.ring_bits, min(SEGMENT_LENGTH, terms.users))


def _multiply_block(
    key: PublicKey, weights: Shared, first: int, x: Shared, columns: np.ndarray
) -> tuple[bytes, np.ndarray]:
    total, encode = ProductSum(key.params), scheme_for(key.params).slots_in_ntt_form
    for index, picked in enumerate(columns, first):
        total.add(weights.row(index), encode(x.array().take(picked, axis=0)))
    return bfv_steps.masked_slots(key, total.finish())


class InsRating(RatingHalf):
    def setup(self) -> None:
        params = _params(self.terms)
        self.modulus = params.modulus
        offsets, self._columns = locations.receive_locations(self.channel, self.terms)  # 1
        self._blocks = _blocks(offsets, self.terms.factors)
        self._key = bfv_steps.receive_key(self.channel, params)
        self._pool = self.pool.sized_for(len(self._blocks))

        depths = [block.depth for block in self._blocks]
        receiving = bfv_steps.received_store(self, self._pool, "weights", params, depths)  # 2
        store = self.resources.enter_context(receiving)
        # Each block's weights on their own, so that a cluster can divide them.
        rows = (range(*ends) for ends in pairwise(accumulate(depths, initial=0)))
        self._weights = [(store.publish(each), each.start) for each in rows]

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        masks = np.zeros(x.shape, np.uint64)
        with self._pool.store(x.shape) as store:
            store.append(ring.reduce(x, self.modulus))
            shared = store.publish()
            # Padding meets a weight of zero, so any user's row will do there.
            tasks = (
                (self._key, *weights, shared, block.gather(self._columns))
                for block, weights in zip(self._blocks, self._weights, strict=True)
            )
            replies = self._pool.map(_multiply_block, tasks)
            for block, (reply, mask) in zip(self._blocks, replies, strict=True):
                self.channel.send("sums", reply)  # 3
                block.add_to(masks, mask, self.modulus)
        return ring.negate(masks, self.modulus)


class InsSocial(SocialHalf):
    def setup(self) -> None:
        params = _params(self.terms)
        self.modulus = params.modulus
        locations.send_locations(self.channel, self.matrix)  # 1
        self._blocks = _blocks(self.matrix.indptr, self.terms.factors)
        self._key = bfv_steps.send_new_key(self.channel, params)
        weights = ring.reduce(self.matrix.data, self.modulus)
        tasks = (
            (self._key, rows, self.terms.factors)
            for block in self._blocks
            for rows in chunks(block.gather(weights), bfv_steps.CIPHERTEXTS_PER_MESSAGE)
        )
        for payload in self.pool.sized_for(len(self._blocks)).map(bfv_steps.encrypt_slots, tasks):
            self.channel.send("weights", payload)  # 2

    def _multiply(self) -> np.ndarray:
        share = np.zeros(self.terms.shape, np.uint64)
        size = self._key.params.reply_size(SLOT_DEGREE)
        for block in self._blocks:
            reply = self.channel.recv("sums", size)  # 3
            block.add_to(share, self._key.open_slots(reply), self.modulus)
        return share


def count(terms: Terms, row_lengths: np.ndarray) -> Counts:
    params = _params(terms)
    offsets = np.concatenate([[0], np.cumsum(row_lengths + (row_lengths > 0))])
    blocks = _blocks(offsets, terms.factors)
    weights = sum(block.depth for block in blocks)
    sent = locations.locations_size(terms.users, int(offsets[-1])) + params.public_key_size
    setup = Work(
        0, sent + weights * params.seeded_size(), {bfv_costs.upload_to_ntt(params): weights}
    )
    operations: dict[Operation, float] = {
        bfv_costs.slots_to_ntt(params): weights,
        bfv_costs.product(params): weights,
        bfv_costs.reply(params): len(blocks),
    }
    epoch = Work(len(blocks) * params.reply_size(SLOT_DEGREE), 0, operations)
    return Counts(setup, epoch, bfv_steps.memory_for(terms, weights * params.ciphertext_bytes))


PROTOCOL = Protocol(InsRating, InsSocial, count, shows_locations=True)
