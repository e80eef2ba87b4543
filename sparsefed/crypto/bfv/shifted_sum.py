"""The kernels behind sums of polynomials, each times a weight and a small power of x.

``cut`` lays the polynomials out so that each summand is a stretch of one table, and ``add_up`` sums
such stretches. protocols/prepared/slicing.py explains the layout.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sparsefed.crypto.compiled import intrinsic, kernel

LANES = 32  # the coefficients that are summed at once, in vector registers
# Summands of equal weight are added up before they are multiplied. The processor can prefetch for
# about this many at a time.
LONGEST_RUN = 16
# A run's sum is multiplied in two halves of this many bits. With weights that add up to at most
# 2^31 in size, neither half's total can overflow, so one reduction at the end will do.
HALF_BITS = 31


@kernel
def cut(
    polynomials: np.ndarray, primes: np.ndarray, length: int, lead: int, table: np.ndarray
) -> None:
    """Fill a block of the table. Each slice begins ``lead`` coefficients before its results."""
    count, _, degree = polynomials.shape
    slices, _, step, size = table.shape
    for source in range(count):
        for piece in range(slices):
            prime, number = divmod(piece, slices // primes.size)
            coefficients = polynomials[source, prime]
            for row in range(step):
                out, start = table[piece, source, row], number * length * step + row - lead
                for at in range(size):
                    index = start + at * step
                    value = coefficients[np.uint64(index & (degree - 1))]
                    out[at] = primes[prime] - value if index & degree else value  # x^degree = −1


@kernel
def _runs(
    owners: np.ndarray, weights: np.ndarray, longest: int, outputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The summand at which each run starts, and the run at which each output starts."""
    runs, first_runs = np.empty(owners.size + 1, np.int64), np.zeros(outputs + 1, np.int64)
    count = start = 0
    for summand in range(owners.size):
        same = owners[summand] == owners[start] and weights[summand] == weights[start]
        if summand == 0 or not same or summand - start == longest:
            runs[count] = start = summand
            count += 1
            first_runs[owners[summand] + 1] += 1
    runs[count] = owners.size
    for output in range(outputs):
        first_runs[output + 1] += first_runs[output]
    return runs, first_runs


@intrinsic
def _add_run(_: Any, arrays: Any, numbers: Any) -> Any:
    """With s = Σ table[base + offsets[begin:end]], add weight·s to ``halves[at:]``, LANES wide.

    This is spelt out in LLVM's vectors, because numba would keep s in memory.
    """

    def emit(context: Any, builder: Any, _signature: Any, operands: Any) -> None:
        table, offsets, halves = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(arrays, cgutils.unpack_tuple(builder, operands[0]), strict=True)
        )
        base, begin, end, weight, at = cgutils.unpack_tuple(builder, operands[1])
        word = ir.IntType(64)
        vector = ir.VectorType(word, LANES)

        def lanes(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array, [index]), vector.as_pointer())

        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, end, begin) as loop:
            index = builder.add(base, builder.load(builder.gep(offsets, [loop.index])))
            summand = builder.load(lanes(table, index), align=8)
            builder.store(builder.add(builder.load(total), summand), total)
        short = builder.sext(builder.trunc(weight, ir.IntType(32)), word)  # 32 bits multiply faster
        factor = builder.insert_element(vector(None), short, word(0))
        factor = builder.shuffle_vector(factor, factor, ir.VectorType(ir.IntType(32), LANES)(None))
        for half in range(2):
            bits = builder.lshr(builder.load(total), vector([half * HALF_BITS] * LANES))
            bits = builder.and_(bits, vector([(1 << HALF_BITS) - 1] * LANES))
            target = lanes(halves, builder.add(at, word(half * LANES)))
            updated = builder.add(builder.load(target, align=8), builder.mul(bits, factor))
            builder.store(updated, target, align=8)

    return types.void(arrays, types.UniTuple(types.int64, 5)), emit


@kernel
def add_up(
    table: np.ndarray,
    stride: int,
    primes: np.ndarray,
    owners: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[o, s] = Σ weight·table[s·stride + offset :] over the summands of o, modulo primes[s].

    ``owners`` gives each summand's o, ascending. Equal weights in a row are the quickest.
    """
    outputs, slices, length = out.shape
    longest = min(LONGEST_RUN, (1 << 2 * HALF_BITS) // primes.max())
    runs, first_runs = _runs(owners, weights, longest, outputs)
    halves, flat = np.zeros(2 * length, np.int64), out.reshape(-1)
    arrays = (table, offsets, halves)
    for piece in range(slices):
        prime = primes[piece]
        inverse = 1 / prime
        for output in range(outputs):
            for run in range(first_runs[output], first_runs[output + 1]):
                begin, end = runs[run], runs[run + 1]
                for at in range(0, length, LANES):
                    _add_run(arrays, (piece * stride + at, begin, end, weights[begin], 2 * at))
            for at in range(0, length, LANES):
                origin, to = np.uint64(2 * at), np.uint64((output * slices + piece) * length + at)
                for lane in range(np.uint64(LANES)):
                    low, high = halves[origin + lane], halves[origin + np.uint64(LANES) + lane]
                    # The nearest multiple of the prime, from floats. The rest is exact, as the
                    # products may wrap but their difference is small.
                    multiple = np.int64(np.rint((high * 2.0**HALF_BITS + low) * inverse))
                    rest = (high << HALF_BITS) + low - multiple * prime
                    flat[to + lane] = rest + prime if rest < 0 else rest
            halves[:] = 0
