"""Exponential ElGamal on vectors of small counts. These run as pool tasks.

With one key H_k = x_k·G for each place, the vector m becomes (r·G, m_k·G + r·H_k for each k).
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.crypto.curve import group
from sparsefed.crypto.curve.group import WIDE_POINT_BYTES
from sparsefed.errors import DataError

if TYPE_CHECKING:
    from scipy import sparse

# Added to every count of a sum. With it no noise is zero, for which there is no point to add.
OFFSET = 1 << 64


def public_keys(secret_keys: Sequence[int]) -> bytes:
    """The joined points x·G, for each secret key x."""
    return group.written(group.base_times(secret_keys)).tobytes()


def encrypt(secret_keys: Sequence[int], vector: Sequence[int], randomness: int) -> bytes:
    """The keys' owner knows every logarithm, so each point is one multiple of G."""
    logs = [m + randomness * key for m, key in zip(vector, secret_keys, strict=True)]
    return group.written(group.base_times([randomness, *logs])).tobytes()


def noisy_sums(
    key: bytes | None,
    masks: Sequence[int],
    points: np.ndarray,
    chosen: "sparse.csr_matrix",
    noise: np.ndarray | None,
) -> np.ndarray:
    """One place of several sums: mask·key + the ``chosen`` points + (noise + OFFSET)·G.

    The first place, r·G, has no key and no noise. A sum is made in one call, with its mask, so
    that no choice of points can make it the point at infinity.
    """
    base = group.base_times([1]) if key is None else group.read(key)[0]
    extra, summands = group.product_summands(masks, base)
    if noise is not None:
        values, which = np.unique(noise, return_inverse=True)
        summands = np.column_stack([summands, len(extra) + which])
        extra = np.concatenate([extra, group.base_times([v + OFFSET for v in values.tolist()])])
    rows = np.concatenate([np.arange(len(summands)).repeat(summands.shape[1]), chosen.tocoo().row])
    listed = np.concatenate([summands.ravel(), len(extra) + chosen.indices])
    order = np.argsort(rows, kind="stable")
    every = np.concatenate([extra, group.read_again(points)])
    totals, sound = group.sums(
        every, listed[order], rows[order].searchsorted(range(len(masks) + 1))
    )
    assert sound.all()  # but for a chance of 2⁻²⁵⁶, whatever the points are
    if not group.read(group.written(totals, WIDE_POINT_BYTES).tobytes(), WIDE_POINT_BYTES)[1].all():
        raise DataError("A stored ballot is damaged. A new term replaces it (privacy.term_days).")
    return group.written(totals)


def decrypt_sums(secret_keys: Sequence[int], sums: bytes, lowest: int, highest: int) -> np.ndarray:
    """The counts of each sum, or zeros where one is not from ``lowest`` to ``highest``.

    The sender can make a sum that decrypts only if some user voted for a certain group. So every
    place takes the same steps whatever it holds, and the caller is not told which sums failed.
    """
    groups = len(secret_keys)
    shift, prefixes, values = _table(lowest, highest)
    points, on_curve = group.read(sums)
    points[~on_curve] = shift
    points = points.reshape(-1, groups + 1, points.shape[1])
    masks = group.times([-key for key in secret_keys] * len(points), points[:, 0].repeat(groups, 0))
    places = points[:, 1:].reshape(masks.shape)
    found = _prefixes(group.add(places, masks, shift.repeat(len(masks), 0))[0])
    at = np.searchsorted(prefixes, found) % len(prefixes)
    sound = (prefixes[at] == found).reshape(-1, groups).all(axis=1)
    sound &= on_curve.reshape(-1, groups + 1).all(axis=1)
    return values[at].reshape(-1, groups) * sound[:, None]


@lru_cache(maxsize=2)
def _table(lowest: int, highest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A secret point Z, and the sorted prefixes of Z + (count + OFFSET)·G with their counts.

    With Z added, no sender can steer a sum to the point at infinity, which takes other steps.
    """
    secret = group.random_scalar()
    points = group.base_times([secret + OFFSET + lowest])
    while (missing := highest - lowest + 1 - len(points)) > 0:
        some = points[:missing]
        step = group.base_times([len(points)]).repeat(len(some), 0)
        points = np.concatenate([points, group.add(some, step)[0]])
    prefixes = _prefixes(points)
    order = np.argsort(prefixes)
    return group.base_times([secret]), prefixes[order], lowest + order


def _prefixes(points: np.ndarray) -> np.ndarray:
    """The first 64 bits of each point's x coordinate."""
    return np.ascontiguousarray(group.written(points)[:, 1:9]).view(np.uint64).ravel()
