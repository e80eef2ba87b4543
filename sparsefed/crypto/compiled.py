"""The decorators of the compiled kernels.

Importing numba takes a third of a second, so a module with kernels is imported where it is first
needed. A process that only encrypts or decrypts then never loads it.
"""

import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba import extending, njit
from numba.core import codegen, event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from sparsefed.files import locked

log = logging.getLogger(__name__)

# Hides the signature from mypy: an intrinsic is called without its first argument, the context.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic
config: Any = numba.config  # its names are made at run time


def _target() -> tuple[str, str]:
    """The processor that numba compiles for, and its features, as in "+avx2,-avx512f"."""
    features = config.CPU_FEATURES
    name = config.CPU_NAME or binding.get_host_cpu_name()
    return name, codegen.get_host_cpu_features() if features is None else features


def compiles_with(feature: str) -> bool:
    """Whether kernels are compiled, and may use this feature of the processor."""
    return not config.DISABLE_JIT and f"+{feature}" in _target()[1].split(",")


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
        # So is the processor, for hosts of two kinds that write to one shared folder at once.
        processor = hashlib.sha256(repr(_target()).encode()).hexdigest()[:8]
        name = f"{self._impl.filename_base}.{digest}.{processor}"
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


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that makes no array. It is cached as part of them."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(**options)(function)


class _Announcement(event.Listener):
    """Logs once that something is being compiled, when numba starts on it."""

    def __init__(self, what: str) -> None:
        self._what, self._said = what, False

    def on_start(self, _: Any) -> None:
        if not self._said:
            log.info("Compiling %s. That takes a few seconds, and only the first time.", self._what)
        self._said = True

    def on_end(self, _: Any) -> None: ...


def compile_now(what: str, kernels: dict[Any, tuple[Any, ...]]) -> None:
    """Load kernels for these types of arguments. If they must be compiled, say so.

    Of several processes that start together, one compiles, and the others wait for its result.
    """
    folder = next(iter(kernels)).stats.cache_path
    with (
        locked(Path(folder), wait=True) if folder else nullcontext(),
        event.install_listener("numba:compile", _Announcement(what)),
    ):
        for compiled, arguments in kernels.items():
            compiled.compile(arguments)
