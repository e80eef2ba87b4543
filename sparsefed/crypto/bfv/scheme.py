"""BFV through SEAL: the key owner's side, the evaluator's side, and what passes between them.

Three things travel: a public key, fresh ciphertexts (one polynomial and a seed), and
replies. A reply is a computed ciphertext that was made safe for the key's owner to see.
Keys are small picklable values; the SEAL objects behind them are rebuilt in each process.
Modules with compiled kernels are imported late: values in coefficients need none.

Where many ciphertexts are made, SEAL's calls run in a row and ours after them. Taking turns is a
fifth slower.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import tenseal.sealapi as seal

from sparsefed.crypto import ring
from sparsefed.crypto.bfv import reply_decryption, seal_io
from sparsefed.crypto.bfv.params import (
    CARRIER_BITS,
    DROPPED_BITS,
    FIRST_POLYNOMIAL_SPARE_BITS,
    SECURE_BITS,
    Params,
    rows_size,
)
from sparsefed.crypto.ring import Bytes
from sparsefed.errors import LimitError, PeerError

# Uniform residues put an eighth of a row, 512 or more, into each eighth of their range. That one
# gets under half its share has odds below 2^-90.
UNIFORM_BINS = 8


class Scheme:
    """The operations that need no key: encoding plaintexts, and loading ciphertexts into SEAL."""

    def __init__(self, params: Params) -> None:
        if math.prod(params.key_primes) >> SECURE_BITS[params.degree]:
            raise LimitError("These BFV parameters are below 128-bit security.")
        settings = seal.EncryptionParameters(seal.SCHEME_TYPE.BFV)
        settings.set_poly_modulus_degree(params.degree)
        settings.set_coeff_modulus([seal.Modulus(p) for p in params.key_primes])
        settings.set_plain_modulus(params.seal_modulus)
        self.params = params
        self.context = seal.SEALContext(settings, False, seal.SEC_LEVEL_TYPE.TC128)
        if not self.context.parameters_set():
            raise LimitError(f"SEAL refuses: {self.context.parameters_error_message()}.")
        self.parms_id = self.context.first_parms_id()
        self.evaluator = seal.Evaluator(self.context)
        self._spare_bits = 0 if params.has_slots else CARRIER_BITS - ring.bits(params.modulus)

    def polynomial(self, coefficients: np.ndarray) -> Any:
        """The plaintext with these signed coefficients, to multiply by."""
        return self._plaintext(ring.reduce(coefficients, self.params.seal_modulus))

    def coefficients(self, residues: np.ndarray) -> Any:
        """The plaintext that carries these residues in its coefficients."""
        return self._plaintext(residues << np.uint64(self._spare_bits))

    def slots(self, residues: np.ndarray) -> Any:
        """The plaintext that carries these residues in its slots."""
        return self.polynomial(self._encoder.encode(residues.reshape(-1)).astype(np.int64))

    def slots_in_ntt_form(self, residues: np.ndarray) -> np.ndarray:
        """The same plaintext, as the residues by which a ``ProductSum`` multiplies."""
        return self._ntt.transform(self._encoder.encode(residues.reshape(-1)))

    def in_ntt_form(self, plaintext: Any) -> np.ndarray:
        """Those residues for any plaintext, which is used up."""
        shape = self.params.ciphertext_shape[1:]
        self.evaluator.transform_to_ntt_inplace(plaintext, self.parms_id)
        return seal_io.plaintext_array(plaintext, math.prod(shape)).reshape(shape)

    def read_coefficients(self, plaintext: Any) -> np.ndarray:
        """The residues that ``coefficients`` put into a plaintext."""
        carried = seal_io.plaintext_array(plaintext, self.params.degree)
        rounded = (carried + np.uint64(1 << self._spare_bits >> 1)) >> np.uint64(self._spare_bits)
        return ring.reduce(rounded, self.params.modulus)

    def slots_of(self, coefficients: np.ndarray) -> np.ndarray:
        """What ``read_slots`` gives for the plaintext with these coefficients, only faster."""
        return self._encoder.decode(coefficients)

    def read_slots(self, plaintext: Any) -> np.ndarray:
        """The residues in a plaintext's slots, as SEAL decodes them."""
        return np.array(self._decoder.decode_uint64(plaintext), np.uint64)

    @cached_property
    def _decoder(self) -> Any:
        return seal.BatchEncoder(self.context)

    @cached_property
    def _encoder(self) -> Any:
        from sparsefed.crypto.bfv.slot_encoding import SlotEncoder

        return SlotEncoder(self.read_slots(seal.Plaintext("1x^1")), self.params.modulus)

    @cached_property
    def _ntt(self) -> Any:
        from sparsefed.crypto.bfv.slot_encoding import Ntt

        roots = self.in_ntt_form(seal.Plaintext("1x^1"))[:, 0].tolist()
        return Ntt(roots, self.params.primes, self.params.degree)

    def _plaintext(self, values: np.ndarray) -> Any:
        return seal_io.load(seal.Plaintext(), self.context, seal_io.plaintext_parts(values))

    def ciphertext(self, residues: np.ndarray, ntt: bool = False) -> Any:
        parts = seal_io.ciphertext_parts(residues, self.parms_id, ntt)
        return seal_io.load(seal.Ciphertext(), self.context, parts)

    def expand(self, payload: Bytes) -> Any:
        """The SEAL ciphertext for a fresh one from the other party."""
        first, seed = read_seeded(payload, self.params.degree, self.params.fresh_moduli)
        first[0] <<= np.uint64(DROPPED_BITS)
        parts = seal_io.seeded_parts(first, seed, self.parms_id)
        return seal_io.load(seal.Ciphertext(), self.context, parts)


