"""The public shape of a private retrieval: parameters, the database's grid, and message sizes."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import tenseal.sealapi as seal

from sparsefed.crypto.bfv.params import Params, rows_size
from sparsefed.crypto.bfv.seal_io import SEED_BYTES
from sparsefed.errors import LimitError

# A coefficient carries two bytes plus one, so no plaintext is zero, which SEAL would refuse to
# multiply by. The modulus is odd, so the doubling in each level of expansion can be undone.
PLAIN_MODULUS = (1 << 16) + 1
COEFFICIENT_BYTES = 2
MAX_SELECTORS = 4096  # a query has a coefficient for each row and column, in either degree


@dataclass(frozen=True)
class Variant:
    name: str
    degree: int
    prime_bits: tuple[int, ...]  # the last prime is SEAL's special one, for key switching
    multiplies: bool  # whether a column is chosen by a ciphertext product, or by recursion


MULPIR = Variant("MulPIR", 8192, (50, 55, 55), multiplies=True)  # Ali et al., 2021
SEALPIR = Variant("SealPIR", 4096, (35, 35, 36), multiplies=False)  # Angel et al., 2018
COLUMN_COST = 5  # choosing among columns costs about this many steps of expansion for each


class _PirParams(Params):
    # Replies are not flooded, so fewer bits will do. Rounding the second polynomial adds 8,192
    # errors of at most 2^-27; by Hoeffding they pass the room of 2^-17 with odds below 2^-70.
    reply_bits = (20, 26)


@cache
def params_of(variant: Variant) -> Params:
    moduli = seal.CoeffModulus.Create(variant.degree, list(variant.prime_bits))
    primes = tuple(modulus.value() for modulus in moduli)
    return _PirParams(variant.degree, primes[:-1], primes[-1:], PLAIN_MODULUS)


@dataclass(frozen=True)
class PirPlan:
    """Records lie in cells, and cells in a grid of ``height`` by ``width``.

    A query fetches one cell: as many records as fit a plaintext, or else one record that is cut
    into several plaintexts, its planes.
    """

    variant: Variant
    records: int
    record_bytes: int
    wanted: int  # a public bound on the records that the client needs

    def check(self) -> None:
        if self.selectors > MAX_SELECTORS:
            raise LimitError(
                f"{self.records:,} records are too many for {self.variant.name}. "
                "Use protocol.name=sen with protocol.retrieval=download."
            )

    @property
    def params(self) -> Params:
        return params_of(self.variant)

    @property
    def plaintext_bytes(self) -> int:
        return COEFFICIENT_BYTES * self.variant.degree

    @property
    def records_per_cell(self) -> int:
        return min(self.records, max(1, self.plaintext_bytes // self.record_bytes))

    @property
    def cell_bytes(self) -> int:
        return self.records_per_cell * self.record_bytes

    @property
    def planes(self) -> int:
        return math.ceil(self.cell_bytes / self.plaintext_bytes)

    @property
    def cells(self) -> int:
        return math.ceil(self.records / self.records_per_cell)

    @property
    def queries(self) -> int:
        """How many queries are always sent. No cell is asked for twice."""
        return min(self.wanted, self.cells)

    @cached_property
    def height(self) -> int:
        """The rows of the cheapest grid. It is taller than wide, since a column costs more."""
        return min(self.cells, math.ceil(math.sqrt(self.cells * (1 + COLUMN_COST * self.planes))))

    @property
    def width(self) -> int:
        return math.ceil(self.cells / self.height)

    @property
    def selectors(self) -> int:
        return self.height + self.width

    @property
    def galois_elements(self) -> list[int]:
        """The automorphism for each level of a query's expansion."""
        levels = (self.selectors - 1).bit_length()
        return [(self.variant.degree >> level) + 1 for level in range(levels)]

    @property
    def key_count(self) -> int:
        """Key-switching ciphertexts: one for each data prime, for each level and the product."""
        return (len(self.galois_elements) + self.variant.multiplies) * len(self.params.primes)

    @property
    def key_bytes(self) -> int:
        return rows_size(self.variant.degree, self.params.key_primes) + SEED_BYTES

    @property
    def keys_bytes(self) -> int:
        return self.key_count * self.key_bytes

    @property
    def query_bytes(self) -> int:
        return self.params.seeded_size()

    @property
    def switched_bytes(self) -> int:
        """The size of one ciphertext after modulus switching."""
        return self.params.reply_size(self.variant.degree)

    @property
    def replies_per_plane(self) -> int:
        """The ciphertexts for one plane. SealPIR cuts its result up, and encrypts each piece."""
        if self.variant.multiplies:
            return 1
        return math.ceil(self.switched_bytes / self.plaintext_bytes)

    @property
    def reply_bytes(self) -> int:
        return self.planes * self.replies_per_plane * self.switched_bytes

    @property
    def working_bytes(self) -> int:
        """The server's memory for one query under way."""
        sums = 3 * self.planes * self.replies_per_plane
        return (self.selectors + sums) * self.params.ciphertext_bytes
