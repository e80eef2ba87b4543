"""The decorators of the compiled kernels.

Importing numba takes a third of a second, so a module with kernels is imported where it is first
needed. A process that only encrypts or decrypts then never loads it.
"""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import extending, njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

# Hides the signature from mypy: an intrinsic is called without its first argument, the context.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


@cache
def _sources_digest(folder: Path) -> str:
    """A digest of all the code that a kernel in this folder can take in: its own, and crypto's."""
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.rglob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


class _KernelCache(FunctionCache):
    """numba's cache of machine code, made safe against upgrades and damage, and quicker to load."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only the kernel's own file. The digest is in the files' names, so that old
        # code cannot be read under a new index while another process is still writing.
        digest = _sources_digest(Path(inspect.getfile(function)).parent)
        name = f"{self._impl.filename_base}.{digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # numba would start its whole compiler, SciPy included
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything; compile again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and keep the result on disk where that is possible."""
    compiled = njit(nogil=True, **options)(function)
    with suppress(RuntimeError):  # nowhere to write: a read-only install, and a user with no home
        compiled._cache = _KernelCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A kernel that becomes part of the kernels that call it."""
    return kernel(function, inline="always")
