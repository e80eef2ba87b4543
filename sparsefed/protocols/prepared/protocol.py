"""`prepared`: BFV on random masks ahead of time, and no cryptography inside an epoch.

Once:    rating → social   a public key
Batch:   the rating party ends with R and L·R + Q, the social party with Q (batch.py)
Epoch:   rating → social   X − R

The shares are L·R + Q and L·(X − R) − Q. Masks live in memory only and serve once: two uses of
an R would show the difference of two X.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from sparsefed import progress
from sparsefed.crypto import ring
from sparsefed.protocols import plain
from sparsefed.protocols.base import Protocol, RatingHalf, SocialHalf, receive_values, send_values
from sparsefed.protocols.cost import bfv_costs
from sparsefed.protocols.cost.counts import Call, Counts, Work, operation
from sparsefed.protocols.prepared import plan as prepared_plan
from sparsefed.protocols.prepared.batch import MaskBatch, RatingMasks, SocialMasks
from sparsefed.protocols.prepared.plan import MaskPlan, batches_held
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import bfv_steps as steps

B = TypeVar("B", bound=MaskBatch)

PROBE_WORDS = 1 << 16


def _batch_plans(spec: ProductSpec) -> list[MaskPlan]:
    plan = prepared_plan.choose(spec)
    full_batches, rest = divmod(spec.epochs, plan.epochs)
    return [plan] * full_batches + ([plan.shortened(rest)] if rest else [])


class _Supply(Generic[B]):
    """Hands out the batches in turn. Both parties keep this schedule, so their messages match."""

    def __init__(self, spec: ProductSpec, start: Callable[[MaskPlan], B]) -> None:
        plans = _batch_plans(spec)
        self._overlap = batches_held(spec, plans[0]) > 1
        self._coming = map(start, plans)
        self._current: B | None = None
        self._next: B | None = None

    def ready(self) -> B:
        """A batch with an unused epoch."""
        if self._current is None or self._current.used == self._current.plan.epochs:
            self._current = None  # free its memory first
            self._current, self._next = self._next or next(self._coming), None
            with progress.bar("Preparing masks", self._current.message_count) as advance:
                self._current.advance(1, advance)
        return self._current

    def work_ahead(self) -> None:
        """Take the next batch as far as the current one is used up.

        The workers then go on with it while the rating party computes its gradients.
        """
        if self._overlap and self._current is not None:
            self._next = self._next or next(self._coming, None)
            if self._next is not None:
                self._next.advance((self._current.used - 1) / self._current.plan.epochs)

    def close(self) -> None:
        for batch in (self._current, self._next):
            if batch is not None:
                batch.close()
        self._current = self._next = None


class PreparedRating(RatingHalf):
    """Owns the key, and sends X − R. Its share is L·R + Q."""

    def setup(self) -> None:
        channel, pool = self.channel, self.pool
        key = steps.send_new_key(channel, prepared_plan.choose(self.spec).params)
        self._supply = _Supply(self.spec, lambda plan: RatingMasks(key, plan, channel, pool))
        self.resources.callback(self._supply.close)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        batch = self._supply.ready()
        epoch, r = batch.next_epoch()
        send_values(self.channel, "masked-x", ring.subtract(x, r, self.modulus), self.modulus)
        self._supply.work_ahead()
        return batch.products[epoch].copy()


class PreparedSocial(SocialHalf):
    """Multiplies X − R in the clear. Its share is L·(X − R) − Q."""

    def setup(self) -> None:
        channel, pool = self.channel, self.pool
        key = steps.receive_key(channel, prepared_plan.choose(self.spec).params)
        rows = (self.matrix.indptr, self.matrix.indices, self.matrix.data)
        start = partial(SocialMasks, key, rows, channel=channel, pool=pool)
        self._supply = _Supply(self.spec, start)
        self.resources.callback(self._supply.close)
        self._product = plain.ThreadedProduct(self)

    def _multiply(self) -> np.ndarray:
        _, q = self._supply.ready().next_epoch()
        masked = receive_values(self.channel, "masked-x", self.spec.shape, self.modulus)
        self._supply.work_ahead()
        return ring.subtract(self._product.times(masked), q, self.modulus)


@operation("sum kernel", PROBE_WORDS)
def _addition() -> Call:
    """Time NumPy's additions in place of the sum kernel's, so that a forecast needs no numba."""
    total, summand = np.ones((2, PROBE_WORDS), np.uint64)
    return lambda: np.add(total, summand, out=total)


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    """The cost of `prepared`, for rows with so many links, if no batch goes unused."""
    plans = _batch_plans(spec)
    first, params = plans[0], plans[0].params
    summands = int(row_lengths.sum()) + spec.users
    batches = Work()
    for plan in plans:
        results = plan.users_out * plan.width
        operations = {
            bfv_costs.upload(params): plan.inputs,
            _addition(): summands * len(params.primes) * (plan.degree + results),
            bfv_costs.reply(params, results): plan.replies,
        }
        traffic = (plan.inputs * params.seeded_size(), plan.replies * params.reply_size(results))
        batches += Work(*traffic, dict(operations))
    epoch = batches * (1 / spec.epochs) + plain.count(spec, row_lengths).epoch
    shares, ciphertexts = first.buffers(len(params.primes), batches_held(spec, first))
    held = shares if spec.cluster_bytes else shares + ciphertexts
    return Counts(Work(to_social=params.public_key_size), epoch, held)


PROTOCOL = Protocol(
    PreparedRating,
    PreparedSocial,
    count,
    encrypts=True,
    shows_links=False,
    bench_products=100,
    worker_modules=(
        "sparsefed.protocols.prepared.tasks",
        "sparsefed.crypto.bfv.shifted_sum",
        "sparsefed.crypto.bfv.rns",
    ),
)
