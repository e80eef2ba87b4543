"""Letting glibc keep freed memory. Epochs and messages allocate the same few megabytes again."""

import ctypes
from contextlib import suppress

_MMAP_BYTES, _TRIM_BYTES = 32 << 20, 64 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as malloc.h numbers them

ENVIRONMENT = {
    "MALLOC_MMAP_THRESHOLD_": str(_MMAP_BYTES),
    "MALLOC_TRIM_THRESHOLD_": str(_TRIM_BYTES),
}
"""The same settings, for a process that is yet to start."""


def keep_freed_memory() -> None:
    """Make this process reuse what it frees, so that the kernel need not map it again."""
    with suppress(AttributeError, OSError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _MMAP_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _TRIM_BYTES)
