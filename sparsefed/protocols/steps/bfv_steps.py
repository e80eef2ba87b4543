"""Steps that the BFV protocols have in common."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from sparsefed.compute.pool import Pool
from sparsefed.compute.store import Store
from sparsefed.crypto import randomness
from sparsefed.crypto.bfv.params import Params
from sparsefed.crypto.bfv.scheme import PublicKey, SecretKey, generate_keys, scheme_for
from sparsefed.progress import track
from sparsefed.protocols.base import Half
from sparsefed.protocols.spec import ProductSpec
from sparsefed.spans import spans
from sparsefed.transport.channel import Channel

# Fresh ciphertexts in one task and message: a few megabytes, and tens of milliseconds.
CIPHERTEXTS_PER_MESSAGE = 16
STORE_SHARE = 0.8  # of the buffers; the rest is for locations and shares


def send_new_key(channel: Channel, params: Params) -> SecretKey:
    """Make a pair of keys, send the public one, and return the secret one."""
    secret, public = generate_keys(params)
    channel.send("bfv-key", public.payload)
    return secret


def receive_key(channel: Channel, params: Params) -> PublicKey:
    """Receive the other party's public key, and refuse a degenerate one."""
    return PublicKey.received(params, channel.recv("bfv-key", params.public_key_size))


@contextmanager
def received_store(
    half: Half, pool: Pool, kind: str, params: Params, runs: Sequence[int]
) -> Iterator[Store]:
    """Receive runs of so many fresh ciphertexts each, and hold them in NTT form."""
    from sparsefed.crypto.bfv.product_sums import expand_all_to_ntt

    sizes = [len(span) for run in runs for span in spans(run, CIPHERTEXTS_PER_MESSAGE)]
    tasks = ((params, bytes(half.channel.recv(kind, n * params.seeded_size()))) for n in sizes)
    on_disk = not memory_for(half.spec, sum(runs) * params.ciphertext_bytes)
    with pool.store((sum(runs), *params.ciphertext_shape), on_disk=on_disk) as store:
        for expanded in track(pool.map(expand_all_to_ntt, tasks), f"Receiving {kind}", len(sizes)):
            store.append(expanded)
        yield store


def encrypt_slots(key: SecretKey, rows: np.ndarray, repeat: int) -> bytes:
    """One ciphertext for each row of residues, with each value in ``repeat`` slots running."""
    scheme = scheme_for(key.params)
    return key.encrypt(*(scheme.slots(np.repeat(row, repeat)) for row in rows))


def encrypt_coefficients(key: SecretKey, rows: np.ndarray | list[np.ndarray]) -> bytes:
    """One ciphertext for each row of residues."""
    return key.encrypt(*map(scheme_for(key.params).coefficients, rows))


def memory_for(spec: ProductSpec, size: int) -> int:
    """The memory that a store of this size gets: all of it, or none if it has to go to disk."""
    return size if size <= spec.buffer_bytes * STORE_SHARE else 0


def masked_slots(key: PublicKey, residues: np.ndarray) -> tuple[bytes, np.ndarray]:
    """A reply with every slot, and the fresh mask that was added to them."""
    mask = randomness.uniform(key.params.degree, key.params.modulus)
    return key.reply_slots(residues, mask), mask


def masked_coefficients(
    key: PublicKey, residues: np.ndarray, positions: np.ndarray
) -> tuple[bytes, np.ndarray]:
    """A reply with some coefficients, and the fresh mask that was added to them."""
    mask = randomness.uniform(positions.size, key.params.modulus)
    return key.reply_coefficients([(residues[0][:, positions], residues[1], mask)], positions), mask
