"""Private set intersection of user ids, by Diffie-Hellman.

The asker has the ids x and the key a, the holder the ids y and the key b. Each shuffles its list.
The shorter list is multiplied most, and both parties work at once. Where the asker's is no longer:

    asker → holder   blinded     a·H(x)
    holder → asker   reblinded   b·a·H(x), in the same order; the asker takes a off again
    holder → asker   tags        b·H(y), cut short

Where it is longer, as a padded list is:

    holder → asker   held        b·H(y); the asker puts a on too
    asker → holder   blinded     a·H(x)
    holder → asker   tags        b·a·H(x), in the same order, cut short

Only the asker learns which are equal. Two-sided matching ends with its telling the holder.
A series keeps the holder's key for a term, and so needs only the first two messages for a new id.

An id here is the SHA-256 of the user's id, so a party that holds only hashes can take part.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefed import progress
from sparsefed.compute.pool import InlinePool, Pool
from sparsefed.crypto.curve import blinding
from sparsefed.crypto.curve.blinding import POINT_BYTES, TAG_BYTES
from sparsefed.errors import PeerError
from sparsefed.spans import ceil_div, chunks, spans
from sparsefed.transport.channel import Channel

POINTS_PER_MESSAGE = 1024  # also one task; the other party waits for the first
POINTS_WORTH_WORKERS = 30_000  # fewer take little longer than the workers take to start
BITMAP_BYTES = 1 << 20
ABSENT = -1


def match(
    channel: Channel, pool: Pool, ids: Sequence[bytes], their_count: int, asks: bool
) -> np.ndarray:
    """Two-sided matching. Return our rows of the common users, in an order that both share.

    They are sorted by id, so the order tells nothing about anyone outside the intersection.
    """
    if asks:
        places = ask(channel, pool, ids, len(ids), their_count)
        rows = _by_id(ids, np.flatnonzero(places != ABSENT))
        _send_matches(channel, places[rows], their_count)
        channel.send("match-digest", digest(ids, rows))
        return rows
    order = hold(channel, pool, ids, their_count)
    rows = _by_id(ids, order[_receive_matches(channel, len(ids))])
    # The asker can compute this only if it knows every id that it claims.
    if channel.recv("match-digest", hashlib.sha256().digest_size) != digest(ids, rows):
        raise PeerError("the two parties' lists of common users differ: a message was garbled")
    return rows


def ask(
    channel: Channel, pool: Pool, ids: Sequence[bytes], padded_count: int, their_count: int
) -> np.ndarray:
    """Return the place of each of our ids among the holder's shuffled ones, or ABSENT.

    Padding is mixed in and treated as an id is, so neither messages nor their pace show it.
    Whatever the holder sends, no place is given twice.
    """
    key, inverse = blinding.new_key()
    order = _shuffled(padded_count)
    listed = [ids[row] if row < len(ids) else None for row in order.tolist()]
    with _working(channel, pool, padded_count + min(padded_count, their_count)) as side:
        if padded_count <= their_count:
            side.send("blinded", side.blind(key, listed))
            ours = list(side.multiply(inverse, side.receive("reblinded", padded_count), TAG_BYTES))
            theirs = list(side.receive("tags", their_count, TAG_BYTES))
        else:
            theirs = list(side.multiply(key, side.receive("held", their_count), TAG_BYTES))
            side.send("blinded", side.blind(key, listed))
            ours = list(side.receive("tags", padded_count, TAG_BYTES))
    row_of = dict(zip(_tags(ours), order.tolist(), strict=True))
    places = np.full(padded_count, ABSENT)
    for place, tag in enumerate(_tags(theirs)):
        if (row := row_of.get(tag)) is not None:
            places[row] = place
    return places[: len(ids)]


def hold(channel: Channel, pool: Pool, ids: Sequence[bytes], their_count: int) -> np.ndarray:
    """Answer the asker, and learn nothing. Return our rows in the order in which it saw them."""
    key, _ = blinding.new_key()
    order = _shuffled(len(ids))
    listed = [ids[row] for row in order.tolist()]
    # The asker reads nothing while it sends, so all is received before the first answer leaves.
    with _working(channel, pool, len(ids) + their_count) as side:
        if their_count <= len(ids):
            tags = list(side.blind(key, listed, TAG_BYTES))
            side.send("reblinded", side.multiply(key, list(side.receive("blinded", their_count))))
        else:
            side.send("held", side.blind(key, listed))
            tags = list(side.multiply(key, side.receive("blinded", their_count), TAG_BYTES))
        side.send("tags", tags)
    return order


def look_up(channel: Channel, pool: Pool, ids: Sequence[bytes], padded_count: int) -> list[bytes]:
    """The full tag b·H(id) of each id. Our key is fresh, or the holder could test guessed ids."""
    key, inverse = blinding.new_key()
    with _working(channel, pool, 2 * padded_count) as side:
        side.send("blinded", side.blind(key, [*ids, *[None] * (padded_count - len(ids))]))
        tags = b"".join(side.multiply(inverse, side.receive("reblinded", padded_count)))
    return list(blinding.split(tags))[: len(ids)]


def answer(channel: Channel, pool: Pool, key: int, their_count: int) -> None:
    """The holder's side of ``look_up``."""
    with _working(channel, pool, their_count) as side:
        side.send("reblinded", side.multiply(key, list(side.receive("blinded", their_count))))


