"""Vector instructions that bring eight rows of a table into the lanes, one row to a lane."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sparsefed.crypto.compiled import intrinsic
from sparsefed.crypto.paillier.lanes.instructions import LANES, VECTOR, WORD

LIMBS_AT_ONCE = 4  # divides every row, which has two digits of whole blocks
_PIECE = ir.VectorType(WORD, LIMBS_AT_ONCE)
_NUMBER = ir.IntType(32)
_READING, _SECOND_LEVEL_CACHE, _DATA = _NUMBER(0), _NUMBER(2), _NUMBER(1)


def _shuffle(builder: Any, pair: list[Any], places: list[int]) -> Any:
    return builder.shuffle_vector(*pair, ir.VectorType(_NUMBER, len(places))(places))


def _addresses(context: Any, builder: Any, kinds: Any, arguments: Any) -> list[Any]:
    """From a table, each lane's row and a limb: where that limb lies in each of the rows."""
    table, rows = (context.make_array(kinds[i])(context, builder, arguments[i]) for i in (0, 1))
    _, limbs_in_a_row = cgutils.unpack_tuple(builder, table.shape)
    first = builder.gep(table.data, [arguments[2]])
    chosen = (builder.load(builder.gep(rows.data, [WORD(lane)])) for lane in range(LANES))
    return [builder.gep(first, [builder.mul(row, limbs_in_a_row)]) for row in chosen]


@intrinsic
def fetch(typing_context: Any, table: Any, rows: Any, limb: Any, work: Any, start: Any) -> Any:
    """Copy four limbs of each lane's row, from `limb` on, to the rows of `work` from `start`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pieces = [
            builder.load(builder.bitcast(address, _PIECE.as_pointer()), align=8)
            for address in _addresses(context, builder, signature.args, arguments)
        ]
        # Transpose in three rounds, after which a vector has limbs of two, four and eight lanes.
        twos = [_shuffle(builder, pieces[i : i + 2], list(range(8))) for i in (0, 2, 4, 6)]
        target = context.make_array(signature.args[3])(context, builder, arguments[3])
        first = builder.gep(builder.bitcast(target.data, VECTOR.as_pointer()), [arguments[4]])
        for low in (0, 2):
            places = [*range(low, 16, 4), *range(low + 1, 16, 4)]
            fours = [_shuffle(builder, pair, places) for pair in (twos[:2], twos[2:])]
            for row, at in ((low, 0), (low + 1, 4)):
                vector = _shuffle(builder, fours, [*range(at, at + 4), *range(at + 8, at + 12)])
                builder.store(vector, builder.gep(first, [WORD(row)]), align=8)

    return types.void(table, rows, types.int64, work, types.int64), generate


@intrinsic
def prefetch(typing_context: Any, table: Any, rows: Any, limb: Any) -> Any:
    """Ask the processor to bring that limb of each lane's row into its cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [WORD.as_pointer(), *[_NUMBER] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for address in _addresses(context, builder, signature.args, arguments):
            builder.call(function, [address, _READING, _SECOND_LEVEL_CACHE, _DATA])

    return types.void(table, rows, types.int64), generate
