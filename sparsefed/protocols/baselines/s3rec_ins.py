"""The baseline S³Rec_ins (Cui et al., 2021): a Beaver triple for each non-zero of L and factor.

Once:   rating → social   a Paillier public key
        social → rating   the locations of L's non-zeros
Epoch:  rating → social   for each product, two ciphertexts and its shares of the openings
        social → rating   the triples' cross products, packed, and its shares of the openings
"""

from collections.abc import Iterator

import numpy as np

from sparsefed.crypto import ring
from sparsefed.crypto.paillier.path import GMP, LANES, paillier_path
from sparsefed.errors import LimitError
from sparsefed.progress import track
from sparsefed.protocols.base import PAILLIER_KEYS, Protocol, RatingHalf, SocialHalf
from sparsefed.protocols.baselines import triples
from sparsefed.protocols.cost import paillier_costs
from sparsefed.protocols.cost.counts import Counts, Operation, Work
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import locations, paillier_steps
from sparsefed.spans import ceil_div, chunks, spans

# The rating party sends this many offers before it reads the answers. Those come to about a
# megabyte, far less than a channel holds in flight, so the parties are never both stuck sending.
MESSAGES_PER_ROUND = 64
REPLIES_PER_MESSAGE = 8  # one for each vector lane
ENTRY_BYTES = 64  # one non-zero's row, column and weight, with the copies made on the way
# Beyond the squarings that shift a slot, a triple's two weights cost this many products a bit.
PRODUCTS_PER_WEIGHT_BIT = {GMP: 1.3, LANES: 0.9}

Products = tuple[np.ndarray, np.ndarray]  # one message's: the entry of L, and the factor, of each


def _sizes(spec: ProductSpec) -> triples.Sizes:
    return triples.Sizes(1 << spec.ring_bits, spec.paillier)


def _triples_per_message(spec: ProductSpec) -> int:
    """How many triples travel together. They fill a whole number of replies."""
    return _sizes(spec).slots * REPLIES_PER_MESSAGE


