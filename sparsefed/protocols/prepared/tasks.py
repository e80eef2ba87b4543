"""The steps of a batch that run on a party's workers, in the order in which they happen."""

from collections.abc import Callable

import numpy as np

from sparsefed.compute.store import Shared
from sparsefed.crypto import randomness, ring
from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.scheme import PublicKey, SecretKey, scheme_for
from sparsefed.protocols.prepared.plan import MaskPlan
from sparsefed.protocols.prepared.slicing import Slicing, Summands
from sparsefed.protocols.steps.bfv_steps import encrypt_coefficients
from sparsefed.spans import ceil_div, chunks

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # CSR offsets from 0, columns and weights


def masks(stream: randomness.Stream, plan: MaskPlan, epochs: range, users: range) -> np.ndarray:
    """R or Q for some epochs and users. It is drawn again from the stream, never stored."""
    words = stream.words(epochs, users.start * plan.factors, len(users) * plan.factors)
    return ring.reduce(words, 1 << plan.ring_bits).reshape(-1, len(users), plan.factors)


def _packed_masks(stream: randomness.Stream, plan: MaskPlan, users: range, each: int) -> np.ndarray:
    """All epochs' masks by ciphertext, column and user. Places past the last user get masks too."""
    padded = range(users.start, users.stop + -len(users) % each)
    drawn = masks(stream, plan, range(plan.epochs), padded)
    by_ciphertext = drawn.reshape(plan.epochs, -1, each, plan.factors).transpose(1, 0, 3, 2)
    return by_ciphertext.reshape(-1, plan.width, each)


def encrypt(key: SecretKey, plan: MaskPlan, stream: randomness.Stream, users: range) -> bytes:
    """One message of these users' R, encrypted."""
    packed = _packed_masks(stream, plan, users, plan.users_in)
    spread = np.zeros((len(packed), plan.width, plan.users_out * plan.users_in), np.uint64)
    spread[..., : plan.users_in] = packed
    return encrypt_coefficients(key, spread.reshape(len(packed), -1))


def expand(plan: MaskPlan, slicings: list[Slicing], payload: bytes) -> list[np.ndarray]:
    """A message's ciphertexts, as a block for the table of each of their two polynomials."""
    scheme, fresh = scheme_for(plan.params), chunks(payload, plan.params.seeded_size())
    polynomials = np.stack([seal_io.ciphertext_array(scheme.expand(each)) for each in fresh], 1)
    return [slicing.cut(each) for slicing, each in zip(slicings, polynomials, strict=True)]


def combine(table: Shared, plan: MaskPlan, slicing: Slicing, rows: Rows) -> np.ndarray:
    """Some slices of one polynomial of the ciphertexts of these rows of L·R."""
    offsets, columns, weights = rows
    users = offsets.size - 1
    replies, places = np.divmod(np.repeat(np.arange(users), np.diff(offsets)), plan.users_out)
    sources, origins = np.divmod(columns.astype(np.int64), plan.users_in)
    order = np.lexsort((weights, replies))  # the kernel multiplies once for equal weights
    shifts = places * plan.users_in - origins
    summands = Summands(replies, sources[order], shifts[order], weights[order])
    return slicing.sums(table.array(), table.origin[1], summands, ceil_div(users, plan.users_out))


def reply(
    key: PublicKey,
    plan: MaskPlan,
    stream: randomness.Stream,
    slicings: list[Slicing],
    messages: list[range],
    *combined: Callable[[], list[np.ndarray]],
) -> list[bytes]:
    """The messages for these users. ``combined`` gives each polynomial's sums, in parts."""
    first, second = (
        map(slicing.join, zip(*parts(), strict=True))
        for slicing, parts in zip(slicings, combined, strict=True)
    )
    all_masks = (_packed_masks(stream, plan, users, plan.users_out) for users in messages)
    sums = ([(next(first), next(second), mask.ravel()) for mask in each] for each in all_masks)
    return [key.reply_coefficients(each, plan.positions) for each in sums]


def decrypt(
    key: SecretKey, plan: MaskPlan, users: range, payload: bytes
) -> tuple[range, np.ndarray]:
    """These users' rows of L·R + Q, by epoch."""
    positions = plan.positions
    replies = chunks(payload, key.params.reply_size(positions.size))
    opened = np.stack([key.open_coefficients(each, positions) for each in replies])
    by_epoch = opened.reshape(-1, plan.epochs, plan.factors, plan.users_out).transpose(1, 0, 3, 2)
    return users, by_epoch.reshape(plan.epochs, -1, plan.factors)[:, : len(users)]