def tags_of(pool: Pool, key: int, ids: Sequence[bytes]) -> list[bytes]:
    """The full tags of the holder's own ids."""
    parts = ((key, part) for part in chunks(ids, POINTS_PER_MESSAGE))
    return list(blinding.split(b"".join(pool.map(blinding.blind_ids, parts))))


def digest(ids: Sequence[bytes], rows: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join(ids[row] for row in rows.tolist())).digest()


def _by_id(ids: Sequence[bytes], rows: np.ndarray) -> np.ndarray:
    return np.array(sorted(rows.tolist(), key=ids.__getitem__), dtype=np.int64)


@dataclass(frozen=True)
class _Side:
    """One party's steps. Each takes and yields a message's worth at a time."""

    channel: Channel
    pool: Pool
    advance: Callable[[float], None]

    def send(self, kind: str, parts: Iterable[bytes]) -> None:
        for part in parts:
            self.channel.send(kind, part)

    def receive(self, kind: str, count: int, size: int = POINT_BYTES) -> Iterator[bytes]:
        for span in spans(count, POINTS_PER_MESSAGE):
            yield bytes(self.channel.recv(kind, len(span) * size))

    def blind(
        self, key: int, ids: Sequence[bytes | None], size: int = POINT_BYTES
    ) -> Iterator[bytes]:
        parts = chunks(ids, POINTS_PER_MESSAGE)
        return self._map(blinding.blind_ids, key, parts, size)

    def multiply(
        self, key: int, parts: Iterable[bytes], size: int = POINT_BYTES
    ) -> Iterator[bytes]:
        return self._map(blinding.multiply, key, parts, size)

    def _map(
        self, task: Callable[..., bytes], key: int, parts: Iterable[Any], size: int
    ) -> Iterator[bytes]:
        for products in self.pool.map(task, ((key, part, size) for part in parts)):
            self.advance(len(products) // size)
            yield products


@contextmanager
def _working(channel: Channel, pool: Pool, points: int) -> Iterator[_Side]:
    with progress.bar("Matching users", points) as advance:
        yield _Side(channel, pool if points >= POINTS_WORTH_WORKERS else InlinePool(), advance)


def _shuffled(count: int) -> np.ndarray:
    """A secret order. Sort keys of 128 bits leave no ties."""
    return np.lexsort(np.frombuffer(os.urandom(16 * count), np.uint64).reshape(2, count))


def _tags(parts: Iterable[bytes]) -> Iterator[bytes]:
    return (tag for part in parts for tag in blinding.split(part, TAG_BYTES))


def _send_matches(channel: Channel, places: np.ndarray, count: int) -> None:
    common = np.zeros(count, bool)
    common[places] = True
    bitmap = np.packbits(common)
    for part in chunks(bitmap, BITMAP_BYTES):
        channel.send("matches", part)


def _receive_matches(channel: Channel, count: int) -> np.ndarray:
    parts = spans(ceil_div(count, 8), BITMAP_BYTES)
    bitmap = b"".join(channel.recv("matches", len(span)) for span in parts)
    return np.unpackbits(np.frombuffer(bitmap, np.uint8), count=count).astype(bool)
