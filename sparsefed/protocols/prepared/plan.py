"""How `prepared` packs users and epochs into ciphertexts, from the public spec alone.

A user has ``width`` masks in a batch of epochs, and each of these columns gets users_in·users_out
neighbouring coefficients. In an input ciphertext, ``users_in`` users fill the first of them, and
the rest are zero. In a reply, ``users_out`` users stand ``users_in`` apart. A link shifts a user
from its place in the one to a place in the other, and what is dragged along lands between the
results. So no shift is longer than one column's stretch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sparsefed.crypto import ring
from sparsefed.crypto.bfv import params as bfv_params
from sparsefed.crypto.bfv.params import Params
from sparsefed.errors import LimitError
from sparsefed.protocols.prepared.slicing import MAX_TOTAL_WEIGHT, Slicing
from sparsefed.protocols.spec import ProductSpec
from sparsefed.spans import ceil_div

# The ciphertexts of one message: about 2 MB and 50 ms, against 0.2 ms to hand a task over.
MESSAGE_COEFFICIENTS = 1 << 17

# What the planner weighs, in nanoseconds. Only the ratios matter, and they must be constants,
# because both parties have to reach the same plan.
INPUT_COST = 180  # for each residue of a polynomial: encrypt and expand
REPLY_COST = 190  # likewise: re-randomise, flood and decrypt
LINK_COST = 0.2  # likewise: one summand of the sum kernel
ASSUMED_LINKS = 35  # for each user; the true number is secret
BYTE_COST = 80  # a line of 100 Mbit/s


@dataclass(frozen=True)
class MaskPlan:
    """One way to pack a batch of masks into ciphertexts."""

    users: int
    factors: int
    epochs: int  # in one batch
    users_in: int
    users_out: int
    degree: int
    ring_bits: int
    max_row_sum: int

    @property
    def gain(self) -> int:
        """How much a reply can multiply fresh noise. Each of its rows adds to all coefficients."""
        return self.users_out * self.max_row_sum

    @property
    def params(self) -> Params:
        return bfv_params.coefficient_params(self.degree, self.ring_bits, self.gain)

    @property
    def width(self) -> int:
        return self.epochs * self.factors

    @property
    def inputs(self) -> int:
        return ceil_div(self.users, self.users_in)

    @property
    def replies(self) -> int:
        return ceil_div(self.users, self.users_out)

    @property
    def per_message(self) -> int:
        return MESSAGE_COEFFICIENTS // self.degree

    @property
    def positions(self) -> np.ndarray:
        """Where a reply holds its results, by column and then by user."""
        return np.arange(self.width * self.users_out) * self.users_in

    def shortened(self, epochs: int) -> "MaskPlan":
        """The plan for a last, shorter batch. More users fit an input, and the key still serves."""
        users_in = self.degree // (epochs * self.factors * self.users_out)
        return replace(self, epochs=epochs, users_in=min(users_in, self.users))

    def slicings(self, primes: tuple[int, ...], parts: int = 1) -> list[Slicing]:
        """How to store a ciphertext's two polynomials. The first is summed only at the results."""
        shifts = range(1 - self.users_in, (self.users_out - 1) * self.users_in + 1)
        wanted = ((self.width * self.users_out, self.users_in), (self.degree, 1))
        block = min(self.per_message, self.inputs)
        return [Slicing(primes, *each, shifts, block, parts) for each in wanted]

    def buffers(self, primes: int, batches_held: int) -> tuple[int, int]:
        """The rating party's prepared shares and the social party's ciphertexts, in bytes."""
        block = primes * sum(math.prod(each.block_shape) for each in self.slicings((1,)))
        shares = batches_held * 8 * self.users * self.width
        return shares, 8 * block * ceil_div(self.inputs, self.per_message)


def batches_held(spec: ProductSpec, plan: MaskPlan) -> int:
    """The batches in memory at once. The next is prepared ahead only if it is sure to be used."""
    return 2 if plan.epochs < spec.epochs and not spec.may_stop_early else 1


