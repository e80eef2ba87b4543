"""Chooses how this process computes Paillier's modular products: in vector lanes, or in GMP.

Both paths give the same bytes, so each party, and each of its workers, chooses for itself. This
module imports neither of them until one is needed.
"""

import os
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from sparsefed.errors import ConfigError

if TYPE_CHECKING:
    from sparsefed.crypto.paillier.arithmetic import Arithmetic

LANES, GMP = "lanes", "gmp"
VARIABLE = "SPARSEFED_PAILLIER"  # set to "gmp", it keeps a process and its children off the lanes
FEATURE = "avx512ifma"
_MODULES = {
    LANES: "sparsefed.crypto.paillier.lanes.operations",
    GMP: "sparsefed.crypto.paillier.gmp",
}


def paillier_path() -> str:
    """Return "lanes" if this process computes in AVX-512 IFMA lanes, and "gmp" if not."""
    wish = os.environ.get(VARIABLE, "").strip().lower()
    if wish not in ("", "auto", GMP):
        raise ConfigError(f"The variable {VARIABLE} must be `gmp` or `auto`.")
    return LANES if wish != GMP and lanes_are_possible() else GMP


@cache
def lanes_are_possible() -> bool:
    """Whether the processor has IFMA, and numba's settings let it be used."""
    if FEATURE not in _host_features():
        return False
    if not any(name.startswith("NUMBA_") for name in os.environ):
        return True  # without importing numba, which takes a third of a second
    from sparsefed.crypto.compiled import compiles_with

    return compiles_with(FEATURE)


def _host_features() -> set[str]:
    """What LLVM finds that the processor offers and the operating system supports."""
    from llvmlite import binding

    try:
        return {name for name, present in binding.get_host_cpu_features().items() if present}
    except RuntimeError:  # LLVM cannot tell on this platform
        return set()


def module_name() -> str:
    """The module of this process's path. Importing it loads or compiles all that it needs."""
    return _MODULES[paillier_path()]


def arithmetic() -> "Arithmetic":
    """The operations of this process's path."""
    return import_module(module_name())
