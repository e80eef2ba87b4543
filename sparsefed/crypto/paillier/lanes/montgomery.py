"""The compiled kernels: Montgomery products modulo a square N², for eight values at once.

Paillier's moduli are all squares, so a value is held as two *digits*, x = x₀ + x₁·N, of `size`
limbs each. With R = 2^(52·size), reducing the low digits' product gives x₀·y₀ + m·N = t·R, and so

    x·y/R = t + N·(x₀·y₁ + x₁·y₀ - m)/R   (mod N²).

x₁·y₁ is never needed, and both reductions are modulo N. That takes 5·size² products of limbs, where
one Montgomery product modulo N² takes 8·size². No value steers a branch or an address in it.

Digits are not fully reduced. Those below 16·N give digits below 2·N, as R is at least 1024·N.

An array of values has a row for each: the low digit's limbs, then the high digit's. The array
`work` holds eight values across its lanes, in the areas below.
"""

import numpy as np
from numba import types

from sparsefed.crypto.compiled import compile_now, helper, kernel
from sparsefed.crypto.paillier.lanes import fetching, instructions
from sparsefed.crypto.paillier.lanes.instructions import BLOCK, LANES, LIMB_BITS, LIMB_MASK

# Where each area of `work` starts, in multiples of `size` rows.
TOTAL = 0  # the running product's two digits
FACTOR = 2  # the two digits that it is multiplied by
LOW, HIGH = 4, 6  # the columns of the product's low digit, and of its high digit
MODULUS = 8  # N, in every lane
OFFSET = 9  # a multiple of N with no limb below 2^52 - 1, from which m can be subtracted
INVERSE = 10  # one row: -1/N modulo 2^52

SQUARE = -1  # the step of a chain that squares the running product
IDLE = -1  # a lane's chain, while it has none


@helper
def _clear(work: np.ndarray, start: int, rows: int) -> None:
    for block in range(start, start + rows, BLOCK):
        instructions.clear(work, (block,))


@helper
def _carry(work: np.ndarray, limbs: int, columns: int, rows: int) -> None:
    """Turn columns into limbs. The number fits, so nothing is carried past the last."""
    for block in range(0, rows, BLOCK):
        instructions.carry(work, (limbs + block, columns + block))


@helper
def _add_product(work: np.ndarray, columns: int, left: int, right: int, rows: int) -> None:
    """Add to the columns the product of one block and a number of `rows` limbs."""
    for block in range(0, rows, BLOCK):
        instructions.add_product(work, (columns + block, left, right + block))


@helper
def _reduce(work: np.ndarray, columns: int, size: int) -> None:
    """Add m·N so that R divides the columns. They then hold m, and above it the quotient."""
    modulus = MODULUS * size
    for block in range(columns, columns + size, BLOCK):
        instructions.cancel(work, (block, modulus, INVERSE * size))
        _add_product(work, block + BLOCK, block, modulus + BLOCK, size - BLOCK)


@helper
def _multiply(work: np.ndarray, size: int, by_itself: bool) -> None:
    """Replace TOTAL by its Montgomery product with FACTOR, or with itself."""
    x0, x1, y0, y1 = TOTAL * size, (TOTAL + 1) * size, FACTOR * size, (FACTOR + 1) * size
    low, high = LOW * size, HIGH * size
    _clear(work, low, 4 * size)
    if by_itself:  # each pair of different blocks is multiplied once, and then doubled
        for block in range(0, size, BLOCK):
            above = block + BLOCK
            _add_product(work, low + block + above, x0 + block, x0 + above, size - above)
            _add_product(work, high + block, x0 + block, x1, size)
        for block in range(0, size, BLOCK):
            instructions.double_and_add_square(work, (low + 2 * block, x0 + block))
        for block in range(0, 2 * size, BLOCK):
            instructions.double(work, (high + block,))
    else:
        for block in range(0, size, BLOCK):
            _add_product(work, low + block, x0 + block, y0, size)
            _add_product(work, high + block, x0 + block, y1, size)
            _add_product(work, high + block, x1 + block, y0, size)
    _reduce(work, low, size)
    for block in range(0, size, BLOCK):
        instructions.add_difference(work, (high + block, OFFSET * size + block, low + block))
    _reduce(work, high, size)
    _carry(work, x0, low + size, size)
    _carry(work, x1, high + size, size)


@helper
def _into_lane(work: np.ndarray, start: int, lane: int, values: np.ndarray, index: int) -> None:
    for limb in range(values.shape[1]):
        work[np.uint64(start + limb), lane] = values[index, limb]  # unsigned: no test of the sign


