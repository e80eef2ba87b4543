"""How the social party gets the encrypted records that it needs, without showing which.

Download   Epoch:  rating → social   every record
PIR        Once:   social → rating   keys with which to expand and multiply queries
           Epoch:  social → rating   a public number of queries
                   rating → social   a reply to each
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparsefed.compute.memory import MB
from sparsefed.compute.store import Shared
from sparsefed.crypto.pir.keys import read_keys
from sparsefed.crypto.pir.plan import MAX_SELECTORS, PirPlan, Variant
from sparsefed.crypto.pir.scheme import Client, Server
from sparsefed.crypto.ring import Bytes
from sparsefed.errors import LimitError
from sparsefed.protocols.base import Half
from sparsefed.protocols.cost import pir_costs
from sparsefed.protocols.cost.counts import Work
from sparsefed.protocols.spec import ProductSpec
from sparsefed.spans import ceil_div, spans

QUERIES_PER_TASK = 8  # they share one pass over the database; more would save little
# The replies to one round of queries fit what a channel holds in flight, so that the two parties
# are never both stuck sending.
ROUND_BYTES = 16 << 20
WORKING_SHARE = 4  # queries under way take at most a quarter of the buffer memory
STORE_SHARE = 4  # and so does each store of ciphertexts, or else it goes to disk


def spills(spec: ProductSpec, size: int) -> bool:
    """Whether a store of ``size`` bytes belongs on disk."""
    return size > spec.buffer_bytes // STORE_SHARE


def resident_bytes(spec: ProductSpec, size: int) -> int:
    return 0 if spills(spec, size) else size


Received = Iterator[tuple[range, Bytes]]  # runs of records, in order: their numbers and bytes


@dataclass
class Download:
    """Retrieval of everything. Each party has its own copy, as it has of a ``Pir``."""

    records: int
    record_bytes: int
    records_per_message: int

    def send(self, half: Half, messages: Iterable[bytes]) -> None:
        """The rating party's step. It takes all records in order, a message's worth at a time."""
        for message in messages:
            half.channel.send("records", message)

    def fetch(self, half: Half, needed: np.ndarray) -> Received:
        """The social party's step. It takes sorted record numbers, and yields at least those."""
        for span in spans(self.records, self.records_per_message):
            yield span, half.channel.recv("records", len(span) * self.record_bytes)

    def count(self) -> tuple[Work, Work]:
        """The work done once, and the work of one epoch."""
        return Work(), Work(to_social=self.records * self.record_bytes)

    def buffer_bytes(self, spec: ProductSpec) -> int:
        return 0


