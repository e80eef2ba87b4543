"""Galois and relinearisation keys on the wire.

Each is a list of seeded ciphertexts. Only their residues and seeds travel; the receiver lays out
every length and header that SEAL reads.
"""

import struct
from typing import Any

import numpy as np
import tenseal.sealapi as seal

from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.params import Params
from sparsefed.crypto.bfv.scheme import (
    SecretKey,
    check_uniform,
    read_seeded,
    scheme_for,
    write_rows,
)
from sparsefed.crypto.pir.plan import PirPlan
from sparsefed.crypto.ring import Bytes
from sparsefed.errors import PeerError
from sparsefed.spans import chunks

# SEAL stores a table of keys as its parms_id and its length, then each entry's length and keys.
_TABLE = struct.Struct("<4QQ")
_ENTRY = struct.Struct("<Q")
_FRAME = struct.Struct("<8xQ")  # an object's header, which ends with its size

Seeded = tuple[np.ndarray, Bytes]


def generate_keys(plan: PirPlan) -> tuple[SecretKey, bytes]:
    """The client's secret key, and the message with which the server can evaluate queries."""
    generator = seal.KeyGenerator(scheme_for(plan.params).context)
    keys = _split_table(generator.create_galois_keys(plan.galois_elements))
    if plan.variant.multiplies:
        keys += _split_table(generator.create_relin_keys())
    primes = plan.params.key_primes
    secret = SecretKey(plan.params, seal_io.members(generator.secret_key()))
    return secret, b"".join(write_rows(first, primes) + seed for first, seed in keys)


def read_keys(plan: PirPlan, payload: Bytes) -> list[Seeded]:
    """Check the client's message, and return each key's first polynomial and seed."""
    if len(payload) != plan.keys_bytes:
        raise PeerError("The other party sent PIR keys of the wrong size.")
    degree, primes = plan.params.degree, plan.params.key_primes
    keys = [read_seeded(key, degree, primes) for key in chunks(payload, plan.key_bytes)]
    for first, _ in keys:
        check_uniform(first, primes)
    return keys


def load_keys(plan: PirPlan, payload: Bytes) -> tuple[Any, Any]:
    """SEAL's Galois keys and, for MulPIR, its relinearisation keys."""
    params, keys = plan.params, read_keys(plan, payload)
    entries = chunks(keys, len(params.primes))
    places = sorted(element // 2 for element in plan.galois_elements)  # SEAL's index for each
    galois = _load_table(seal.GaloisKeys(), params, dict(zip(places, entries, strict=False)))
    if not plan.variant.multiplies:
        return galois, None
    return galois, _load_table(seal.RelinKeys(), params, {0: entries[-1]})


def _split_table(table: Any) -> list[Seeded]:
    saved = memoryview(seal_io.members(table))
    keys: list[Seeded] = []
    at = _TABLE.size
    for _ in range(_TABLE.unpack_from(saved)[-1]):
        (length,) = _ENTRY.unpack_from(saved, at)
        at += _ENTRY.size
        for _ in range(length):
            (size,) = _FRAME.unpack_from(saved, at)
            keys.append(seal_io.split_seeded(saved[at + _FRAME.size : at + size]))
            at += size
    return keys


def _load_table(target: Any, params: Params, entries: dict[int, list[Seeded]]) -> Any:
    context = scheme_for(params).context
    parms_id, length = context.key_parms_id(), max(entries) + 1
    parts: seal_io.Parts = [_TABLE.pack(*parms_id, length)]
    for place in range(length):
        keys = entries.get(place, [])
        parts.append(_ENTRY.pack(len(keys)))
        for first, seed in keys:
            parts += seal_io.seeded_parts(first, seed, parms_id, ntt=True)
    return seal_io.load(target, context, seal_io.framed([b"".join(parts)]))