@helper
def _out_of_lane(work: np.ndarray, start: int, lane: int, values: np.ndarray, index: int) -> None:
    for limb in range(values.shape[1]):
        values[index, limb] = work[np.uint64(start + limb), lane]


@kernel
def run_chains(
    work: np.ndarray,
    table: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    order: np.ndarray,
    lanes: np.ndarray,
    results: np.ndarray,
) -> None:
    """Compute chains of products. A lane that has finished one takes the next in `order`.

    Chain i has the steps from starts[i] up to starts[i + 1]. Its first step is the row of `table`
    to start with. Each further one is a row to multiply by, or SQUARE. `lanes` is room for each
    lane's chain, the position of its next step, the row that it needs now, and the row after that.
    """
    size, taken = table.shape[1] // 2, 0
    chains, positions, rows, next_rows = lanes[0], lanes[1], lanes[2], lanes[3]
    chains[:] = IDLE
    while True:
        busy = squaring = 0
        for lane in range(LANES):
            while chains[lane] == IDLE or positions[lane] == starts[chains[lane] + 1]:
                if chains[lane] != IDLE:
                    _out_of_lane(work, TOTAL * size, lane, results, chains[lane])
                    chains[lane] = IDLE
                if taken == len(order):
                    break
                chains[lane], first = order[taken], starts[order[taken]]
                _into_lane(work, TOTAL * size, lane, table, steps[first])
                positions[lane] = first + 1
                taken += 1
            if chains[lane] != IDLE:
                step = steps[positions[lane]]
                positions[lane] += 1
                busy, squaring = busy + 1, squaring + (step == SQUARE)
                rows[lane] = max(step, 0)
                next_rows[lane] = max(steps[min(positions[lane], len(steps) - 1)], 0)
        if not busy:
            return
        if squaring < busy:
            for limb in range(0, 2 * size, fetching.LIMBS_AT_ONCE):
                fetching.fetch(table, rows, limb, work, FACTOR * size + limb)
            for lane in range(LANES):
                if chains[lane] != IDLE and steps[positions[lane] - 1] == SQUARE:
                    for limb in range(2 * size):  # as other lanes multiply, it multiplies by a copy
                        work[FACTOR * size + limb, lane] = work[TOTAL * size + limb, lane]
        for limb in range(0, 2 * size, LANES):
            fetching.prefetch(table, next_rows, limb)
        _multiply(work, size, squaring == busy)


@helper
def _subtract_if_reached(work: np.ndarray, start: int, lane: int, size: int) -> None:
    """Bring one lane's digit from below 2·N to below N, without a branch."""
    borrow = 0
    for limb in range(size):
        borrow = (
            work[start + limb, lane] - work[MODULUS * size + limb, lane] + borrow
        ) >> LIMB_BITS
    reached, difference = ~borrow, 0  # all ones, or none
    for limb in range(size):
        difference += work[start + limb, lane] - (work[MODULUS * size + limb, lane] & reached)
        work[start + limb, lane] = difference & LIMB_MASK
        difference >>= LIMB_BITS


@kernel
def join_digits(work: np.ndarray, values: np.ndarray) -> None:
    """Replace each value by the limbs of x₀ + (x₁ mod N)·N. Its high digit must be below 2·N."""
    size = values.shape[1] // 2
    x0, x1, high = TOTAL * size, (TOTAL + 1) * size, HIGH * size
    for first in range(0, len(values), LANES):
        busy = min(LANES, len(values) - first)
        _clear(work, high, 2 * size)
        for lane in range(busy):
            _into_lane(work, x0, lane, values, first + lane)
            _subtract_if_reached(work, x1, lane, size)
        _carry(work, high, x0, size)  # a copy, since these are limbs already
        for block in range(0, size, BLOCK):
            _add_product(work, high + block, x1 + block, MODULUS * size, size)
        _carry(work, x0, high, 2 * size)
        for lane in range(busy):
            _out_of_lane(work, x0, lane, values, first + lane)


@kernel
def carry_sums(values: np.ndarray) -> None:
    """Make limbs again of values that were added limb by limb."""
    for index in range(len(values)):
        total = 0
        for limb in range(values.shape[1]):
            total += values[index, limb]
            values[index, limb] = total & LIMB_MASK
            total >>= LIMB_BITS


_MATRIX, _LIST = types.int64[:, ::1], types.int64[::1]
compile_now(
    "Paillier's arithmetic for this processor",
    {
        run_chains: (_MATRIX, _MATRIX, _LIST, _LIST, _LIST, _MATRIX, _MATRIX),
        join_digits: (_MATRIX, _MATRIX),
        carry_sums: (_MATRIX,),
    },
)