@dataclass
class Pir:
    """Retrieval by private queries, with the same steps as ``Download`` once the keys are sent."""

    plan: PirPlan

    def receive_keys(self, half: Half) -> None:
        self._check(half.spec, self._workers(half))
        self._keys = bytes(half.channel.recv("pir-keys", self.plan.keys_bytes))
        read_keys(self.plan, self._keys)

    def send_keys(self, half: Half) -> None:
        self._check(half.spec, 1)
        self._client = Client(self.plan)
        half.channel.send("pir-keys", self._client.keys)

    def count(self) -> tuple[Work, Work]:
        return pir_costs.count(self.plan, min(QUERIES_PER_TASK, self.plan.queries))

    def buffer_bytes(self, spec: ProductSpec) -> int:
        working = min(QUERIES_PER_TASK, self.plan.queries) * self.plan.working_bytes
        database = resident_bytes(spec, self.plan.cells * self.plan.cell_bytes)
        return database + min(working, spec.buffer_bytes // WORKING_SHARE)

    def fits(self, spec: ProductSpec) -> bool:
        return self.plan.selectors <= MAX_SELECTORS and self._at_once(spec) >= 1

    def _at_once(self, spec: ProductSpec) -> int:
        """How many queries the memory allows to be under way."""
        return spec.buffer_bytes // WORKING_SHARE // self.plan.working_bytes

    def _workers(self, half: Half) -> int:
        return min(half.pool.workers, self.plan.queries)

    def _check(self, spec: ProductSpec, workers: int) -> None:
        self.plan.check()
        if self._at_once(spec) < workers:
            needed = WORKING_SHARE * workers * self.plan.working_bytes
            raise LimitError(
                f"PIR over these records needs {needed // MB + 1} MB of buffers. Raise "
                "compute.memory_limit on both sides, lower the rating party's compute.workers, or "
                "use protocol.name=sen with protocol.retrieval=download."
            )

    def _rounds(self) -> list[range]:
        return spans(self.plan.queries, max(1, ROUND_BYTES // self.plan.reply_bytes))

    def send(self, half: Half, messages: Iterable[bytes]) -> None:
        plan = self.plan
        on_disk = spills(half.spec, plan.cells * plan.cell_bytes)
        with half.pool.store((plan.cells, plan.cell_bytes), np.uint8, on_disk) as store:
            for message in messages:
                store.append(np.frombuffer(message, np.uint8))
            database = store.publish()
            for round_ in self._rounds():
                batches = self._receive_queries(half, len(round_))
                tasks = ((plan, self._keys, database, batch) for batch in batches)
                for reply in itertools.chain.from_iterable(half.pool.map(_answer, tasks)):
                    half.channel.send("pir-reply", reply)

    def _receive_queries(self, half: Half, count: int) -> Iterator[list[bytes]]:
        """Batches that spread over the workers, and fit their memory."""
        workers = self._workers(half)
        size = min(QUERIES_PER_TASK, self._at_once(half.spec) // workers, ceil_div(count, workers))
        for batch in spans(count, size):
            yield [bytes(half.channel.recv("pir-query", self.plan.query_bytes)) for _ in batch]

    def fetch(self, half: Half, needed: np.ndarray) -> Received:
        plan, client = self.plan, self._client
        # The paper's query history: a cell is asked for once, however many links lead into it.
        history = np.unique(needed // plan.records_per_cell)
        padded = np.pad(history, (0, plan.queries - history.size)).tolist()
        for round_ in self._rounds():
            for number in round_:
                half.channel.send("pir-query", client.query(padded[number]))
            for number in round_:
                # Replies to the padding are opened too, so that they take as long.
                cell = client.extract(half.channel.recv("pir-reply", plan.reply_bytes))
                if number < history.size:
                    start = padded[number] * plan.records_per_cell
                    span = range(start, min(start + plan.records_per_cell, plan.records))
                    yield span, cell[: len(span) * plan.record_bytes]


Retrieval = Download | Pir


def _answer(plan: PirPlan, keys: bytes, database: Shared, queries: list[bytes]) -> list[bytes]:
    if "server" not in database.cache:
        database.cache["server"] = Server(plan, keys)
    return database.cache["server"].answer(queries, lambda cell: database.row(cell).data)


def choose(spec: ProductSpec, download: Download, variant: Variant) -> tuple[Retrieval, str]:
    """The method that the spec asks for, and why. ``auto`` takes the one with less traffic."""
    wanted = spec.max_queries or spec.users
    private = Pir(PirPlan(variant, download.records, download.record_bytes, wanted))
    if spec.retrieval != "auto":
        method = private if spec.retrieval == "pir" else download
        return method, f"{spec.retrieval}, as protocol.retrieval says"
    totals = (once + each * spec.epochs for once, each in (private.count(), download.count()))
    by_pir, whole = (total.bytes for total in totals)
    sizes = (
        f"PIR would move {by_pir / MB:,.2f} MB (queries an epoch: {private.plan.queries:,}), "
        f"and downloading all {download.records:,} records {whole / MB:,.2f} MB"
    )
    if by_pir >= whole:
        return download, f"download: {sizes}"
    if not private.fits(spec):
        return download, f"download: {sizes}, but PIR would not fit"
    return private, f"pir: {sizes}"
