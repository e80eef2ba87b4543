"""Real weights and vectors as the integers that the protocols multiply, and back.

Every bound here follows from the config, never from either party's data.
"""

import logging
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from sparsefed.config.protocol import LimitsConfig
from sparsefed.errors import LimitError

log = logging.getLogger(__name__)

Product = Literal["laplacian", "sums", "fine_sums", "fine_transposed"]
"""Which matrix multiplies: L, A, or A and Aᵀ with more finely rounded weights.

The fine ones serve values that were scaled to fill the public limit. Those can spare a few binary
places for the weights, so all kinds of sums need the same modulus.
"""
FINE_PLACES = 4

# Sums are held in int64, with one bit for the sign and one for adding two shares.
MAX_RESULT = 2**61


@dataclass(frozen=True)
class Encoding:
    """How one kind of product is put into integers."""

    limits: LimitsConfig
    symmetrize: bool
    product: Product

    @property
    def value_scale(self) -> int:
        return 1 << (self.limits.value_bits - self._moved_places)

    @property
    def weight_scale(self) -> int:
        """What a weight of 1 becomes. A = (S + Sᵀ)/2 keeps its half here, and so stays exact."""
        halved = self.product != "laplacian" and self.symmetrize
        return 1 << (self._weight_bits + halved)

    @property
    def result_scale(self) -> int:
        return self.value_scale * self.weight_scale

    @property
    def value_bound(self) -> int:
        """No encoded value is larger in size."""
        return max(math.ceil(self.limits.max_value * self.value_scale) - 1, 1)

    @property
    def row_bound(self) -> int:
        """No row of the matrix has a larger sum of sizes."""
        if self.product != "laplacian":
            return self._degree_bound
        # The diagonal is the degree. The rest is the degree again, or twice the outgoing weights.
        return (2 if self.symmetrize else 3) * self._degree_bound

    @property
    def _degree_bound(self) -> int:
        return max(math.floor(self.limits.max_degree * (1 << self._weight_bits)), 1)

    @property
    def _weight_bits(self) -> int:
        return self.limits.weight_bits + self._moved_places

    @property
    def _moved_places(self) -> int:
        """The binary places that go from the values to the weights. Whole weights need none."""
        is_fine = self.product in ("fine_sums", "fine_transposed")
        return FINE_PLACES if is_fine and self.limits.weight_bits else 0

    def check_room(self) -> None:
        if self.row_bound * self.value_bound >= MAX_RESULT:
            raise LimitError(
                "these limits allow sums too large for 64-bit integers; lower limits.value_bits, "
                "limits.weight_bits, limits.max_value or limits.max_degree"
            )

    def matrix(self, links: sparse.csr_matrix) -> sparse.csr_matrix:
        """L, A or Aᵀ. Weights are rounded first, so every row of D - S - Sᵀ sums to exactly 0."""
        weights = self._round_weights(links)
        degrees = np.asarray(weights.sum(axis=0)).ravel() + np.asarray(weights.sum(axis=1)).ravel()
        if (most := degrees.max(initial=0)) > self._degree_bound:
            # The figure is for the links' owner. The peer is told the key's name alone.
            enough = np.ceil(most / (1 << self._weight_bits))
            raise LimitError(
                "the weights of one user's links, in and out, add up to more than "
                f"limits.max_degree = {self.limits.max_degree:g}; {enough:.0f} would do"
            )
        matrix = weights.astype(np.int64)
        if self.symmetrize:
            matrix = matrix + matrix.T
        if self.product == "fine_transposed":
            matrix = matrix.T
        if self.product == "laplacian":
            diagonal = sparse.diags(degrees.astype(np.int64), dtype=np.int64)
            matrix = diagonal - (matrix if self.symmetrize else 2 * matrix)
        matrix = sparse.csr_matrix(matrix)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def _round_weights(self, links: sparse.csr_matrix) -> sparse.csr_matrix:
        weights = sparse.csr_matrix(links, dtype=np.float64, copy=True)
        weights.sum_duplicates()
        real = weights.data
        bits = self.limits.weight_bits
        weights.data = np.rint(real * (1 << self._weight_bits))
        if bits == 0 and np.any(weights.data != real):
            raise LimitError(
                "some links have fractional weights, which limits.weight_bits = 0 rounds to whole "
                "numbers; set it to 8"
            )
        if np.any((weights.data == 0) & (real != 0)):
            log.warning(
                "some links weigh so little that limits.weight_bits = %d rounds them to 0, and "
                "they have no effect; raise it, or scale the weights up",
                bits,
            )
        return weights

    def encode(self, x: np.ndarray) -> np.ndarray:
        """Round x to int64, refusing whatever could make a sum wrap."""
        scaled = np.array(x, dtype=np.float64, order="C")
        largest = float(np.maximum(scaled.max(initial=0), -scaled.min(initial=0)))
        if not math.isfinite(largest):
            raise LimitError(
                "a user's vector holds NaN or infinity; lower train.learning_rate or model.alpha"
            )
        if largest >= self.limits.max_value:
            raise LimitError(
                f"a user's vector has reached limits.max_value = {self.limits.max_value:g}; lower "
                "train.learning_rate if training is diverging, or else raise the limit"
            )
        scaled *= self.value_scale
        np.rint(scaled, out=scaled)
        return np.clip(scaled, -self.value_bound, self.value_bound, out=scaled).astype(np.int64)

    def decode(self, result: np.ndarray) -> np.ndarray:
        return result / float(self.result_scale)
