"""Ids as blinded points of the curve secp256k1. These run as pool tasks.

A point travels as its x coordinate, which P and -P share, as do k·P and k·-P. The curve's order is
prime, so every x that lies on it names a point of the one group, and never the identity.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence

import numpy as np

from sparsefed.crypto.curve import group
from sparsefed.errors import PeerError

POINT_BYTES = 32
# The start of a point that is only compared. Two lists of 10^8 match falsely with chance 2^-42.
TAG_BYTES = 12
_DOMAIN = b"sparsefed user matching 3\0"


def new_key() -> tuple[int, int]:
    """A secret scalar from the operating system's generator, and its inverse."""
    key = group.random_scalar()
    return key, pow(key, -1, group.ORDER)


def split(joined: bytes, size: int = POINT_BYTES) -> Iterator[bytes]:
    return (joined[at : at + size] for at in range(0, len(joined), size))


def blind_ids(key: int, ids: Sequence[bytes | None], size: int = POINT_BYTES) -> bytes:
    """The first ``size`` bytes of key·H(id), for the digest of each id.

    None is padding: a random id that no user has, which looks and costs like a real one.
    """
    stand_ins = split(os.urandom(POINT_BYTES * len(ids)))
    texts = [id_ or stand_in for id_, stand_in in zip(ids, stand_ins, strict=True)]
    return _times(key, _hash_to_curve(texts), size)


def multiply(key: int, points: bytes, size: int = POINT_BYTES) -> bytes:
    """The first ``size`` bytes of key·P for each of a peer's points, all of which are checked."""
    found, on_curve = _points_at(list(split(points)))
    if not on_curve.all():
        raise PeerError("the matching of users got a garbled point")
    return _times(key, found, size)


def _points_at(xs: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
    return group.read(b"".join(b"\2" + x for x in xs))


def _hash_to_curve(texts: list[bytes], attempt: int = 0) -> np.ndarray:
    """For each text, the first hash that is an x of the curve. Nobody knows its logarithm."""
    salt = _DOMAIN + attempt.to_bytes(4)
    points, found = _points_at([hashlib.sha256(salt + text).digest() for text in texts])
    if len(missed := np.flatnonzero(~found)):  # half of them
        points[missed] = _hash_to_curve([texts[at] for at in missed.tolist()], attempt + 1)
    return points


def _times(key: int, points: np.ndarray, size: int) -> bytes:
    return group.written_products([key] * len(points), points)[:, 1 : 1 + size].tobytes()
