"""What Π_sen computes between its messages, as tasks for either party's workers."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sparsefed.compute.store import Shared
from sparsefed.crypto.paillier.arithmetic import WeightedRows
from sparsefed.crypto.paillier.packing import residues
from sparsefed.crypto.paillier.scheme import Encryptor, PublicKey, Rerandomiser, SecretKey
from sparsefed.protocols.sen.layouts import Layout

# Loading a record costs about as much as using it, so a worker loads a store of up to this size
# once. From a larger one, each task loads the records that it needs.
LOADED_BYTES = 16 << 20


def encrypt(encryptor: Encryptor, layout: Layout, x: np.ndarray) -> bytes:
    """The records for these rows of X."""
    return encryptor.encrypt_all(layout.pack(x))


def combine(key: PublicKey, layout: Layout, records: Shared, links: WeightedRows) -> np.ndarray:
    """The encrypted sums for some rows of L. They are not yet safe to send.

    The columns of ``links`` count only the users whose records are stored.
    """
    rows = layout.weights(links)
    if not records.on_disk and records.shape[0] * layout.record_bytes <= LOADED_BYTES:
        if "loaded" not in records.cache:
            records.cache["loaded"] = key.load(records.array().tobytes())
        loaded = records.cache["loaded"]
    else:
        needed, places = np.unique(rows.columns, return_inverse=True)
        loaded, rows = key.load(_read(records, needed.tolist())), replace(rows, columns=places)
    return np.frombuffer(key.weighted_sums(loaded, rows.for_records(layout.width)), np.uint8)


def reply(
    rerandomiser: Rerandomiser, layout: Layout, sums: Shared, users: range, modulus: int
) -> tuple[bytes, np.ndarray]:
    """These users' replies, and the social party's share, which undoes their masks."""
    masks, added = layout.masks(len(users))
    share = residues([-value for value in added], modulus)
    return rerandomiser.replies(_read(sums, users), masks), share.reshape(len(users), -1)


def decrypt(key: SecretKey, layout: Layout, replies: bytes, modulus: int) -> np.ndarray:
    """The rating party's share for the users whose replies these are."""
    values = layout.read(key.decrypt(replies, layout.reply_bits))
    return residues(values, modulus).reshape(-1, layout.spec.factors)


def _read(store: Shared, rows: Iterable[int]) -> bytes:
    return b"".join([store.row(row).data for row in rows])
