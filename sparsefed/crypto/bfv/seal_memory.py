"""Copying the words of this party's own SEAL objects straight from memory.

TenSEAL's only way out is to save with zstd, which costs a third of a `prepared` run. A ciphertext
or plaintext is a few words followed by an array, so this reads those in place. It never writes.
The layout is private to TenSEAL's build: it is trusted only after a reading that cannot crash
has matched SEAL's own saved form, and the caller falls back on saving otherwise.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

# Words before the array: the object's own fields, then the array's memory pool and capacity.
CIPHERTEXT_WORDS, PLAINTEXT_WORDS = 13, 9
MAX_WORDS = 1 << 22  # no polynomials of ours are longer, so a larger size is a misreading

Reader = Callable[[int, int], np.ndarray]

_trusted: dict[type, bool] = {}


def _in_place(address: int, count: int) -> np.ndarray:
    return np.frombuffer(ctypes.string_at(address, 8 * count), np.uint64)


def _through_kernel(address: int, count: int) -> np.ndarray:
    """Read words through /proc. That is slower, but a wrong address cannot crash the process."""
    with open("/proc/self/mem", "rb", buffering=0) as memory:
        memory.seek(address)
        return np.frombuffer(memory.read(8 * count), np.uint64)


def _array(source: Any, skip: int, read: Reader) -> np.ndarray:
    # A pybind11 instance points to its C++ object right after Python's own header.
    (inner,) = read(id(source) + object.__basicsize__, 1).tolist()
    size, address = read(inner + 8 * skip, 2).tolist()
    if size > MAX_WORDS:
        raise ValueError("not the size of an array")
    return read(address, size)


def array(source: Any, skip: int, matches: Callable[[np.ndarray], bool]) -> np.ndarray | None:
    """The object's array, or None where the layout is not the one known.

    ``matches`` is asked once for each type whether the words read are what SEAL itself saves.
    """
    if type(source) not in _trusted:
        try:
            found = _array(source, skip, _through_kernel)
            if not found.any():
                return None  # zeros would match anywhere, so judge by a later object
            _trusted[type(source)] = matches(found)
        except (OSError, ValueError, OverflowError):
            _trusted[type(source)] = False
    return _array(source, skip, _in_place) if _trusted[type(source)] else None
