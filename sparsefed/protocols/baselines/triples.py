"""Products x·w by Beaver triples, with the triples made from Paillier as in ABY.

The rating party holds x and draws a₀, b₀; the social party holds w and draws a₁, b₁. A triple needs
shares of (a₀ + a₁)(b₀ + b₁), and only its cross summands a₀b₁ + b₀a₁ need encryption. Many of those
share one reply (Demmler, Schneider and Zohner, 2015). The modulus is a power of two, so uint64
arithmetic may wrap.
"""

from dataclasses import dataclass

import numpy as np

from sparsefed.crypto import randomness, ring
from sparsefed.crypto.paillier import packing
from sparsefed.crypto.paillier.arithmetic import WeightedRows
from sparsefed.crypto.paillier.scheme import Encryptor, Rerandomiser, SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.spans import ceil_div, chunks, spans


@dataclass(frozen=True)
class Sizes:
    """The sizes of the triples' slots and messages."""

    modulus: int
    key: KeySize

    @property
    def cross_bound(self) -> int:
        return 2 * (self.modulus - 1) ** 2

    @property
    def slot_bits(self) -> int:
        return packing.slot_bits(self.cross_bound)

    @property
    def slots(self) -> int:
        """The cross summands in one reply."""
        return self.key.plaintext_bits // self.slot_bits

    @property
    def reply_bits(self) -> int:
        return self.slots * self.slot_bits

    @property
    def weight_sum(self) -> int:
        """A bound on a reply's weights, each of which is shifted to its slot."""
        return 4 * self.modulus << (self.reply_bits - self.slot_bits)

    def opening_bytes(self, count: int) -> int:
        return ring.packed_size(2 * count, ring.bits(self.modulus))

    def offer_bytes(self, count: int) -> int:
        return self.opening_bytes(count) + 2 * count * self.key.ciphertext_bytes

    def answer_bytes(self, count: int) -> int:
        replies = ceil_div(count, self.slots)
        return self.opening_bytes(count) + replies * self.key.ciphertext_bytes

    def write(self, e: np.ndarray, f: np.ndarray, ciphertexts: bytes) -> bytes:
        """A message: this party's shares of e = x - a and f = w - b, then its ciphertexts."""
        opening = ring.reduce(np.stack([e, f]), self.modulus)
        return ring.pack(opening, ring.bits(self.modulus)) + ciphertexts

    def read(self, message: bytes, count: int) -> tuple[np.ndarray, np.ndarray, bytes]:
        """Undo `write`. The ciphertexts are not yet checked."""
        split = self.opening_bytes(count)
        e, f = ring.unpack_residues(message[:split], 2 * count, self.modulus).reshape(2, count)
        return e, f, message[split:]


def offer(encryptor: Encryptor, sizes: Sizes, x: np.ndarray) -> tuple[bytes, np.ndarray]:
    """The rating party's message, and the a₀ and b₀ that it keeps."""
    kept = randomness.uniform((2, x.size), sizes.modulus)
    ciphertexts = encryptor.encrypt_all(kept.reshape(-1).tolist())
    return sizes.write(x - kept[0], -kept[1], ciphertexts), kept


def answer(
    rerandomiser: Rerandomiser, sizes: Sizes, w: np.ndarray, message: bytes
) -> tuple[bytes, np.ndarray]:
    """The social party's message, and its shares of the products."""
    key, count = rerandomiser.key, w.size
    e, f, ciphertexts = sizes.read(message, count)
    key.check(ciphertexts)
    a, b = randomness.uniform((2, count), sizes.modulus)
    masks = packing.draw_masks(sizes.cross_bound, count)
    cross = key.weighted_sums(key.load(ciphertexts), _cross_weights(sizes, a.tolist(), b.tolist()))
    packed = [packing.pack_shifted(group, sizes.slot_bits) for group in chunks(masks, sizes.slots)]
    replies = rerandomiser.replies(cross, packed)
    c = a * b - packing.residues(masks, sizes.modulus)
    e, f = e - a, f + w - b
    return sizes.write(-a, w - b, replies), c + e * b + f * a


def _cross_weights(sizes: Sizes, a: list[int], b: list[int]) -> WeightedRows:
    """For each reply, weights that put a triple's a₀b₁ + b₀a₁ into each slot.

    The offer's ciphertexts are all the a₀, and then all the b₀.
    """
    count, rows = len(a), []
    for group in spans(count, sizes.slots):
        row = []
        for slot, triple in enumerate(group):
            shift = slot * sizes.slot_bits
            row += [(triple, b[triple] << shift), (count + triple, a[triple] << shift)]
        rows.append(row)
    return WeightedRows.of(rows)


def finish(
    key: SecretKey, sizes: Sizes, x: np.ndarray, kept: np.ndarray, message: bytes
) -> np.ndarray:
    """The rating party's shares of the products."""
    e, f, replies = sizes.read(message, x.size)
    cross = [
        value
        for plaintext in key.decrypt(replies, sizes.reply_bits)
        for value in packing.unpack_shifted(plaintext, sizes.slot_bits, sizes.slots)
    ]
    a, b = kept
    c = a * b + packing.residues(cross[: x.size], sizes.modulus)
    e, f = e + x - a, f - b
    return c + e * b + f * a + e * f