@lru_cache(maxsize=16)
def choose(spec: ProductSpec) -> MaskPlan:
    """The cheapest plan that is secure and fits both parties' buffers."""
    secure = [(plan, sizes) for plan in _candidates(spec) if (sizes := _prime_sizes(plan))]
    if not secure:
        raise LimitError(
            "`prepared` cannot hold these limits. Lower limits.max_degree or limits.weight_bits."
        )
    room = max(spec.buffer_bytes, spec.cluster_bytes)
    for plan, sizes in sorted(secure, key=lambda option: _cost(spec, *option)):
        shares, ciphertexts = plan.buffers(len(sizes), batches_held(spec, plan))
        if shares <= spec.buffer_bytes and ciphertexts <= room:
            return plan
    raise LimitError(
        f"Not even one epoch for {spec.users:,} users fits in memory. Raise compute.memory_limit."
    )


def _candidates(spec: ProductSpec) -> Iterator[MaskPlan]:
    for degree in bfv_params.COEFFICIENT_PRIMES:
        for epochs in _batch_lengths(spec, degree // spec.factors):
            blocks = degree // (epochs * spec.factors)
            # Any other number of users_out fits no more users_in than the next of these.
            small = range(1, math.isqrt(blocks) + 1)
            for users_out in sorted({min(n, spec.users) for k in small for n in (k, blocks // k)}):
                users_in = min(blocks // users_out, spec.users)
                packing = (epochs, users_in, users_out, degree)
                yield MaskPlan(*spec.shape, *packing, spec.ring_bits, spec.max_row_sum)


def _batch_lengths(spec: ProductSpec, longest: int) -> list[int]:
    """The numbers of epochs in a batch that are worth trying, if ``longest`` fill a ciphertext."""
    fitting = range(1, min(longest, spec.epochs) + 1)
    # Batches of nearly equal length: any other split has a shorter one that costs as much.
    lengths = {ceil_div(spec.epochs, ceil_div(spec.epochs, length)) for length in fitting}
    if spec.may_stop_early:  # the last batch may not be needed, so fill the earlier ones
        lengths |= {min(longest // blocks, spec.epochs) for blocks in range(1, longest + 1)}
    return sorted(lengths)


def _prime_sizes(plan: MaskPlan) -> tuple[int, ...] | None:
    if plan.gain > MAX_TOTAL_WEIGHT:
        return None
    return bfv_params.prime_sizes(plan.degree, plan.ring_bits, plan.gain)


def _cost(spec: ProductSpec, plan: MaskPlan, sizes: tuple[int, ...]) -> float:
    """The expected cost of a whole run, in nanoseconds.

    A training that may stop early is taken to stop after any of its products with equal chance.
    Long batches pack better, and short ones waste fewer masks.
    """
    full_batches, rest = divmod(spec.epochs, plan.epochs)
    last_cost = _batch_cost(plan.shortened(rest), sizes) if rest else 0
    if not spec.may_stop_early:
        return full_batches * _batch_cost(plan, sizes) + last_cost
    # A batch that starts after k products is needed with chance 1 - k / spec.epochs.
    mean_start = plan.epochs * (full_batches - 1) / 2
    needed_batches = full_batches * (1 - mean_start / spec.epochs)
    return needed_batches * _batch_cost(plan, sizes) + rest / spec.epochs * last_cost


def _batch_cost(plan: MaskPlan, sizes: tuple[int, ...]) -> float:
    links = ASSUMED_LINKS * plan.users * (1 + 1 / plan.users_in)
    work = plan.inputs * INPUT_COST + plan.replies * REPLY_COST + links * LINK_COST
    input_bits = sum(sizes) - bfv_params.DROPPED_BITS
    reply_bits = plan.ring_bits + ring.bits(plan.degree)  # near enough, and needs no primes
    polynomial_bits = plan.degree * (plan.inputs * input_bits + plan.replies * reply_bits)
    result_bits = plan.users * plan.width * plan.ring_bits
    return plan.degree * len(sizes) * work + (polynomial_bits + result_bits) / 8 * BYTE_COST
