"""Π_sen: the rating party learns neither the links' locations nor their weights.

L is split as in the paper: its diagonal goes by BFV slots (UD), and the rest by Paillier (USᵀ).
Both layouts send these messages, and differ only in what a Paillier plaintext holds.

Once    1. rating → social   a Paillier public key
        2. social → rating   PIR keys, if PIR is used
        3. social → rating   a BFV public key, and the diagonal, encrypted
Epoch   4. rating → social   the diagonal times X, masked and made safe
        5. rating → social   X, encrypted: all of it, or as replies to the other's PIR queries
        6. social → rating   for every user, a weighted sum of those, masked and re-randomised

Each party's share is what it decrypts, less the masks that it drew.
"""

import logging
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsefed.compute.pool import Pool
from sparsefed.compute.store import Shared, Store
from sparsefed.crypto import ring
from sparsefed.crypto.paillier.arithmetic import WeightedRows
from sparsefed.errors import LimitError
from sparsefed.progress import track
from sparsefed.protocols.base import PAILLIER_KEYS, Half, Protocol, RatingHalf, SocialHalf
from sparsefed.protocols.cost.counts import Counts
from sparsefed.protocols.sen import retrieval, sums
from sparsefed.protocols.sen.design import Design
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import diagonal, paillier_steps
from sparsefed.protocols.steps.locations import off_diagonal
from sparsefed.spans import chunks
from sparsefed.transport.channel import Channel

log = logging.getLogger(__name__)


class SenHalf(Half):
    splits_diagonal = True  # the baseline `s3rec-sen` treats it like any link, without 3 and 4

    @cached_property
    def design(self) -> Design:
        return Design.of(self.spec)


class SenRating(SenHalf, RatingHalf):
    def setup(self) -> None:
        layout = self.design.layout
        log.info("Retrieval by %s.", self.design.reason)
        paillier_steps.warm_workers(self, len(layout.user_spans), sums.__name__)
        with self.part("USᵀ"):
            self._key = paillier_steps.send_new_key(self.channel, self.spec)  # 1
            self._encryptor = paillier_steps.plan_encryptor(self, self._key, layout.ciphertexts)
            if isinstance(self.design.method, retrieval.Pir):
                self.design.method.receive_keys(self)  # 2
        if self.splits_diagonal:
            with self.part("UD"):
                self._diagonal = diagonal.DiagonalRating(self)  # 3
                self._diagonal.receive(self.spec.users)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        share = np.zeros(x.shape, np.uint64)
        if self.splits_diagonal:
            with self.part("UD"):
                share = self._diagonal.multiply(x)  # 4
        with self.part("USᵀ"):
            self.design.method.send(self, self._encrypted(x))  # 5
            return ring.add(share, self._receive_sums(), self.modulus)  # 6

    def _encrypted(self, x: np.ndarray) -> Iterator[bytes]:
        layout = self.design.layout
        blocks = chunks(x, layout.per_message * layout.window)
        tasks = ((self._encryptor, layout, block) for block in blocks)
        return track(self.pool.map(sums.encrypt, tasks), "Encrypting", len(blocks))

    def _receive_sums(self) -> np.ndarray:
        layout = self.design.layout
        sizes = [len(users) * layout.record_bytes for users in layout.user_spans]
        replies = (bytes(self.channel.recv("sums", size)) for size in sizes)
        tasks = ((self._key, layout, reply, self.modulus) for reply in replies)
        opened = track(self.pool.map(sums.decrypt, tasks), "Decrypting", len(sizes))
        return np.concatenate(list(opened))


class SenSocial(SenHalf, SocialHalf):
    def __init__(self, spec: ProductSpec, matrix: sparse.csr_array, channel: Channel, pool: Pool):
        super().__init__(spec, matrix, channel, pool)
        layout, method = self.design.layout, self.design.method
        self._links = off_diagonal(self.matrix) if self.splits_diagonal else self.matrix
        columns = np.unique(self._links.indices)
        if isinstance(method, retrieval.Pir) and columns.size > method.plan.wanted:
            raise LimitError(
                "More users are linked to than protocol.max_queries allows. Raise it, or set it "
                "to null."
            )
        self._needed = np.unique(columns // layout.window)

    def _stored_links(self, users: range) -> WeightedRows:
        """These users' rows, with columns that count only the users whose records are stored."""
        window, rows = self.design.layout.window, self._links[users.start : users.stop]
        records, places = np.divmod(rows.indices, window)
        columns = np.searchsorted(self._needed, records) * window + places
        return WeightedRows(rows.indptr, columns, rows.data)

    def setup(self) -> None:
        layout, method = self.design.layout, self.design.method
        paillier_steps.warm_workers(self, len(layout.user_spans), sums.__name__)
        with self.part("USᵀ"):
            self._key = paillier_steps.receive_key(self.channel, self.spec)  # 1
            self._rerandomiser = paillier_steps.plan_rerandomiser(
                self, self._key, layout.weight_sum, layout.replies
            )
            if isinstance(method, retrieval.Pir):
                method.send_keys(self)  # 2
        if self.splits_diagonal:
            with self.part("UD"):
                self._diagonal = diagonal.DiagonalSocial(self)  # 3
                self._diagonal.send(self.matrix.diagonal())

    def _multiply(self) -> np.ndarray:
        share = np.zeros(self.spec.shape, np.uint64)
        if self.splits_diagonal:
            with self.part("UD"):
                share = self._diagonal.multiply()  # 4
        with self.part("USᵀ"), self._store(self.spec.users) as combined:
            with self._store(self._needed.size) as records:
                self._receive_records(records)  # 5
                # Every sum is finished before the first is sent. Otherwise the pauses between
                # replies would show how many links each block of users has.
                self._combine(records.publish(), combined)
            return ring.add(share, self._send_sums(combined.publish()), self.modulus)  # 6

    def _store(self, rows: int) -> Store:
        size = self.design.layout.record_bytes
        return self.pool.store((rows, size), np.uint8, retrieval.spills(self.spec, rows * size))

    def _receive_records(self, records: Store) -> None:
        for span, payload in self.design.method.fetch(self, self._needed):
            self._key.check(payload)
            first, last = np.searchsorted(self._needed, (span.start, span.stop))
            rows = np.frombuffer(payload, np.uint8).reshape(len(span), -1)
            records.append(rows[self._needed[first:last] - span.start])

    def _combine(self, records: Shared, combined: Store) -> None:
        layout = self.design.layout
        blocks = map(self._stored_links, layout.sum_spans(self._links.indptr))
        tasks = ((self._key, layout, records, links) for links in blocks)
        for rows in self.pool.map(sums.combine, tasks):
            combined.append(rows)

    def _send_sums(self, combined: Shared) -> np.ndarray:
        layout, shares = self.design.layout, []
        tasks = ((self._rerandomiser, layout, combined, u, self.modulus) for u in layout.user_spans)
        for reply, share in self.pool.map(sums.reply, tasks):
            self.channel.send("sums", reply)
            shares.append(share)
        return np.concatenate(shares)


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    once, each = diagonal.count(spec)
    links = Design.of(spec).count(row_lengths)
    return Counts(once + links.setup, each + links.epoch, once.to_rating + links.buffer_bytes)


PROTOCOL = Protocol(
    SenRating,
    SenSocial,
    count,
    encrypts=True,
    shows_links=False,
    keys=("layout", "retrieval", "max_queries", *PAILLIER_KEYS),
)
