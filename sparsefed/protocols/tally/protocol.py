"""The messages of one request, once the parties agree on its rows.

    rating → social   labels     for each row: it asks, votes for the first time, or votes again
    rating → social   keys       when a term opens, one fresh ElGamal key for each group
    rating → social   ballots    for each voter, a one-hot vector under those keys
    rating → social   proofs     that each ballot is one-hot, bound to this turn
    social → rating   replies    for each asker and first voter, its friends' ballots added up,
                                 with noise, and encrypted afresh

The number and the sizes of the messages follow from the labels and the number of groups alone.
party/series/messages.py shows what comes before and between them.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefed import progress
from sparsefed.compute.pool import Pool
from sparsefed.crypto.curve import elgamal, group, one_hot
from sparsefed.crypto.curve.group import POINT_BYTES, WIDE_POINT_BYTES
from sparsefed.protocols.base import receive_values, send_values
from sparsefed.protocols.tally import noise
from sparsefed.spans import chunks, spans
from sparsefed.transport.channel import Channel

if TYPE_CHECKING:  # workers import this module, and SciPy would double their start-up
    from scipy import sparse

LABELS = 3
COUNTS_PER_BLOCK = 18_000  # rows × groups in one message, and in one task of under a second
ROWS_PER_SUM = 16_384  # in one task of adding up, which covers one group
BYTES_PER_POINT = 400  # the social party's memory for one place of one row, with room to spare


def send_labels(channel: Channel, labels: np.ndarray) -> None:
    send_values(channel, "labels", labels.astype(np.uint64), LABELS)


def receive_labels(channel: Channel, rows: int) -> np.ndarray:
    return receive_values(channel, "labels", (rows,), LABELS).astype(np.int8)


def receive_keys(channel: Channel, groups: int) -> bytes:
    keys = bytes(channel.recv("keys", groups * POINT_BYTES))
    one_hot.check_keys(keys)
    return keys


def send_ballots(
    channel: Channel, pool: Pool, session: bytes, secret_keys: Sequence[int], votes: np.ndarray
) -> None:
    keys = elgamal.public_keys(secret_keys)
    blocks = [votes[block].tolist() for block in _blocks(len(votes), len(secret_keys))]
    cast = []
    for ballots, randomness in _map(
        pool, "Casting ballots", one_hot.cast, [(secret_keys, block) for block in blocks]
    ):
        channel.send("ballots", ballots)
        cast.append((ballots, randomness))
    context = _context(session, keys, [ballots for ballots, _ in cast])
    tasks = [
        (context, secret_keys, ballots, block, randomness)
        for block, (ballots, randomness) in zip(blocks, cast, strict=True)
    ]
    for proof in _map(pool, "Proving ballots", one_hot.prove, tasks):
        channel.send("proofs", proof)


def receive_ballots(
    channel: Channel, pool: Pool, session: bytes, keys: bytes, voters: int
) -> np.ndarray:
    """Check every proof, and return the ballots' points as voters × places × bytes."""
    groups = len(keys) // POINT_BYTES
    sizes = [block.stop - block.start for block in _blocks(voters, groups)]
    blocks = [bytes(channel.recv("ballots", size * one_hot.ballot_size(groups))) for size in sizes]
    context = _context(session, keys, blocks)
    tasks = (
        (context, keys, ballots, bytes(channel.recv("proofs", one_hot.proof_size(size))))
        for ballots, size in zip(blocks, sizes, strict=True)
    )
    checked = progress.track(pool.map(one_hot.verify, tasks), "Checking ballots", len(blocks))
    none = np.empty((0, groups + 1, WIDE_POINT_BYTES), np.uint8)
    return np.concatenate([none, *checked])


def add_up(
    pool: Pool, keys: bytes, ballots: np.ndarray, friends: "sparse.csr_matrix", scales: np.ndarray
) -> list[bytes]:
    """The replies: for each row of ``friends``, those ballots' sum, with noise of its scale."""
    places = ballots.shape[1]
    by_place = [None, *chunks(keys, POINT_BYTES)]
    parts = _slices(len(scales), ROWS_PER_SUM)

    def tasks() -> Iterator[tuple[Any, ...]]:
        for span in parts:
            masks = [group.random_scalar() for _ in scales[span]]
            voters = np.unique(friends[span].indices)
            chosen = friends[span][:, voters]
            for place, key in enumerate(by_place):
                yield key, masks, ballots[voters, place], chosen, scales[span]

    replies = np.empty((len(scales), places, POINT_BYTES), np.uint8)
    sums = (pool if len(scales) * places > COUNTS_PER_BLOCK else pool.sized_for(1)).map(
        _add_up_place, tasks()
    )
    for at, column in enumerate(progress.track(sums, "Adding up", len(parts) * places)):
        replies[parts[at // places], at % places] = column
    return list(map(bytes, replies))


def send_replies(channel: Channel, replies: bytes, groups: int) -> None:
    size = one_hot.ballot_size(groups)
    for block in _blocks(len(replies) // size, groups):
        channel.send("replies", replies[block.start * size : block.stop * size])


def receive_replies(channel: Channel, count: int, groups: int) -> list[bytes]:
    sizes = ((b.stop - b.start) * one_hot.ballot_size(groups) for b in _blocks(count, groups))
    return [bytes(channel.recv("replies", size)) for size in sizes]


def read_replies(
    pool: Pool, secret_keys: Sequence[int], replies: list[bytes], most_friends: int, scale: float
) -> np.ndarray:
    """The noisy counts. A reply that makes no sense reads as zeros, after just the same work."""
    tail = math.ceil(noise.TAIL_SCALES * scale)
    tasks = [(secret_keys, block, -tail, most_friends + tail) for block in replies]
    none = np.empty((0, len(secret_keys)), np.int64)
    return np.concatenate([none, *_map(pool, "Reading tallies", elgamal.decrypt_sums, tasks)])


def _add_up_place(
    key: bytes | None,
    masks: list[int],
    points: np.ndarray,
    chosen: "sparse.csr_matrix",
    scales: np.ndarray,
) -> np.ndarray:
    drawn = None if key is None else noise.sample(scales, 1).ravel()
    return elgamal.noisy_sums(key, masks, points, chosen, drawn)


def _context(session: bytes, keys: bytes, ballots: list[bytes]) -> bytes:
    context = hashlib.sha256(b"sparsefed ballots 2\0")
    for part in (session, keys, *ballots):
        context.update(len(part).to_bytes(8) + part)
    return context.digest()


def _blocks(rows: int, groups: int) -> list[slice]:
    return _slices(rows, COUNTS_PER_BLOCK // groups)


def _slices(count: int, size: int) -> list[slice]:
    return [slice(span.start, span.stop) for span in spans(count, size)]


def _map(pool: Pool, label: str, function: Any, tasks: list[tuple[Any, ...]]) -> Iterator[Any]:
    return progress.track(pool.map(function, tasks), label, len(tasks))