def _rounds(spec: ProductSpec, entries: np.ndarray) -> Iterator[list[Products]]:
    total, size = entries.size * spec.factors, _triples_per_message(spec)
    for round_ in spans(total, size * MESSAGES_PER_ROUND):
        groups = chunks(np.arange(round_.start, round_.stop), size)
        yield [(entries[group // spec.factors], group % spec.factors) for group in groups]


def _parts(rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    """The entries on and off the diagonal. The method is the same; only the books are apart."""
    return {"UD": np.flatnonzero(rows == columns), "USᵀ": np.flatnonzero(rows != columns)}


def _rows(spec: ProductSpec, lengths: np.ndarray) -> np.ndarray:
    if int(lengths.sum()) * ENTRY_BYTES > spec.buffer_bytes // 2:
        raise LimitError(
            "The links' locations do not fit in memory. Raise compute.memory_limit on both sides."
        )
    return np.repeat(np.arange(spec.users), lengths)


class S3RecInsRating(RatingHalf):
    def setup(self) -> None:
        key = self.key = paillier_steps.send_new_key(self.channel, self.spec)
        offsets, self._columns = locations.receive_locations(self.channel, self.spec)
        self._rows = _rows(self.spec, np.diff(offsets))
        ciphertexts = 2 * self._columns.size * self.spec.factors
        self._encryptor = paillier_steps.plan_encryptor(self, key, ciphertexts)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        share = np.zeros(x.shape, np.uint64)
        for name, entries in _parts(self._rows, self._columns).items():
            per_round = _triples_per_message(self.spec) * MESSAGES_PER_ROUND
            rounds = ceil_div(entries.size * self.spec.factors, per_round)
            with self.part(name):
                for messages in track(_rounds(self.spec, entries), f"Triples for {name}", rounds):
                    self._run_round(messages, x.view(np.uint64), share)
        return ring.reduce(share, self.modulus)

    def _run_round(self, messages: list[Products], x: np.ndarray, share: np.ndarray) -> None:
        sizes = _sizes(self.spec)
        inputs = [x[self._columns[entries], factors] for entries, factors in messages]
        kept = []
        offering = ((self._encryptor, sizes, values) for values in inputs)
        for offer, own in self.pool.map(triples.offer, offering):
            self.channel.send("triple-offer", offer)
            kept.append(own)
        answers = (self.channel.recv("triple-answer", sizes.answer_bytes(v.size)) for v in inputs)
        tasks = (
            (self.key, sizes, values, own, bytes(answer))
            for values, own, answer in zip(inputs, kept, answers, strict=True)
        )
        results = self.pool.map(triples.finish, tasks)
        for (entries, factors), products in zip(messages, results, strict=True):
            np.add.at(share, (self._rows[entries], factors), products)


class S3RecInsSocial(SocialHalf):
    def setup(self) -> None:
        spec, matrix, sizes = self.spec, self.matrix, _sizes(self.spec)
        self._rows = _rows(spec, np.diff(matrix.indptr))
        key = paillier_steps.receive_key(self.channel, spec)
        locations.send_locations(self.channel, matrix)
        replies = ceil_div(matrix.nnz * spec.factors, sizes.slots)
        self._rerandomiser = paillier_steps.plan_rerandomiser(self, key, sizes.weight_sum, replies)

    def _multiply(self) -> np.ndarray:
        share = np.zeros(self.spec.shape, np.uint64)
        for name, entries in _parts(self._rows, self.matrix.indices).items():
            with self.part(name):
                for messages in _rounds(self.spec, entries):
                    self._run_round(messages, share)
        return ring.reduce(share, self.modulus)

    def _run_round(self, messages: list[Products], share: np.ndarray) -> None:
        sizes = _sizes(self.spec)
        inputs = [self.matrix.data[entries].view(np.uint64) for entries, _ in messages]
        offers = (self.channel.recv("triple-offer", sizes.offer_bytes(w.size)) for w in inputs)
        tasks = (
            (self._rerandomiser, sizes, weights, bytes(offer))
            for weights, offer in zip(inputs, offers, strict=True)
        )
        results = self.pool.map(triples.answer, tasks)
        for (entries, factors), (answer, products) in zip(messages, results, strict=True):
            self.channel.send("triple-answer", answer)
            np.add.at(share, (self._rows[entries], factors), products)


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    """The protocol's cost, with an entry on the diagonal for each user who has links."""
    sizes, users = _sizes(spec), spec.users
    parts = (int(np.count_nonzero(row_lengths)), int(row_lengths.sum()))
    entries = sum(parts)
    products = entries * spec.factors
    replies = sum(ceil_div(part * spec.factors, sizes.slots) for part in parts)
    weighting = sizes.slot_bits + PRODUCTS_PER_WEIGHT_BIT[paillier_path()] * spec.ring_bits
    slots: dict[Operation, float] = {
        paillier_costs.slot(spec.max_value * spec.max_row_sum): products
    }
    epoch = (
        Work(sizes.offer_bytes(products), sizes.opening_bytes(products), slots)
        + paillier_costs.count_sums(spec, products * weighting)
        + paillier_costs.count_encryptions(spec, 2 * products)
        + paillier_costs.count_replies(spec, replies, sizes.weight_sum, sizes.reply_bits)
    )
    setup = paillier_costs.count_key(spec) + Work(0, locations.locations_size(users, entries))
    tables = paillier_costs.table_bytes(spec, 2 * products, replies)
    return Counts(setup, epoch, tables + 2 * entries * ENTRY_BYTES)


PROTOCOL = Protocol(
    S3RecInsRating,
    S3RecInsSocial,
    count,
    encrypts=True,
    shows_links=True,
    is_baseline=True,
    keys=PAILLIER_KEYS,
)