@lru_cache(maxsize=8)
def scheme_for(params: Params) -> Scheme:
    """This process's ``Scheme`` for these parameters, built once."""
    return Scheme(params)


def write_rows(rows: Iterable[np.ndarray], moduli: tuple[int, ...]) -> bytes:
    """Rows of residues, each in as many bits as its modulus has."""
    return b"".join(ring.pack(row, ring.bits(m)) for row, m in zip(rows, moduli, strict=True))


def read_rows(payload: Bytes, degree: int, moduli: tuple[int, ...]) -> np.ndarray:
    """Undo ``write_rows`` on bytes from the other party."""
    if len(payload) != rows_size(degree, moduli):
        raise PeerError("The other party sent a ciphertext or key of the wrong size.")
    rest = memoryview(payload)
    rows = np.empty((len(moduli), degree), np.uint64)
    for row, modulus in zip(rows, moduli, strict=True):
        size = rows_size(degree, (modulus,))
        row[:] = ring.unpack_residues(rest[:size], degree, modulus)
        rest = rest[size:]
    return rows


def read_seeded(payload: Bytes, degree: int, moduli: tuple[int, ...]) -> tuple[np.ndarray, Bytes]:
    """A first polynomial, and the seed that stands for the second."""
    view = memoryview(payload)
    return read_rows(view[: -seal_io.SEED_BYTES], degree, moduli), view[-seal_io.SEED_BYTES :]


