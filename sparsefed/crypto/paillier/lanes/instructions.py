"""Straight runs of vector instructions on blocks of limbs, for numba's kernels to call.

A number is cut into limbs of 52 bits, the lowest first. A row of the array `work` is one vector:
the same limb of eight numbers. A *column* is a limb of a product that is still being summed, so
it may use all 64 bits. Each run below is called with `work` and the rows where its operands start.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sparsefed.crypto.compiled import compiles_with, intrinsic
from sparsefed.crypto.paillier import path
from sparsefed.errors import ConfigError

LANES = 8
LIMB_BITS = 52
LIMB_MASK = (1 << LIMB_BITS) - 1
# Limbs in a block. One block, eleven columns and a factor fit the 32 vector registers, and the
# usual key sizes fill a whole number of blocks.
BLOCK = 10

WORD = ir.IntType(64)
VECTOR = ir.VectorType(WORD, LANES)


@dataclass(frozen=True)
class Vector:
    """A register. Each operation on it emits one instruction."""

    builder: Any
    value: Any

    def constant(self, number: int) -> "Vector":
        return Vector(self.builder, ir.Constant(VECTOR, [number] * LANES))

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.add(self.value, other.value))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.sub(self.value, other.value))

    def limb(self) -> "Vector":
        """The low 52 bits."""
        return Vector(self.builder, self.builder.and_(self.value, self.constant(LIMB_MASK).value))

    def carry(self) -> "Vector":
        """What lies above the low 52 bits."""
        return Vector(self.builder, self.builder.lshr(self.value, self.constant(LIMB_BITS).value))

    def plus_low(self, left: "Vector", right: "Vector") -> "Vector":
        """This plus the low 52 bits of the product of two limbs."""
        return self._multiply_add("l", left, right)

    def plus_high(self, left: "Vector", right: "Vector") -> "Vector":
        """This plus the high 52 bits of the product of two limbs."""
        return self._multiply_add("h", left, right)

    def _multiply_add(self, half: str, left: "Vector", right: "Vector") -> "Vector":
        name, kind = (
            f"llvm.x86.avx512.vpmadd52{half}.uq.512",
            ir.FunctionType(VECTOR, [VECTOR] * 3),
        )
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return Vector(
            self.builder, self.builder.call(function, [self.value, left.value, right.value])
        )


@dataclass(frozen=True)
class Rows:
    """The rows of `work` from some row on. Reading one emits a load, and writing one a store."""

    builder: Any
    start: Any

    def __getitem__(self, row: int) -> Vector:
        return Vector(self.builder, self.builder.load(self._address(row), align=8))

    def __setitem__(self, row: int, vector: Vector) -> None:
        self.builder.store(vector.value, self._address(row), align=8)

    def block(self) -> list[Vector]:
        return [self[row] for row in range(BLOCK)]

    def _address(self, row: int) -> Any:
        return self.builder.gep(self.start, [WORD(row)])


def run_of_instructions(emit: Callable[..., None]) -> Any:
    """Turn a function that emits code on `Rows` into one that kernels call as (work, *rows)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if not compiles_with(path.FEATURE):  # LLVM would end the whole process
            raise ConfigError(f"numba is set to compile without IFMA. Set {path.VARIABLE}=gmp.")
        work = context.make_array(signature.args[0])(context, builder, arguments[0])
        first = builder.bitcast(work.data, VECTOR.as_pointer())
        starts = cgutils.unpack_tuple(builder, arguments[1])
        emit(*(Rows(builder, builder.gep(first, [start])) for start in starts))

    def declare(typing_context: Any, work: Any, starts: Any) -> Any:
        operands = len(inspect.signature(emit).parameters)
        return types.void(work, types.UniTuple(types.int64, operands)), generate

    return intrinsic(declare)


def _add_multiple(sums: list[Vector], block: list[Vector], factor: Vector) -> None:
    """Add a block times one limb to the columns `sums`, which are one more than its limbs."""
    for place, limb in enumerate(block):
        sums[place] = sums[place].plus_low(limb, factor)
    for place, limb in enumerate(block, 1):
        sums[place] = sums[place].plus_high(limb, factor)


@run_of_instructions
def add_product(columns: Rows, left: Rows, right: Rows) -> None:
    """Add the product of two blocks to two blocks of columns."""
    block, sums = left.block(), columns.block()
    for row in range(BLOCK):
        sums.append(columns[BLOCK + row])
        _add_multiple(sums, block, right[row])
        columns[row] = sums.pop(0)
    for row, total in enumerate(sums, BLOCK):
        columns[row] = total


@run_of_instructions
def double_and_add_square(columns: Rows, operand: Rows) -> None:
    """Double two blocks of columns, and add the square of a block to them."""
    block, sums = operand.block(), [columns[row] for row in range(2 * BLOCK)]
    for place, limb in enumerate(block):
        for row, other in enumerate(block[place + 1 :], 2 * place + 1):  # each pair once
            sums[row] = sums[row].plus_low(limb, other)
            sums[row + 1] = sums[row + 1].plus_high(limb, other)
        low, high = sums[2 * place], sums[2 * place + 1]
        columns[2 * place] = (low + low).plus_low(limb, limb)
        columns[2 * place + 1] = (high + high).plus_high(limb, limb)


@run_of_instructions
def cancel(columns: Rows, modulus: Rows, inverse: Rows) -> None:
    """Add the multiple of the modulus's lowest block that makes a block of columns zero.

    `inverse` is -1/modulus, modulo 2^52. The multiplier's limbs take the place of those columns.
    """
    block, sums, factor = modulus.block(), columns.block(), inverse[0]
    for row in range(BLOCK):
        multiplier = factor.constant(0).plus_low(sums[0], factor)
        sums.append(columns[BLOCK + row])
        _add_multiple(sums, block, multiplier)
        cancelled = sums.pop(0)
        sums[0] += cancelled.carry()
        columns[row] = multiplier
    for row, total in enumerate(sums, BLOCK):
        columns[row] = total


@run_of_instructions
def carry(limbs: Rows, columns: Rows) -> None:
    """Write a block of columns as limbs, and add what is left over to the next column."""
    total = columns[0]
    for row in range(BLOCK):
        limbs[row] = total.limb()
        total = columns[row + 1] + total.carry()
    columns[BLOCK] = total


@run_of_instructions
def clear(columns: Rows) -> None:
    """Set a block of columns to zero."""
    zero = columns[0].constant(0)
    for row in range(BLOCK):
        columns[row] = zero


@run_of_instructions
def double(columns: Rows) -> None:
    """Double a block of columns."""
    for row, column in enumerate(columns.block()):
        columns[row] = column + column


@run_of_instructions
def add_difference(columns: Rows, larger: Rows, smaller: Rows) -> None:
    """Add the difference of two blocks to a block of columns, limb by limb."""
    for row in range(BLOCK):
        columns[row] += larger[row] - smaller[row]
