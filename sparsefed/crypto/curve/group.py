"""The group secp256k1, on the libsecp256k1 that coincurve bundles, for many points at a time.

Scalars are integers. Points are the rows of a byte array, in the library's own form, which stays
in this process. So a sum of many is one call, on memory that lies together.

The library has no form for the point at infinity, and ends the process if it is given anything but
a point. So a row that ``read`` or ``sums`` does not report as sound must never be passed back in.
"""

import secrets
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from coincurve._libsecp256k1 import ffi, lib
from coincurve.context import GLOBAL_CONTEXT
from coincurve.flags import EC_COMPRESSED, EC_UNCOMPRESSED

ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141
SCALAR_BYTES = 32
POINT_BYTES = 33
WIDE_POINT_BYTES = 65  # with both coordinates, a point is read without a square root
_ROW_BYTES = ffi.sizeof("secp256k1_pubkey")
_DIGITS = 256  # a scalar is cut into its bytes
_FEW_PRODUCTS = 768  # up to here, multiplying one by one beats a table or buckets


def random_scalar() -> int:
    """A secret scalar from the operating system's generator. It is never zero."""
    return 1 + secrets.randbelow(ORDER - 1)


def random_scalars(count: int) -> list[int]:
    """Many ``random_scalar``, from one call to the operating system."""
    drawn = secrets.token_bytes(count * SCALAR_BYTES)
    starts = range(0, len(drawn), SCALAR_BYTES)
    candidates = (int.from_bytes(drawn[at : at + SCALAR_BYTES]) for at in starts)
    return [scalar if 0 < scalar < ORDER else random_scalar() for scalar in candidates]


def inverses(scalars: Sequence[int]) -> list[int]:
    """The inverse of each scalar, by one inversion and three products each (Montgomery's trick).

    An inversion's time depends on its operand. So the running product starts from a random
    factor, which makes that operand independent of the scalars.
    """
    products = [random_scalar()]
    for scalar in scalars:
        products.append(products[-1] * scalar % ORDER)
    inverse_so_far = pow(products.pop(), -1, ORDER)
    found = []
    for scalar, product_before in zip(reversed(scalars), reversed(products), strict=True):
        found.append(inverse_so_far * product_before % ORDER)
        inverse_so_far = inverse_so_far * scalar % ORDER
    return found[::-1]


def scalar_bytes(scalar: int) -> bytes:
    """A scalar in the form that the library takes."""
    return (scalar % ORDER).to_bytes(SCALAR_BYTES)


