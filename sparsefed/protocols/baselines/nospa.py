"""`nospa`: the paper's baseline that ignores sparsity, a dense BFV product.

Once:    rating → social   a public key
Epoch:   rating → social   π2 of each factor of X, a window of users at a time, encrypted
         social → rating   the products with π1 of every window of L, masked and made safe

Every window of L is multiplied, empty or not.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsefed import progress
from sparsefed.compute.store import Shared
from sparsefed.crypto import ring
from sparsefed.crypto.bfv import coefficient_packing
from sparsefed.crypto.bfv import params as bfv_params
from sparsefed.crypto.bfv.params import Params
from sparsefed.crypto.bfv.product_sums import ProductSum
from sparsefed.crypto.bfv.scheme import PublicKey, SecretKey, scheme_for
from sparsefed.protocols.base import Protocol, RatingHalf, SocialHalf
from sparsefed.protocols.cost import bfv_costs
from sparsefed.protocols.cost.counts import Counts, Operation, Work
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import bfv_steps
from sparsefed.spans import ceil_div, chunks, spans


@dataclass(frozen=True)
class Windows:
    """Square windows of L: they make the fewest inputs and replies together."""

    params: Params
    side: int
    count: int  # along one side of L

    @property
    def positions(self) -> np.ndarray:
        return coefficient_packing.result_positions(self.side, self.side)


def _windows(spec: ProductSpec) -> Windows:
    """The windows for the smallest degree that is secure."""
    for degree in bfv_params.COEFFICIENT_PRIMES:
        side = min(spec.users, math.isqrt(degree))
        gain = side * spec.max_row_sum
        if bfv_params.prime_sizes(degree, spec.ring_bits, gain):
            break
    params = bfv_params.coefficient_params(degree, spec.ring_bits, gain)
    return Windows(params, side, ceil_div(spec.users, side))


def _multiply_rows(
    key: PublicKey, windows: Windows, inputs: Shared, rows: sparse.csr_array
) -> tuple[bytes, np.ndarray]:
    params, scheme, side = key.params, scheme_for(key.params), windows.side
    dense = np.zeros((side, windows.count * side), np.int64)
    dense[: rows.shape[0], : rows.shape[1]] = rows.toarray()
    factors = inputs.shape[0] // windows.count
    totals = [ProductSum(params) for _ in range(factors)]
    for number, block in enumerate(np.hsplit(dense, windows.count)):
        packed = coefficient_packing.pack_matrix(block)
        plaintext = scheme.in_ntt_form(scheme.polynomial(packed))
        for index, total in enumerate(totals, number * factors):
            total.add(inputs.row(index), plaintext)
    replies = [bfv_steps.masked_coefficients(key, t.finish(), windows.positions) for t in totals]
    return b"".join(reply for reply, _ in replies), np.stack([mask for _, mask in replies], axis=1)


def _decrypt_rows(key: SecretKey, windows: Windows, payload: bytes) -> np.ndarray:
    replies = chunks(payload, key.params.reply_size(windows.side))
    return np.stack([key.open_coefficients(each, windows.positions) for each in replies], axis=1)


class NospaRating(RatingHalf):
    def setup(self) -> None:
        self._windows = _windows(self.spec)
        self._key = bfv_steps.send_new_key(self.channel, self._windows.params)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        key, windows = self._key, self._windows
        residues = ring.reduce(x, self.modulus)
        vectors = [factor for rows in chunks(residues, windows.side) for factor in rows.T]
        tasks = ((key, group) for group in chunks(vectors, bfv_steps.CIPHERTEXTS_PER_MESSAGE))
        pool = self.pool.sized_for(windows.count)
        for payload in pool.map(bfv_steps.encrypt_coefficients, tasks):
            self.channel.send("x", payload)
        size = self.spec.factors * key.params.reply_size(windows.side)
        replies = ((key, windows, self.channel.recv("rows", size)) for _ in range(windows.count))
        opened = progress.track(self.pool.map(_decrypt_rows, replies), "Products", windows.count)
        return np.concatenate(list(opened))[: len(x)]


class NospaSocial(SocialHalf):
    def setup(self) -> None:
        self._windows = _windows(self.spec)
        self._key = bfv_steps.receive_key(self.channel, self._windows.params)

    def _multiply(self) -> np.ndarray:
        windows, params = self._windows, self._windows.params
        pool, count = self.pool.sized_for(windows.count), windows.count * self.spec.factors
        masks = []
        with bfv_steps.received_store(self, pool, "x", params, [count]) as store:
            inputs = store.publish()
            tasks = (
                (self._key, windows, inputs, self.matrix[span.start : span.stop])
                for span in spans(self.spec.users, windows.side)
            )
            for payload, mask in pool.map(_multiply_rows, tasks):
                self.channel.send("rows", payload)
                masks.append(mask)
        return ring.negate(np.concatenate(masks)[: self.spec.users], self.modulus)


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    windows = _windows(spec)
    params, vectors = windows.params, windows.count * spec.factors
    operations: dict[Operation, float] = {
        bfv_costs.upload_to_ntt(params): vectors,
        bfv_costs.plaintext_to_ntt(params): windows.count**2,
        bfv_costs.product(params): windows.count * vectors,
        bfv_costs.reply(params, windows.side): vectors,
    }
    traffic = vectors * params.seeded_size(), vectors * params.reply_size(windows.side)
    stored = bfv_steps.memory_for(spec, vectors * params.ciphertext_bytes)
    return Counts(Work(params.public_key_size), Work(*traffic, operations), stored)


PROTOCOL = Protocol(
    NospaRating, NospaSocial, count, encrypts=True, shows_links=False, is_baseline=True
)
