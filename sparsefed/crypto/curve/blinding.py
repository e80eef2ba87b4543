"""Ids as blinded points of the curve secp256k1. These run as pool tasks.

A point travels as its x coordinate, which P and -P share, as do k·P and k·-P. The curve's order is
prime, so every x that lies on it names a point of the one group, and never the identity.

The party that holds a key b makes the tags b·H(id) of its own ids with ``blind_ids``. The other
party gets the tag of an id without showing it, in three steps: ``blind_each``, the holder's
``multiply``, and ``unblind``.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsefed.crypto.curve import group
from sparsefed.errors import PeerError

POINT_BYTES = 32
# The start of a point that is only compared. Two lists of 10^8 match falsely with chance 2^-42.
TAG_BYTES = 12
_DOMAIN = b"sparsefed user matching 3\0"


class Blinded(NamedTuple):
    """Blinded ids to send, and the secret scalars that take the blinding off the answers."""

    points: bytes
    inverses: bytes


def split(joined: bytes, size: int = POINT_BYTES) -> Iterator[bytes]:
    """Cut joined points, tags or scalars apart."""
    return (joined[at : at + size] for at in range(0, len(joined), size))


def blind_ids(key: int, ids: Sequence[bytes], size: int = POINT_BYTES) -> bytes:
    """The first ``size`` bytes of the tag key·H(id), for the digest of each id."""
    return _times([key] * len(ids), _hash_to_curve(list(ids)), size)


def blind_each(ids: Sequence[bytes | None]) -> Blinded:
    """Blind the digest of each id as a·H(id), with a fresh scalar a for each.

    Under one a for all, the holder could swap its answers, and so make an id that it does not know
    pass for one that it does. Here a moved answer unblinds to a random point.

    None is padding: a random id that no user has, which looks and costs like a real one.
    """
    stand_ins = split(os.urandom(POINT_BYTES * len(ids)))
    texts = [id_ or stand_in for id_, stand_in in zip(ids, stand_ins, strict=True)]
    scalars = group.random_scalars(len(ids))
    points = _times(scalars, _hash_to_curve(texts), POINT_BYTES)
    return Blinded(points, b"".join(map(group.scalar_bytes, group.inverses(scalars))))


def multiply(key: int, points: bytes, size: int = POINT_BYTES) -> bytes:
    """The first ``size`` bytes of key·P for each of a peer's points, all of which are checked."""
    checked = _peers_points(points)
    return _times([key] * len(checked), checked, size)


def unblind(inverses: bytes, answers: bytes, size: int = POINT_BYTES) -> bytes:
    """The first ``size`` bytes of each id's tag, from the holder's answers to ``blind_each``."""
    scalars = [int.from_bytes(inverse) for inverse in split(inverses, group.SCALAR_BYTES)]
    return _times(scalars, _peers_points(answers), size)


def _peers_points(joined: bytes) -> np.ndarray:
    points, on_curve = _points_at(list(split(joined)))
    if not on_curve.all():
        raise PeerError("the matching of users got a garbled point")
    return points


def _points_at(xs: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
    return group.read(b"".join(b"\2" + x for x in xs))


def _hash_to_curve(texts: list[bytes], attempt: int = 0) -> np.ndarray:
    """For each text, the first hash that is an x of the curve. Nobody knows its logarithm."""
    salt = _DOMAIN + attempt.to_bytes(4)
    points, found = _points_at([hashlib.sha256(salt + text).digest() for text in texts])
    if len(missed := np.flatnonzero(~found)):  # half of them
        points[missed] = _hash_to_curve([texts[at] for at in missed.tolist()], attempt + 1)
    return points


def _times(scalars: Sequence[int], points: np.ndarray, size: int) -> bytes:
    return group.written_products(scalars, points)[:, 1 : 1 + size].tobytes()
