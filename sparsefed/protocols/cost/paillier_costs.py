"""The Paillier protocols' budgets for tables, their operations, and their timing probes.

The probes run on this process's path of the arithmetic, and the other party is taken to be alike.
"""

import itertools
import math
import secrets
from collections.abc import Callable
from functools import partial

import gmpy2
import numpy as np
from gmpy2 import mpz

from sparsefed.compute import memory
from sparsefed.crypto.paillier import packing
from sparsefed.crypto.paillier.arithmetic import WeightedRows, to_bytes, width_of
from sparsefed.crypto.paillier.path import GMP, LANES, arithmetic, paillier_path
from sparsefed.crypto.paillier.powers import Comb
from sparsefed.crypto.paillier.scheme import SIEVE_BOUND
from sparsefed.protocols.cost.counts import Call, Operation, Work, operation
from sparsefed.protocols.spec import ProductSpec

# Ciphertexts in one task and message. Many keep a task's overhead small, and a small problem has
# fewer, so that the workers still finish close together.
FEWEST_PER_MESSAGE, MOST_PER_MESSAGE, ENOUGH_MESSAGES = 64, 256, 16
MAX_TABLE_BYTES = 16 << 20  # for each worker; twice as much would save about 4% of a run
TABLE_SHARE = 4  # the tables of all workers take at most a quarter of the buffer memory
PRIMES_PER_KEY = 2.5  # the second prime is drawn again about one time in three
PROBE_MASKS = 20
PROBE_VALUES = {LANES: 64, GMP: 8}  # the values in one call of a probe: a task's worth in lanes
PROBE_LINKS = 32  # in each row of the probe for products
PRODUCTS_PER_INVERSE = 3  # the lanes invert many values together, at this many products each
_SMALLEST_TABLE = Comb(1, 1, 1)


