"""Finds the users whom both parties know, and shows neither party the other's remaining ids.

This is private set intersection by Diffie-Hellman. The asker has the ids x, and the holder has the
ids y and the key b. Each lists its ids in a secret random order.

    asker → holder   blinded     a·H(x), with a fresh a for each id
    holder → asker   reblinded   b·a·H(x), in the same order; the asker takes each a off again
    holder → asker   tags        b·H(y), cut short

Only the asker learns which are equal. A holder that moves its answers about only loses matches,
since an answer fits the a of one id alone. Two-sided matching ends with the asker telling the
holder. A series keeps the holder's key, and so needs only the first two messages for a new id.

An id here is the SHA-256 of the user's id, so a party that holds only hashes can take part.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sparsefed import progress
from sparsefed.compute.pool import InlinePool, Pool
from sparsefed.crypto.curve import blinding, group
from sparsefed.crypto.curve.blinding import POINT_BYTES, TAG_BYTES
from sparsefed.errors import PeerError
from sparsefed.spans import ceil_div, chunks, spans
from sparsefed.transport.channel import Channel

T = TypeVar("T")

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
    with _working(channel, pool, 2 * padded_count) as side:
        ours = _look_up(side, ids, padded_count, TAG_BYTES)
        theirs = list(side.receive("tags", their_count, TAG_BYTES))
    row_of = {tag: row for row, tag in enumerate(ours)}
    places = np.full(padded_count, ABSENT)
    for place, tag in enumerate(blinding.split(b"".join(theirs), TAG_BYTES)):
        if (row := row_of.get(tag)) is not None:
            places[row] = place
    return places[: len(ids)]


def hold(channel: Channel, pool: Pool, ids: Sequence[bytes], their_count: int) -> np.ndarray:
    """Answer the asker, and learn nothing. Return our rows in the order in which it saw them."""
    key = group.random_scalar()
    order = _shuffled(len(ids))
    listed = chunks([ids[row] for row in order.tolist()], POINTS_PER_MESSAGE)
    with _working(channel, pool, len(ids) + their_count) as side:
        # Our tags are made first, while the asker blinds.
        tags = list(side.map(blinding.blind_ids, ((key, part, TAG_BYTES) for part in listed)))
        _answer(side, key, their_count)
        side.send("tags", tags)
    return order


def look_up(channel: Channel, pool: Pool, ids: Sequence[bytes], padded_count: int) -> list[bytes]:
    """The full tag b·H(id) of each id, in the order of ``ids``. The holder sees no id."""
    with _working(channel, pool, 2 * padded_count) as side:
        return _look_up(side, ids, padded_count, POINT_BYTES)[: len(ids)]


def answer(channel: Channel, pool: Pool, key: int, their_count: int) -> None:
    """The holder's side of ``look_up``."""
    with _working(channel, pool, their_count) as side:
        _answer(side, key, their_count)


def digest(ids: Sequence[bytes], rows: np.ndarray) -> bytes:
    """One hash of the ids at these rows, by which the parties compare their results."""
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

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Run one task for each message, and show the progress."""
        for result in self.pool.map(task, arguments):
            self.advance(1)
            yield result


def _look_up(side: _Side, ids: Sequence[bytes], padded_count: int, size: int) -> list[bytes]:
    """The first ``size`` bytes of each id's tag, and then of the padding's.

    They go shuffled, with the padding mixed in, so that no order on the line comes from a file.
    """
    order = _shuffled(padded_count)
    listed = [ids[row] if row < len(ids) else None for row in order.tolist()]
    parts = ((part,) for part in chunks(listed, POINTS_PER_MESSAGE))
    inverses = []
    for blinded in side.map(blinding.blind_each, parts):
        side.channel.send("blinded", blinded.points)
        inverses.append(blinded.inverses)
    answers = zip(inverses, side.receive("reblinded", padded_count), strict=True)
    tags = b"".join(side.map(blinding.unblind, ((*answer, size) for answer in answers)))
    in_sent_order = list(blinding.split(tags, size))
    return [in_sent_order[place] for place in np.argsort(order).tolist()]


def _answer(side: _Side, key: int, their_count: int) -> None:
    # The asker reads nothing while it sends, so all is received before the first answer leaves.
    blinded = list(side.receive("blinded", their_count))
    side.send("reblinded", side.map(blinding.multiply, ((key, part) for part in blinded)))


@contextmanager
def _working(channel: Channel, pool: Pool, points: int) -> Iterator[_Side]:
    with progress.bar("Matching users", ceil_div(points, POINTS_PER_MESSAGE)) as advance:
        yield _Side(channel, pool if points >= POINTS_WORTH_WORKERS else InlinePool(), advance)


def _shuffled(count: int) -> np.ndarray:
    """A secret order. Sort keys of 128 bits leave no ties."""
    return np.lexsort(np.frombuffer(os.urandom(16 * count), np.uint64).reshape(2, count))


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
