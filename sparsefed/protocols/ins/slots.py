"""`ins`, layout `slots`: the locations of the links are shown, and their weights are not.

Once    1. social → rating   the locations, and a public key
        2. social → rating   the weights, encrypted
Epoch   3. rating → social   the rows of L·X, masked and made safe

`blocks` says how the weights and X lie in the slots.
"""

from itertools import accumulate, pairwise

import numpy as np

from sparsefed.compute.store import Shared
from sparsefed.crypto import ring
from sparsefed.crypto.bfv.params import SLOT_DEGREE, Params, slot_params
from sparsefed.crypto.bfv.product_sums import ProductSum
from sparsefed.crypto.bfv.scheme import PublicKey, scheme_for
from sparsefed.protocols.base import RatingHalf, SocialHalf
from sparsefed.protocols.cost import bfv_costs
from sparsefed.protocols.cost.counts import Counts, Operation, Work
from sparsefed.protocols.ins.blocks import SEGMENT_LENGTH, Blocks
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import bfv_steps, locations
from sparsefed.spans import chunks


def _params(spec: ProductSpec) -> Params:
    return slot_params(spec.ring_bits, min(SEGMENT_LENGTH, spec.users))


def _multiply_block(
    key: PublicKey, weights: Shared, first: int, x: Shared, group: int, columns: np.ndarray
) -> tuple[bytes, np.ndarray]:
    """One block's reply for one group of factors, and its mask."""
    total, encode = ProductSum(key.params), scheme_for(key.params).slots_in_ntt_form
    for index, picked in enumerate(columns, first):
        total.add(weights.row(index), encode(x.array()[group].take(picked, axis=0)))
    return bfv_steps.masked_slots(key, total.finish())


class InsRating(RatingHalf):
    """Multiplies the encrypted weights by X. Its share is minus its masks."""

    def setup(self) -> None:
        params = _params(self.spec)
        self.modulus = params.modulus
        offsets, columns = locations.receive_locations(self.channel, self.spec)  # 1
        self._blocks = Blocks.of(self.spec, offsets)
        # Padding meets a weight of zero, so any user's row will do there.
        self._picks = [block.gather(columns) for block in self._blocks.blocks]
        self._key = bfv_steps.receive_key(self.channel, params)
        self._pool = self.pool.sized_for(len(self._blocks.replies))

        depths = self._blocks.depths
        receiving = bfv_steps.received_store(self, self._pool, "weights", params, depths)  # 2
        store = self.resources.enter_context(receiving)
        # Each block's weights on their own, so that a cluster can divide them.
        rows = (range(*ends) for ends in pairwise(accumulate(depths, initial=0)))
        self._weights = [(store.publish(each), each.start) for each in rows]

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        blocks, groups = self._blocks, self._blocks.split(ring.reduce(x, self.modulus))
        masks = np.zeros(groups.shape, np.uint64)
        with self._pool.store(groups.shape) as store:
            store.append(groups)
            shared = store.publish()
            tasks = (
                (self._key, *weights, shared, group, columns)
                for columns, weights in zip(self._picks, self._weights, strict=True)
                for group in range(blocks.groups)
            )
            replies = self._pool.map(_multiply_block, tasks)
            for (block, group), (reply, mask) in zip(blocks.replies, replies, strict=True):
                self.channel.send("sums", reply)  # 3
                block.add_to(masks[group], mask, self.modulus)
        return ring.negate(np.hstack(list(masks))[:, : self.spec.factors], self.modulus)


class InsSocial(SocialHalf):
    """Owns the key. Its share is what it decrypts."""

    def setup(self) -> None:
        params = _params(self.spec)
        self.modulus = params.modulus
        locations.send_locations(self.channel, self.matrix)  # 1
        self._blocks = Blocks.of(self.spec, self.matrix.indptr)
        self._key = bfv_steps.send_new_key(self.channel, params)
        weights = ring.reduce(self.matrix.data, self.modulus)
        tasks = (
            (self._key, rows, self._blocks.width)
            for block in self._blocks.blocks
            for rows in chunks(block.gather(weights), bfv_steps.CIPHERTEXTS_PER_MESSAGE)
        )
        pool = self.pool.sized_for(len(self._blocks.replies))
        for payload in pool.map(bfv_steps.encrypt_slots, tasks):
            self.channel.send("weights", payload)  # 2

    def _multiply(self) -> np.ndarray:
        blocks, size = self._blocks, self._key.params.reply_size(SLOT_DEGREE)
        share = np.zeros((blocks.groups, self.spec.users, blocks.width), np.uint64)
        for block, group in blocks.replies:
            reply = self.channel.recv("sums", size)  # 3
            block.add_to(share[group], self._key.open_slots(reply), self.modulus)
        return np.hstack(list(share))[:, : self.spec.factors]


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    """The cost of the layout `slots`, for rows with so many links."""
    params = _params(spec)
    offsets = np.concatenate([[0], np.cumsum(row_lengths + (row_lengths > 0))])
    blocks = Blocks.of(spec, offsets)
    weights, replies = sum(blocks.depths), len(blocks.replies)
    sent = locations.locations_size(spec.users, int(offsets[-1])) + params.public_key_size
    setup = Work(
        0, sent + weights * params.seeded_size(), {bfv_costs.upload_to_ntt(params): weights}
    )
    operations: dict[Operation, float] = {
        bfv_costs.slots_to_ntt(params): weights * blocks.groups,
        bfv_costs.product(params): weights * blocks.groups,
        bfv_costs.reply(params): replies,
    }
    epoch = Work(replies * params.reply_size(SLOT_DEGREE), 0, operations)
    return Counts(setup, epoch, bfv_steps.memory_for(spec, weights * params.ciphertext_bytes))