def read(data: bytes, size: int = POINT_BYTES) -> tuple[np.ndarray, np.ndarray]:
    """The points, and which of them are on the curve."""
    points, rows = _new(len(data) // size)
    parse, context = lib.secp256k1_ec_pubkey_parse, GLOBAL_CONTEXT.ctx
    parts = (data[at * size : (at + 1) * size] for at in range(len(points)))
    sound = [parse(context, rows + at, part, size) for at, part in enumerate(parts)]
    return points, np.array(sound, bool)


def read_again(text: np.ndarray) -> np.ndarray:
    """The points that ``written`` gave in the wide form, which were checked when they first came.

    On the usual machines the library's own form is just both coordinates backwards, so that one
    copy replaces a call for each point. Elsewhere this reads them one by one.
    """
    return _backwards(text) if _own_form_is_backwards() else read(text.tobytes(), text.shape[1])[0]


def written(points: np.ndarray, size: int = POINT_BYTES) -> np.ndarray:
    """The standard encoding of each point, as a row of bytes."""
    text, length = np.empty((len(points), size), np.uint8), ffi.new("size_t *", size)
    out, rows = ffi.from_buffer("unsigned char[]", text), _rows(np.ascontiguousarray(points))
    form = EC_COMPRESSED if size == POINT_BYTES else EC_UNCOMPRESSED
    for at in range(len(points)):
        lib.secp256k1_ec_pubkey_serialize(
            GLOBAL_CONTEXT.ctx, out + at * size, length, rows + at, form
        )
    return text


def base_times(scalars: Sequence[int]) -> np.ndarray:
    """scalar·G for each, in constant time. None may be zero."""
    points, rows = _new(len(scalars))
    for at, scalar in enumerate(scalars):
        if not lib.secp256k1_ec_pubkey_create(GLOBAL_CONTEXT.ctx, rows + at, scalar_bytes(scalar)):
            raise ValueError("a scalar is zero")
    return points


def times(scalars: Iterable[int], points: np.ndarray) -> np.ndarray:
    """scalar·point for each pair, in constant time. No scalar may be zero."""
    return read(written_products(scalars, points).tobytes(), WIDE_POINT_BYTES)[0]


def written_products(scalars: Iterable[int], points: np.ndarray) -> np.ndarray:
    """``times``, with each product in the wide standard encoding.

    The library's plain multiplication takes a time that depends on the scalar. Its ECDH does not,
    and hands the product to a function of ours that stands in for the hash.
    """
    products, rows = bytearray(), _rows(np.ascontiguousarray(points))
    raised: list[BaseException] = []

    def keep(_output: Any, x: Any, y: Any, _data: Any) -> int:
        products.extend(b"\4" + ffi.buffer(x, SCALAR_BYTES)[:] + ffi.buffer(y, SCALAR_BYTES)[:])
        return 1

    # Ctrl-C mostly lands in the callback, where cffi would swallow it.
    callback = ffi.callback(
        "secp256k1_ecdh_hash_function", keep, onerror=lambda _, error, __: raised.append(error)
    )
    unused = ffi.new("unsigned char[]", SCALAR_BYTES)
    for at, scalar in zip(range(len(points)), scalars, strict=True):
        key = scalar_bytes(scalar)
        if not lib.secp256k1_ecdh(GLOBAL_CONTEXT.ctx, unused, rows + at, key, callback, ffi.NULL):
            raise raised[0] if raised else ValueError("a scalar is zero")
    return np.frombuffer(products, np.uint8).reshape(-1, WIDE_POINT_BYTES)


def sums(
    points: np.ndarray, chosen: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the points in each run of ``chosen``, and which sums are not at infinity."""
    points = np.ascontiguousarray(points)
    addresses = points.ctypes.data + _ROW_BYTES * np.arange(len(points), dtype=np.uintp)[chosen]
    summands = ffi.from_buffer("secp256k1_pubkey *[]", addresses)
    totals, rows = _new(len(starts) - 1)
    combine, context = lib.secp256k1_ec_pubkey_combine, GLOBAL_CONTEXT.ctx
    sound = [
        start < stop and combine(context, rows + at, summands + start, stop - start)
        for at, (start, stop) in enumerate(pairwise(starts.tolist()))
    ]
    return totals, np.array(sound, bool)


def add(*summands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add arrays of points row by row, and return what ``sums`` does."""
    count = len(summands)
    chosen = np.arange(count * len(summands[0])).reshape(count, -1).T.ravel()
    return sums(np.concatenate(summands), chosen, np.arange(0, len(chosen) + 1, count))


def cancel_out(scalars: Sequence[int], points: np.ndarray) -> bool:
    """Whether Σ scalar·point is at infinity. For public scalars, by Pippenger's buckets."""
    digits = _digits(scalars)
    if len(points) <= _FEW_PRODUCTS:
        used = np.flatnonzero(digits.any(axis=1))
        return not len(_total(times((scalars[at] for at in used.tolist()), points[used])))
    total, values = points[:0], np.arange(1, _DIGITS)
    for column in digits.T:
        order = np.argsort(column, kind="stable")
        starts = np.searchsorted(column[order], np.arange(1, _DIGITS + 1))
        buckets, sound = sums(points, order, starts)
        for bit in (128, 64, 32, 16, 8, 4, 2, 1):
            total = _total(np.concatenate([total, total, buckets[sound & (values & bit > 0)]]))
    return not len(total)


def product_summands(scalars: Sequence[int], point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points, and for each scalar the rows of those that add up to scalar·point.

    Every scalar gets equally many: its digits run from 1 to 256, so that none is left out.
    """
    if len(scalars) <= _FEW_PRODUCTS:
        return times(scalars, point.repeat(len(scalars), 0)), np.arange(len(scalars))[:, None]
    weights = [_DIGITS**place for place in reversed(range(SCALAR_BYTES))]
    table = [times(weights, point.repeat(SCALAR_BYTES, 0))]
    while len(table) < _DIGITS:
        table.append(add(table[-1], table[0])[0])
    ones = sum(weights)
    digits = _digits([scalar - ones for scalar in scalars]).astype(np.int64)
    return np.concatenate(table), digits * SCALAR_BYTES + np.arange(SCALAR_BYTES)


def _backwards(text: np.ndarray) -> np.ndarray:
    coordinates = np.ascontiguousarray(text[:, 1:]).view(">u8").reshape(-1, 2, 4)
    return coordinates[:, :, ::-1].astype("<u8", order="C").view(np.uint8).reshape(-1, _ROW_BYTES)


@cache
def _own_form_is_backwards() -> bool:
    points = base_times([2, 3])
    return np.array_equal(_backwards(written(points, WIDE_POINT_BYTES)), points)


def _total(points: np.ndarray) -> np.ndarray:
    """One point, or none for the point at infinity."""
    total, sound = sums(points, np.arange(len(points)), np.array([0, len(points)]))
    return total[sound]


def _digits(scalars: Sequence[int]) -> np.ndarray:
    return np.frombuffer(b"".join(map(scalar_bytes, scalars)), np.uint8).reshape(-1, SCALAR_BYTES)


def _new(count: int) -> tuple[np.ndarray, Any]:
    points = np.zeros((count, _ROW_BYTES), np.uint8)
    return points, _rows(points)


def _rows(points: np.ndarray) -> Any:
    return ffi.from_buffer("secp256k1_pubkey[]", points)
