"""The Paillier protocols' budgets for tables, their operations, and their timing probes."""

import math
import secrets
from functools import partial

import gmpy2
import numpy as np
from gmpy2 import mpz

from sparsefed.compute import memory
from sparsefed.crypto.paillier import packing
from sparsefed.crypto.paillier.powers import Comb
from sparsefed.crypto.paillier.scheme import SIEVE_BOUND
from sparsefed.protocols.cost.counts import Call, Work, operation
from sparsefed.protocols.spec import ProductSpec

# Ciphertexts in one task and message: tenths of a second, so that workers finish close together.
CIPHERTEXTS_PER_MESSAGE = 64
MAX_TABLE_BYTES = 16 << 20  # for each worker; twice as much would save about 4% of a run
TABLE_SHARE = 4  # the tables of all workers take at most a quarter of the buffer memory
# Around each power from a table: drawing the exponent, adding the plaintext, and serialising.
PRODUCTS_AROUND_A_POWER = 8
PRIMES_PER_KEY = 2.5  # the second prime is drawn again about one time in three
PROBE_MASKS = 20


def table_budget(spec: ProductSpec, each_epoch: int, workers: int) -> tuple[int, int]:
    """How often one worker will use its table, and the bytes that the table may take."""
    size = min(MAX_TABLE_BYTES, spec.buffer_bytes // TABLE_SHARE // workers)
    return each_epoch * spec.epochs // workers, size


def _numbers(bits: int) -> tuple[mpz, mpz, mpz]:
    """An odd modulus and two units below it. Their timing is that of real keys and ciphertexts."""
    while True:
        modulus = mpz(secrets.randbits(bits) | 1 << (bits - 1) | 1)
        left, right = (mpz(secrets.randbits(bits - 1)) for _ in range(2))
        if gmpy2.gcd(left * right, modulus) == 1:
            return modulus, left, right


@operation("Paillier product")
def product(bits: int) -> Call:
    """One product modulo a number of so many bits: n² has twice the key's, and p² the key's."""
    modulus, left, right = _numbers(bits)
    return lambda: left * right % modulus


@operation("Paillier power")
def power(bits: int, exponent_bits: int) -> Call:
    modulus, base, _ = _numbers(bits)
    return partial(gmpy2.powmod, base, mpz(secrets.randbits(exponent_bits)), modulus)


@operation("Paillier inverse")
def inverse(bits: int) -> Call:
    modulus, unit, _ = _numbers(bits)
    return lambda: gmpy2.invert(unit, modulus)


@operation("Paillier slot masked and read", PROBE_MASKS)
def slot(bound: int) -> Call:
    bits = packing.slot_bits(bound)
    return lambda: packing.unpack_shifted(
        packing.pack_shifted(packing.draw_masks(bound, PROBE_MASKS), bits), bits, PROBE_MASKS
    )


def count_key(spec: ProductSpec) -> Work:
    """Making the key and sending it."""
    bits = spec.paillier_bits // 2
    # By the prime number theorem and Mertens', after trial division.
    candidates = bits * math.log(2) / 2
    tests = PRIMES_PER_KEY * candidates * 2 * math.exp(-np.euler_gamma) / math.log(SIEVE_BOUND)
    bases = 2 * spec.paillier_bits  # each party raises h to the power n
    operations = {power(bits, bits): tests, product(2 * spec.paillier_bits): bases}
    return Work(spec.paillier.ciphertext_bytes, 0, operations)


def _tables(spec: ProductSpec, exponent_bits: int, each_epoch: int) -> tuple[int, Comb]:
    """How many workers build a table of powers, and its shape."""
    workers = max(1, min(memory.cores(), math.ceil(each_epoch / CIPHERTEXTS_PER_MESSAGE)))
    uses, size = table_budget(spec, each_epoch, workers)
    return workers, Comb.plan(exponent_bits, uses, size // spec.paillier.entry_bytes)


def _count_table(spec: ProductSpec, exponent_bits: int, each_epoch: int) -> float:
    """One epoch's products for powers from a table, with its part of building the tables."""
    workers, comb = _tables(spec, exponent_bits, each_epoch)
    building = workers * comb.products_to_build / spec.epochs if each_epoch else 0
    return building + each_epoch * (comb.products_to_use + PRODUCTS_AROUND_A_POWER)


def table_bytes(spec: ProductSpec, *each_epoch: int) -> int:
    """About the memory of the tables from which so many powers are taken each epoch."""
    tables = (_tables(spec, spec.paillier.exponent_bits, count) for count in each_epoch)
    return sum(workers * comb.entries for workers, comb in tables) * spec.paillier.entry_bytes


def count_encryptions(spec: ProductSpec, count: int) -> Work:
    """Encrypting and checking ``count`` plaintexts an epoch. Sending them is left to the caller."""
    products = _count_table(spec, spec.paillier.exponent_bits, count) + count
    return Work(operations={product(spec.paillier_bits): 2 * products})


def count_replies(spec: ProductSpec, count: int, weight_sum: int, bits: int) -> Work:
    """Re-randomising, sending, checking and decrypting ``count`` replies of ``bits`` bits."""
    key = spec.paillier
    together = key.decrypted_together(bits)
    joining = (together - 1) * bits / key.exponent_bits
    operations = {
        product(2 * key.bits): _count_table(spec, key.hiding_exponent_bits(weight_sum), count),
        product(key.bits): 2 * count,
        power(key.bits, key.exponent_bits): count * ((1 + joining) / together if together else 2),
    }
    return Work(0, count * key.ciphertext_bytes, operations)
