"""How X and L are laid out in Paillier plaintexts.

X becomes a database of records. A record covers ``window`` users and has ``width`` plaintexts.
Each user gets ``width`` replies: the k-th is a weighted sum of the k-th plaintexts of some records.
"""

import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sparsefed.crypto.paillier import packing
from sparsefed.crypto.paillier.arithmetic import WeightedRows
from sparsefed.crypto.paillier.path import LANES, paillier_path
from sparsefed.protocols.cost import paillier_costs
from sparsefed.protocols.cost.counts import Operation, Work
from sparsefed.protocols.spec import ProductSpec
from sparsefed.spans import ceil_div, chunks, spans

PRODUCTS_FOR_WEIGHTS = 16  # about what a row's few distinct short weights add to its one a link
PRODUCTS_PER_WEIGHT_BIT = 0.25  # for a long weight in the lanes, with windows of about four bits
SUMMANDS_PER_TASK = 1 << 14  # bounds the memory of a task, unless it is a single row


class Layout(ABC):
    sums_per_task: int
    window: int
    width: int
    weight_sum: int  # a bound on the sum of the sizes of one reply's weights
    reply_bits: int  # a bound on the length of a masked reply's plaintext

    def __init__(self, spec: ProductSpec) -> None:
        self.spec = spec
        self.bound = spec.max_value * spec.max_row_sum
        self.slot_bits = packing.slot_bits(self.bound)
        self.capacity = spec.paillier.plaintext_bits

    @property
    def records(self) -> int:
        return ceil_div(self.spec.users, self.window)

    @property
    def record_bytes(self) -> int:
        """The size of one record, and of one user's replies."""
        return self.width * self.spec.paillier.ciphertext_bytes

    @property
    def ciphertexts(self) -> int:
        return self.records * self.width

    @property
    def replies(self) -> int:
        return self.spec.users * self.width

    @property
    def per_message(self) -> int:
        """How many records, or users' replies, travel together."""
        return max(1, paillier_costs.ciphertexts_per_message(self.replies) // self.width)

    @property
    def user_spans(self) -> list[range]:
        return spans(self.spec.users, self.per_message)

    def sum_spans(self, row_starts: np.ndarray) -> Iterator[range]:
        """The users of each task that makes sums, from where each row of L starts."""
        most_links, start = SUMMANDS_PER_TASK // self.width, 0
        while start < self.spec.users:
            by_users = start + max(1, self.sums_per_task // self.width)
            by_links = np.searchsorted(row_starts, int(row_starts[start]) + most_links, "right") - 1
            stop = max(start + 1, min(by_users, int(by_links)))
            yield range(start, stop)
            start = stop

    @abstractmethod
    def pack(self, x: np.ndarray) -> list[int]:
        """The plaintexts of the records for these rows of X."""

    @abstractmethod
    def weights(self, links: WeightedRows) -> WeightedRows:
        """Rows of L, as the weight of each record that they need."""

    @abstractmethod
    def masks(self, users: int) -> tuple[list[int], list[int]]:
        """Fresh masks for some users: one for each reply, and what they add to each factor."""

    @abstractmethod
    def read(self, plaintexts: list[int]) -> list[int]:
        """Each factor's masked value, user after user, from their decrypted replies."""

    @abstractmethod
    def count(self, row_lengths: np.ndarray) -> Work:
        """The work of combining and masking, for rows of L with these numbers of entries."""


class FactorSlots(Layout):
    """One user's factors side by side, so that a link costs one product of ciphertexts."""

    window = 1
    sums_per_task = 512  # so that one long row does not leave the other lanes idle

    def __init__(self, spec: ProductSpec, max_slots: int | None = None) -> None:
        super().__init__(spec)
        self.width = ceil_div(spec.factors, max_slots or self.capacity // self.slot_bits)
        self._slots = ceil_div(spec.factors, self.width)
        self.weight_sum = spec.max_row_sum
        self.reply_bits = self._slots * self.slot_bits

    def _packed(self, users: list[list[int]]) -> list[int]:
        parts = (part for factors in users for part in chunks(factors, self._slots))
        return [packing.pack_shifted(part, self.slot_bits) for part in parts]

    def pack(self, x: np.ndarray) -> list[int]:
        return self._packed(x.tolist())

    def weights(self, links: WeightedRows) -> WeightedRows:
        return links

    def masks(self, users: int) -> tuple[list[int], list[int]]:
        masks = packing.draw_masks(self.bound, users * self.spec.factors)
        return self._packed(chunks(masks, self.spec.factors)), masks

    def read(self, plaintexts: list[int]) -> list[int]:
        values = []
        for replies in chunks(plaintexts, self.width):
            parts = (packing.unpack_shifted(each, self.slot_bits, self._slots) for each in replies)
            values += list(itertools.chain.from_iterable(parts))[: self.spec.factors]
        return values

    def count(self, row_lengths: np.ndarray) -> Work:
        spec, rows = self.spec, int(np.count_nonzero(row_lengths))
        products = int(row_lengths.sum()) + PRODUCTS_FOR_WEIGHTS * rows
        slots = Work(operations={paillier_costs.slot(self.bound): spec.users * spec.factors})
        return paillier_costs.count_sums(spec, products * self.width, rows * self.width) + slots


class UserWindows(Layout):
    """The paper's: one factor of a window of users in a plaintext, multiplied slot by slot.

    The slots of a reply are partial sums. Each gets a mask of its own (the paper's mask tensor),
    and the rating party adds them up.
    """

    sums_per_task = 64  # each takes thousands of products

    def __init__(self, spec: ProductSpec) -> None:
        super().__init__(spec)
        self.width = spec.factors
        # A product is twice as long as its factors, so at most half of a plaintext holds slots.
        self.window = min(spec.users, self.capacity // (2 * self.slot_bits))
        while (slots := self._slots()).hidden_bits(self.records) > self.capacity:
            self.window -= 1
        self.slots = slots
        self.weight_sum = self.records * slots.modulus
        self.reply_bits = slots.hidden_bits(self.records)

    def _slots(self) -> packing.CrtPacking:
        return packing.CrtPacking.above(self.slot_bits, self.window)

    def pack(self, x: np.ndarray) -> list[int]:
        windows = chunks(x, self.window)
        return [self.slots.pack(factor) for window in windows for factor in window.T.tolist()]

    def weights(self, links: WeightedRows) -> WeightedRows:
        rows = []
        for row in links.rows():
            windows: dict[int, list[int]] = defaultdict(lambda: [0] * self.window)
            for column, weight in row:
                windows[column // self.window][column % self.window] = weight
            rows.append([(record, self.slots.pack(window)) for record, window in windows.items()])
        return WeightedRows.of(rows)

    def masks(self, users: int) -> tuple[list[int], list[int]]:
        tensor = chunks(
            packing.draw_masks(self.bound, users * self.width * self.window), self.window
        )
        return [self.slots.hide(masks, self.records) for masks in tensor], list(map(sum, tensor))

    def read(self, plaintexts: list[int]) -> list[int]:
        return [sum(self.slots.unpack(plaintext)) for plaintext in plaintexts]

    def count(self, row_lengths: np.ndarray) -> Work:
        """The work of combining and masking, if a row's links fall into windows at random."""
        spec, lengths = self.spec, row_lengths[row_lengths > 0]
        windows = self.records * (1 - (1 - 1 / self.records) ** lengths)
        if paillier_path() == LANES:
            powers = 1 + windows * PRODUCTS_PER_WEIGHT_BIT
        else:
            # The primes of slots that a row never uses divide all its weights, and cost one power.
            used = 1 - (1 - 1 / self.window) ** lengths
            # For the rest, timings of `product_of_powers` on 1 to 100 exponents follow this curve.
            powers = 1 + used * 0.6 * np.maximum(windows - 1, 0) ** 0.75
        products = float(powers.sum()) * self.slots.modulus.bit_length()
        slots: dict[Operation, float] = {
            paillier_costs.slot(self.bound): spec.users * self.width * self.window
        }
        return paillier_costs.count_sums(spec, products * self.width) + Work(operations=slots)
