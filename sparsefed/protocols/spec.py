"""The public spec of a series of products, from which every size and bound follows."""

from dataclasses import dataclass

from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.errors import LimitError

# A BFV reply is switched down through 64-bit fractions, which must hold the ring, the
# rounding of 8,192 coefficients (13 bits) and a margin.
MAX_RING_BITS = 45


@dataclass(frozen=True)
class ProductSpec:
    """All that is public about one series of products L·X. Both parties hold the same."""

    name: str
    users: int
    factors: int
    epochs: int
    max_value: int  # the largest |X|
    max_row_sum: int  # the largest sum of |L| along a row
    may_stop_early: bool = False
    layout: str = "slots"
    retrieval: str = "auto"
    max_queries: int | None = None  # a bound on the columns of L in use off the diagonal
    paillier_bits: int = 3072
    paillier_subgroup: bool = True
    buffer_bytes: int = 4 << 30  # the memory that either party's buffers may take
    cluster_bytes: int = 0  # what the social party's Dask workers can hold of a divided store

    def __post_init__(self) -> None:
        sizes = (self.users, self.factors, self.epochs, self.max_value, self.max_row_sum)
        if min(*sizes, self.buffer_bytes) < 1:
            raise LimitError("A secure product needs positive sizes and limits.")
        if self.ring_bits > MAX_RING_BITS:
            raise LimitError(
                f"These limits need {self.ring_bits}-bit shares, and {MAX_RING_BITS} is the most. "
                "Lower limits.weight_bits, limits.value_bits, limits.max_value or "
                "limits.max_degree."
            )

    @property
    def ring_bits(self) -> int:
        """The fewest bits that hold every opened value, with its sign."""
        return (2 * self.max_value * self.max_row_sum).bit_length()

    @property
    def paillier(self) -> KeySize:
        return KeySize(self.paillier_bits, self.paillier_subgroup)

    @property
    def shape(self) -> tuple[int, int]:
        return self.users, self.factors
