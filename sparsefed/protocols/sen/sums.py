"""What Π_sen computes between its messages, as tasks for either party's workers."""

import itertools
from functools import lru_cache

import numpy as np
from scipy import sparse

from sparsefed.compute.store import Shared
from sparsefed.crypto.paillier.scheme import Encryptor, PublicKey, Rerandomiser, SecretKey
from sparsefed.protocols.sen.layouts import Layout
from sparsefed.spans import chunks

# Parsing a record costs a third as much as using it, so each worker keeps this much of them parsed.
PARSED_BYTES = 16 << 20


def encrypt(encryptor: Encryptor, layout: Layout, x: np.ndarray) -> bytes:
    """The records for these rows of X."""
    records = map(layout.pack, chunks(x, layout.window))
    return encryptor.key.public.dump(encryptor.encrypt(itertools.chain.from_iterable(records)))


def places(layout: Layout, stored: np.ndarray, rows: sparse.csr_array) -> dict[int, int]:
    """Where each record that these rows need lies among the ``stored`` ones."""
    records = np.unique(rows.indices // layout.window)
    return dict(zip(records.tolist(), np.searchsorted(stored, records).tolist(), strict=True))


def combine(
    key: PublicKey,
    layout: Layout,
    records: Shared,
    rows: sparse.csr_array,
    places: dict[int, int],
) -> np.ndarray:
    """The encrypted sums for some rows of the matrix. They are not yet safe to send."""
    if "load" not in records.cache:
        remembering = lru_cache(PARSED_BYTES // layout.record_bytes)
        records.cache["load"] = remembering(lambda place: key.load(records.row(place).data))
    sums, load = [], records.cache["load"]
    for start, stop in itertools.pairwise(rows.indptr.tolist()):
        weights = layout.weights(rows.indices[start:stop].tolist(), rows.data[start:stop].tolist())
        summands = [(load(places[record]), weight) for record, weight in weights.items()]
        for part in range(layout.width):
            sums.append(key.combine([(record[part], weight) for record, weight in summands]))
    return np.frombuffer(key.dump(sums), np.uint8)


def reply(
    rerandomiser: Rerandomiser, layout: Layout, sums: Shared, users: range, modulus: int
) -> tuple[bytes, np.ndarray]:
    """These users' replies, and the social party's share, which undoes their masks."""
    key, replies, share = rerandomiser.key, [], []
    for user in users:
        masks, totals = layout.masks()
        for ciphertext, mask in zip(key.load(sums.row(user).data), masks, strict=True):
            replies.append(rerandomiser.reply(ciphertext, mask))
        share.append([-total % modulus for total in totals])
    return key.dump(replies), np.array(share, np.uint64)


def decrypt(key: SecretKey, layout: Layout, replies: bytes, modulus: int) -> np.ndarray:
    """The rating party's share for the users whose replies these are."""
    plaintexts = key.decrypt(key.public.load_checked(replies), layout.reply_bits)
    users = chunks(plaintexts, layout.width)
    return np.array([[value % modulus for value in layout.read(one)] for one in users], np.uint64)