def check_uniform(rows: np.ndarray, primes: tuple[int, ...]) -> None:
    """Refuse what is plainly no RLWE sample. A key that was forged with care passes."""
    for row, prime in zip(rows, primes, strict=True):
        ordered = np.sort(row).view(np.int64)
        counts = np.bincount(ordered * UNIFORM_BINS // prime, minlength=UNIFORM_BINS)
        distinct = np.count_nonzero(np.diff(ordered))
        if min(counts.min() * UNIFORM_BINS, distinct) < row.size // 2:
            raise PeerError("The other party sent a degenerate key, which would hide nothing.")


@dataclass(frozen=True)
class SecretKey:
    """The key owner's side: it encrypts its own values, and opens replies."""

    params: Params
    _members: bytes = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (SecretKey, self.params, self._members)

    @cached_property
    def _tools(self) -> tuple[Any, Any]:
        context = scheme_for(self.params).context
        key = seal_io.load(seal.SecretKey(), context, seal_io.framed([self._members]))
        return seal.Encryptor(context, key), seal.Decryptor(context, key)

    def encrypt(self, *plaintexts: Any) -> bytes:
        """Encrypt each plaintext, and join the ciphertexts in their short form for the wire."""
        shape, encrypt = self.params.ciphertext_shape[1:], self._tools[0].encrypt_symmetric
        seeded = [seal_io.seeded_array(encrypt(each), *shape) for each in plaintexts]
        return b"".join(self._shortened(first) + seed for first, seed in seeded)

    def _shortened(self, first: np.ndarray) -> bytes:
        params = self.params
        # A little more noise makes the first residue's low bits zero, so they need not travel.
        kept = (first[0] + np.uint64(1 << DROPPED_BITS - 1)) >> np.uint64(DROPPED_BITS)
        noise = (kept << np.uint64(DROPPED_BITS)) - first[0]
        others = zip((first[1:] + noise).view(np.int64), params.primes[1:], strict=True)
        rows = [kept, *(ring.reduce(row, prime) for row, prime in others)]
        return write_rows(rows, params.fresh_moduli)

    def decrypt(self, residues: np.ndarray) -> Any:
        plaintext = seal.Plaintext()
        self._tools[1].decrypt(scheme_for(self.params).ciphertext(residues), plaintext)
        return plaintext

    @cached_property
    def vector(self) -> np.ndarray:
        """The secret's coefficients, each -1, 0 or 1: the decryption of (0, q/t)."""
        params = self.params
        residues = np.zeros(params.ciphertext_shape, np.uint64)
        residues[1, :, 0] = [params.q // params.modulus % prime for prime in params.primes]
        secret = scheme_for(params).read_coefficients(self.decrypt(residues))
        return ring.centered(secret, params.modulus).astype(np.int8)

    @cached_property
    def _product(self) -> reply_decryption.SecretProduct:
        return reply_decryption.SecretProduct(self.vector)

    def open_coefficients(self, payload: Bytes, positions: np.ndarray) -> np.ndarray:
        """The masked results in a reply made by ``reply_coefficients``."""
        first, second = reply_decryption.read_reply(payload, self.params, positions.size)
        phases = first + self._product.times(second).take(positions)
        return reply_decryption.messages(phases, self.params.modulus)

    def open_slots(self, payload: Bytes) -> np.ndarray:
        """The masked results in a reply made by ``reply_slots``."""
        scheme, everywhere = scheme_for(self.params), np.arange(self.params.degree)
        return scheme.slots_of(self.open_coefficients(payload, everywhere))


@dataclass(frozen=True)
class PublicKey:
    """The evaluator's side: it makes a computed ciphertext safe to send back."""

    params: Params
    payload: bytes = field(repr=False)

    @classmethod
    def received(cls, params: Params, payload: Bytes) -> "PublicKey":
        """The other party's key. Its own residues and an encryption under it must look random."""
        key, primes = cls(params, bytes(payload)), 2 * params.key_primes
        check_uniform(read_rows(payload, params.degree, primes), primes)
        check_uniform(np.concatenate(key.encrypt()), 2 * params.primes)
        return key

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (PublicKey, self.params, self.payload)

    @cached_property
    def _encryptor(self) -> Any:
        params, context = self.params, scheme_for(self.params).context
        rows = read_rows(self.payload, params.degree, 2 * params.key_primes)
        residues = rows.reshape(2, -1, params.degree)
        parts = seal_io.ciphertext_parts(residues, context.key_parms_id(), ntt=True)
        return seal.Encryptor(context, seal_io.load(seal.PublicKey(), context, parts))

    def encrypt(self, plaintext: Any = None) -> np.ndarray:
        """The residues of a fresh encryption, of zero unless a plaintext is given."""
        ciphertext = seal.Ciphertext()
        if plaintext is None:
            self._encryptor.encrypt_zero(ciphertext)
        else:
            self._encryptor.encrypt(plaintext, ciphertext)
        return seal_io.ciphertext_array(ciphertext)

    def reply_coefficients(
        self, sums: list[tuple[np.ndarray, np.ndarray, np.ndarray]], positions: np.ndarray
    ) -> bytes:
        """For each (first, second, mask), reply with the masked coefficients at ``positions``.

        ``first`` holds the first polynomial at those positions only. The rest of it does not
        travel, so nothing but the masked results can be decrypted. The replies are joined.
        """
        on_top = not self.params.has_slots
        fresh = [self.encrypt(None if on_top else self._spread(s[2], positions)) for s in sums]
        return b"".join(
            self._reply(first, second, positions, own, mask if on_top else None)
            for (first, second, mask), own in zip(sums, fresh, strict=True)
        )

    def _spread(self, mask: np.ndarray, positions: np.ndarray) -> Any:
        spread = np.zeros(self.params.degree, np.uint64)
        spread[positions] = mask
        return scheme_for(self.params).coefficients(spread)

    def reply_slots(self, residues: np.ndarray, mask: np.ndarray) -> bytes:
        """Reply with every slot, plus ``mask``, which has a value for each."""
        fresh = self.encrypt(scheme_for(self.params).slots(mask))
        return self._reply(residues[0], residues[1], np.arange(self.params.degree), fresh)

    def _reply(
        self,
        first: np.ndarray,
        second: np.ndarray,
        positions: np.ndarray,
        fresh: np.ndarray,
        top_mask: np.ndarray | None = None,
    ) -> bytes:
        """Hide how a ciphertext was computed: re-randomise, mask, flood, and then switch down.

        The mask is in the ``fresh`` encryption, unless t is a power of two. Then it moves only
        the top bits, exactly, which switching keeps, and it is cheaper to add it there.
        """
        from sparsefed.crypto.bfv import rns

        params, primes = self.params, self.params.primes
        first_bits, second_bits = params.reply_bits
        first = rns.add(first, fresh[0], positions, primes)
        first = rns.to_fractions(rns.flooded(first, params.flood_bits, primes), primes, first_bits)
        if top_mask is not None:
            first = ring.add(first, top_mask << FIRST_POLYNOMIAL_SPARE_BITS, 1 << first_bits)
        second = rns.add(second, fresh[1], np.arange(params.degree), primes)
        second = rns.to_fractions(second, primes, second_bits)
        return ring.pack(first, first_bits) + ring.pack(second, second_bits)


@lru_cache(maxsize=4)
def _restored(kind: type, params: Params, content: bytes) -> Any:
    """Unpickle a key. It is cached, so that a worker builds its SEAL objects only once."""
    return kind(params, content)


def generate_keys(params: Params) -> tuple[SecretKey, PublicKey]:
    """A fresh pair of keys, from SEAL's own secure generator."""
    generator = seal.KeyGenerator(scheme_for(params).context)
    key = seal.PublicKey()
    generator.create_public_key(key)
    rows = seal_io.ciphertext_array(key.data()).reshape(-1, params.degree)
    public = PublicKey(params, write_rows(rows, 2 * params.key_primes))
    return SecretKey(params, seal_io.members(generator.secret_key())), public