def ciphertexts_per_message(each_epoch: int) -> int:
    """How many of an epoch's ciphertexts travel together, and make one task."""
    multiple = max(1, each_epoch // ENOUGH_MESSAGES // FEWEST_PER_MESSAGE)
    return min(multiple * FEWEST_PER_MESSAGE, MOST_PER_MESSAGE)


def table_budget(spec: ProductSpec, each_epoch: int, workers: int) -> tuple[int, int]:
    """How often one worker will use its table, and the bytes that the table may take."""
    size = min(MAX_TABLE_BYTES, spec.buffer_bytes // TABLE_SHARE // workers)
    return each_epoch * spec.epochs // workers, size


def _odd(bits: int) -> mpz:
    """A stand-in for a prime or a key. Its timing is that of a real one."""
    return mpz(secrets.randbits(bits) | 1 << (bits - 1) | 1)


def _units(n: mpz, count: int) -> list[mpz]:
    """Stand-ins for ciphertexts."""
    drawn = (mpz(secrets.randbelow(int(n * n))) for _ in itertools.count())
    return list(itertools.islice((each for each in drawn if gmpy2.gcd(each, n) == 1), count))


def _in_batches(name: str, each: int = 1) -> Callable[..., Callable[..., Operation]]:
    """Like ``operation``, for a probe that is also told how many values to take at once.

    It does ``each`` operations for a value. The path in use is part of the operation's name.
    """

    def with_path(probe: Callable[..., Call], *arguments: int) -> Operation:
        path = paillier_path()
        count = PROBE_VALUES[path]
        return Operation(f"{name} ({path})", probe, (count, *arguments), count * each)

    return lambda probe: partial(with_path, probe)


@_in_batches("Paillier product", PROBE_LINKS)
def product(count: int, bits: int) -> Call:
    """One product modulo the square of a number of so many bits: the key, or one of its primes."""
    n = _odd(bits)
    loaded = arithmetic().load(n, to_bytes(_units(n, PROBE_LINKS), width_of(n)))
    starts, columns = np.arange(count + 1) * PROBE_LINKS, np.tile(np.arange(PROBE_LINKS), count)
    rows = WeightedRows(starts, columns, np.ones_like(columns))
    return partial(arithmetic().weighted_sums, n, loaded, rows)


@_in_batches("Paillier power")
def power(count: int, bits: int, exponent_bits: int) -> Call:
    """Raising a ciphertext under a key of so many bits, modulo the square of one prime."""
    data, prime = secrets.token_bytes(count * bits // 4), _odd(bits // 2)
    return partial(arithmetic().joined_powers, prime, _odd(exponent_bits), data, bits // 4, 1, 0)


@_in_batches("Paillier encryption")
def encryption(count: int, bits: int) -> Call:
    """All of an encryption but its products from the tables."""
    p = _odd(bits // 2)
    primes, exponents = [p, p + 2], [[1] * count] * 2  # odd neighbours have no common factor
    return partial(
        arithmetic().encrypt, primes, _odd(2 * bits), _SMALLEST_TABLE, exponents, [int(p)] * count
    )


@_in_batches("Paillier reply")
def reply(count: int, bits: int) -> Call:
    """All of a re-randomisation but its products from the table."""
    n = _odd(bits)
    ciphertexts, masks = to_bytes(_units(n, 1) * count, width_of(n)), [int(n - 1)] * count
    return partial(
        arithmetic().rerandomise, n, n - 2, _SMALLEST_TABLE, ciphertexts, [1] * count, masks
    )


@operation("Paillier check")
def check(bits: int) -> Call:
    """Checking one of the peer's ciphertexts, which GMP does on either path."""
    n = _odd(bits)
    (ciphertext,), so_far = _units(n, 1), n - 2
    return lambda: so_far * ciphertext % n


@operation("Paillier power for a key")
def key_power(bits: int, exponent_bits: int) -> Call:
    """A power modulo a number of so many bits, which GMP does on either path."""
    return partial(gmpy2.powmod, _odd(bits - 1), _odd(exponent_bits), _odd(bits))


@operation("Paillier inverse")
def inverse(bits: int) -> Call:
    n = _odd(bits)
    return partial(gmpy2.invert, *_units(n, 1), n * n)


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
    base = key_power(2 * spec.paillier_bits, spec.paillier_bits)  # h to the power n
    operations = {key_power(bits, bits): tests, base: 2.0}
    return Work(spec.paillier.ciphertext_bytes, 0, operations)


def _tables(spec: ProductSpec, exponent_bits: int, each_epoch: int) -> tuple[int, Comb]:
    """How many workers build a table of powers, and its shape."""
    workers = max(1, min(memory.cores(), math.ceil(each_epoch / FEWEST_PER_MESSAGE)))
    uses, size = table_budget(spec, each_epoch, workers)
    return workers, Comb.plan(exponent_bits, uses, size // spec.paillier.entry_bytes)


def _count_table(spec: ProductSpec, exponent_bits: int, each_epoch: int) -> float:
    """One epoch's products for powers from a table, with its part of building the tables."""
    workers, comb = _tables(spec, exponent_bits, each_epoch)
    building = workers * comb.products_to_build / spec.epochs if each_epoch else 0
    return building + each_epoch * comb.products_to_use


def table_bytes(spec: ProductSpec, *each_epoch: int) -> int:
    """About the memory of the tables from which so many powers are taken each epoch."""
    tables = (_tables(spec, spec.paillier.exponent_bits, count) for count in each_epoch)
    return sum(workers * comb.entries for workers, comb in tables) * spec.paillier.entry_bytes


def count_encryptions(spec: ProductSpec, count: int) -> Work:
    """Encrypting and checking ``count`` plaintexts an epoch. Sending them is left to the caller."""
    bits, products = spec.paillier_bits, _count_table(spec, spec.paillier.exponent_bits, count)
    operations = {product(bits // 2): 2 * products, encryption(bits): count, check(bits): count}
    return Work(operations=operations)


def count_sums(spec: ProductSpec, products: float, inverses: float = 0) -> Work:
    """Weighted sums that take so many products. One with a negative weight takes an inverse."""
    bits = spec.paillier_bits
    if paillier_path() == LANES:
        return Work(operations={product(bits): products + PRODUCTS_PER_INVERSE * inverses})
    return Work(operations={product(bits): products, inverse(bits): inverses})


def count_replies(spec: ProductSpec, count: int, weight_sum: int, bits: int) -> Work:
    """Re-randomising, sending, checking and decrypting ``count`` replies of ``bits`` bits."""
    key = spec.paillier
    together = key.decrypted_together(bits)
    joining = (together - 1) * bits / key.exponent_bits
    operations = {
        product(key.bits): _count_table(spec, key.hiding_exponent_bits(weight_sum), count),
        reply(key.bits): count,
        check(key.bits): count,
        power(key.bits, key.exponent_bits): count * ((1 + joining) / together if together else 2),
    }
    return Work(0, count * key.ciphertext_bytes, operations)
