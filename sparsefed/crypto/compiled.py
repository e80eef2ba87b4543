"""The decorators of the compiled kernels."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and keep the result on disk where that is possible."""
    try:
        return njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # no folder to write to: a read-only install, and a user with no home
        return njit(nogil=True, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A kernel that becomes part of the kernels that call it."""
    return kernel(function, inline="always")
