"""The costly part of `prepared`, which needs no X: shares of L·R for a batch of random R.

rating → social   "masks"      R, encrypted under the rating party's key
social → rating   "products"   L·R + Q, made safe

Each side is a generator that pauses after every message, so that epochs can run in between.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

import numpy as np

from sparsefed.compute.pool import InlinePool, OnParts, Pipeline, Pool
from sparsefed.crypto import randomness
from sparsefed.crypto.bfv.scheme import PublicKey, SecretKey
from sparsefed.protocols.prepared import tasks
from sparsefed.protocols.prepared.plan import MaskPlan
from sparsefed.spans import ceil_div, spans
from sparsefed.transport.channel import Channel

# The more replies one task sums, the more often it finds a ciphertext in the cache. But it holds
# their sums, and the last tasks should be short, so that all workers end at about the same time.
TASK_SUM_BYTES = 40 << 20
TASKS_LEFT_PER_WORKER = 3
# The rating party has the lighter part. It does a batch of fewer messages, about a second's work,
# in its own process: starting workers would cost half as much again, and they would mostly wait.
MESSAGES_WORTH_WORKERS = 128


class MaskBatch(ABC):
    """One party's masks for some epochs. ``next_epoch`` hands out each of them once."""

    def __init__(self, plan: MaskPlan, channel: Channel, pool: Pool) -> None:
        self.plan = plan
        self.used = 0
        self._channel = channel
        self._uploads = spans(plan.users, plan.per_message * plan.users_in)  # each message's users
        self._downloads = spans(plan.users, plan.per_message * plan.users_out)
        self.message_count = len(self._uploads) + len(self._downloads)
        self._pool = pool.sized_for(self.message_count - 1)
        self._stream = randomness.Stream()
        self._exchanged = 0
        self._steps = self._exchange()

    @abstractmethod
    def _exchange(self) -> Generator[None, None, None]: ...

    def advance(self, share: float, progress: Callable[[float], None] = lambda _: None) -> None:
        """Go on until this share of the messages has passed. At 1 the batch is ready."""
        while self._exchanged < int(share * self.message_count):
            next(self._steps)
            self._exchanged += 1
            progress(1)
        if share == 1:
            next(self._steps, None)

    def next_epoch(self) -> tuple[int, np.ndarray]:
        """An epoch's number and masks. They count as used before anything is done with them."""
        epoch = self.used
        self.used += 1
        users = range(self.plan.users)
        return epoch, tasks.masks(self._stream, self.plan, range(epoch, epoch + 1), users)[0]

    def close(self) -> None:
        self._steps.close()


class RatingMasks(MaskBatch):
    """The rating party's batch. Its masks are R, and ``products[epoch]`` is L·R + Q."""

    def __init__(self, key: SecretKey, plan: MaskPlan, channel: Channel, pool: Pool) -> None:
        super().__init__(plan, channel, pool)
        self._key = key
        if self.message_count < MESSAGES_WORTH_WORKERS:
            self._pool = InlinePool()
        self.products = np.empty((plan.epochs, plan.users, plan.factors), np.uint64)

    def _exchange(self) -> Generator[None, None, None]:
        key, plan = self._key, self.plan
        uploads = ((key, plan, self._stream, users) for users in self._uploads)
        for payload in self._pool.map(tasks.encrypt, uploads):
            self._channel.send("masks", payload)
            yield
        decrypting = Pipeline(self._pool, tasks.decrypt)
        size = key.params.reply_size(plan.users_out * plan.width)
        for users in self._downloads:
            replies = self._channel.recv("products", len(users[:: plan.users_out]) * size)
            self._keep(decrypting.push(key, plan, users, replies))
            yield
        self._keep(decrypting.drain())

    def _keep(self, decrypted: Iterable[tuple[range, np.ndarray]]) -> None:
        for users, opened in decrypted:
            self.products[:, users.start : users.stop] = opened


class SocialMasks(MaskBatch):
    """The social party's batch. Its masks are Q."""

    def __init__(
        self, key: PublicKey, rows: tasks.Rows, plan: MaskPlan, channel: Channel, pool: Pool
    ) -> None:
        super().__init__(plan, channel, pool)
        self._key = key
        self._rows = rows
        self._slicings = plan.slicings(key.params.primes, self._pool.store_parts)

    def _exchange(self) -> Generator[None, None, None]:
        plan, slicings = self.plan, self._slicings
        with ExitStack() as stack:
            shapes = ((len(self._uploads), *each.block_shape) for each in slicings)
            pool = self._pool
            stores = [stack.enter_context(pool.store(s, on_disk=pool.holds_stores)) for s in shapes]

            def keep(expanded: Iterable[list[np.ndarray]]) -> None:
                for blocks in expanded:
                    for store, block in zip(stores, blocks, strict=True):
                        store.append(block)

            expanding = Pipeline(self._pool, tasks.expand)
            for users in self._uploads:
                size = len(users[:: plan.users_in]) * plan.params.seeded_size()
                keep(expanding.push(plan, slicings, self._channel.recv("masks", size)))
                yield
            keep(expanding.drain())
            replying = self._reply_tasks([store.divide() for store in stores])
            for payload in chain.from_iterable(self._pool.map(tasks.reply, replying)):
                self._channel.send("products", payload)
                yield

    def _reply_tasks(self, tables: list[list[Any]]) -> Iterator[tuple[Any, ...]]:
        plan, slicings = self.plan, self._slicings
        message_bytes = plan.per_message * sum(8 * len(s.primes) * s.count for s in slicings)
        left = self._downloads
        while left:
            share = ceil_div(len(left), self._pool.workers * TASKS_LEFT_PER_WORKER)
            count = min(share, TASK_SUM_BYTES // message_bytes)
            messages, left = left[:count], left[count:]
            rows = self._rows_of(messages[0].start, messages[-1].stop)
            combined = (
                OnParts(tasks.combine, parts, (plan, slicing, rows))
                for parts, slicing in zip(tables, slicings, strict=True)
            )
            yield self._key, plan, self._stream, slicings, messages, *combined

    def _rows_of(self, start: int, stop: int) -> tasks.Rows:
        offsets, columns, weights = self._rows
        own = offsets[start : stop + 1]
        return own - own[0], columns[own[0] : own[-1]], weights[own[0] : own[-1]]
