"""Shares of D·X for a diagonal D (the paper's UD), as slot-wise BFV products.

Once:   social → rating   a public key, and the diagonal, encrypted
Epoch:  rating → social   the products with X, masked and made safe

Slots need a prime modulus, which the protocol that uses this part adopts for its shares.
"""

from dataclasses import dataclass

import numpy as np

from sparsefed.crypto import ring
from sparsefed.crypto.bfv.params import SLOT_DEGREE, Params, slot_params
from sparsefed.crypto.bfv.product_sums import ProductSum, expand_to_ntt
from sparsefed.crypto.bfv.scheme import PublicKey, scheme_for
from sparsefed.protocols.base import Half
from sparsefed.protocols.cost import bfv_costs
from sparsefed.protocols.cost.counts import Work
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import bfv_steps
from sparsefed.spans import ceil_div, spans

FRESH_WEIGHT = 2  # a fresh ciphertext is about twice as large as a reply


def _params(spec: ProductSpec) -> Params:
    return slot_params(spec.ring_bits, 1)


@dataclass(frozen=True)
class Tiling:
    """X cut into tiles of ``height`` users by ``width`` factors, one for each reply."""

    blocks: list[range]
    groups: list[range]
    height: int
    width: int

    @classmethod
    def of(cls, users: int, factors: int) -> "Tiling":
        def traffic(width: int) -> int:
            blocks = ceil_div(users, SLOT_DEGREE // width)
            return blocks * (FRESH_WEIGHT + ceil_div(factors, width))

        width = min(range(1, min(factors, SLOT_DEGREE) + 1), key=traffic)
        height = SLOT_DEGREE // width
        return cls(spans(users, height), spans(factors, width), height, width)

    def tiles(self) -> list[tuple[int, tuple[slice, slice]]]:
        """Each tile's block number and its place in X."""
        return [
            (number, (slice(block.start, block.stop), slice(group.start, group.stop)))
            for number, block in enumerate(self.blocks)
            for group in self.groups
        ]

    def place(self, out: np.ndarray, slots: np.ndarray) -> None:
        grid = slots[: self.height * self.width].reshape(self.height, self.width)
        out[:] = grid[: out.shape[0], : out.shape[1]]


def _multiply_tile(
    key: PublicKey, diagonal: bytes, tile: np.ndarray, width: int
) -> tuple[bytes, np.ndarray]:
    params = key.params
    slots = ring.reduce(np.pad(tile, ((0, 0), (0, width - tile.shape[1]))), params.modulus)
    total = ProductSum(params)
    plaintext = scheme_for(params).slots_in_ntt_form(slots)
    total.add(expand_to_ntt(params, diagonal), plaintext)
    return bfv_steps.masked_slots(key, total.finish())


class DiagonalRating:
    """The rating party's side. It receives the key at once, and a diagonal in ``receive``."""

    def __init__(self, half: Half) -> None:
        self.key = bfv_steps.receive_key(half.channel, _params(half.spec))
        self._channel, self._pool, self._factors = half.channel, half.pool, half.spec.factors
        half.modulus = self.key.params.modulus

    def receive(self, users: int) -> None:
        self._tiling = Tiling.of(users, self._factors)
        size = self.key.params.seeded_size()
        self._diagonal = [bytes(self._channel.recv("diagonal", size)) for _ in self._tiling.blocks]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        tiling, tiles = self._tiling, self._tiling.tiles()
        tasks = ((self.key, self._diagonal[block], x[at], tiling.width) for block, at in tiles)
        masks = np.empty(x.shape, np.uint64)
        replies = self._pool.map(_multiply_tile, tasks)
        for (_, at), (reply, mask) in zip(tiles, replies, strict=True):
            self._channel.send("diagonal-product", reply)
            tiling.place(masks[at], mask)
        return ring.negate(masks, self.key.params.modulus)


class DiagonalSocial:
    """The social party's side. It sends the key at once, and signed integers in ``send``."""

    def __init__(self, half: Half) -> None:
        self.key = bfv_steps.send_new_key(half.channel, _params(half.spec))
        self._channel, self._pool, self._factors = half.channel, half.pool, half.spec.factors
        half.modulus = self.key.params.modulus

    def send(self, diagonal: np.ndarray) -> None:
        self._shape = (diagonal.size, self._factors)
        self._tiling = tiling = Tiling.of(*self._shape)
        residues = ring.reduce(diagonal, self.key.params.modulus)
        tasks = ((self.key, residues[None, b.start : b.stop], tiling.width) for b in tiling.blocks)
        for payload in self._pool.map(bfv_steps.encrypt_slots, tasks):
            self._channel.send("diagonal", payload)

    def multiply(self) -> np.ndarray:
        size = self.key.params.reply_size(SLOT_DEGREE)
        share = np.empty(self._shape, np.uint64)
        for _, at in self._tiling.tiles():
            reply = self._channel.recv("diagonal-product", size)
            self._tiling.place(share[at], self.key.open_slots(reply))
        return share


def count(spec: ProductSpec) -> tuple[Work, Work]:
    """The work done once, and the work of one product."""
    params, tiling = _params(spec), Tiling.of(*spec.shape)
    blocks, tiles = len(tiling.blocks), len(tiling.blocks) * len(tiling.groups)
    sent = params.public_key_size + blocks * params.seeded_size()
    once = Work(0, sent, {bfv_costs.upload_to_ntt(params): blocks})
    each = (
        bfv_costs.slots_to_ntt(params),
        bfv_costs.product(params),
        bfv_costs.reply(params),
    )
    return once, Work(tiles * params.reply_size(SLOT_DEGREE), 0, dict.fromkeys(each, tiles))
