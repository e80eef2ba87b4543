import os
import subprocess
import sys

import pytest
from llvmlite import binding

from sparsefed.crypto.paillier import gmp, path
from sparsefed.errors import ConfigError
from tests.support.paillier import NEEDS_LANES

ASK = """
import sys
from sparsefed.crypto.paillier import path
print(path.paillier_path(), "numba" in sys.modules)
"""


def ask(**settings):
    ours = (path.VARIABLE, "NUMBA_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    command = [sys.executable, "-c", ASK]
    return subprocess.check_output(command, env=inherited | settings, text=True).split()


@NEEDS_LANES
def test_naming_the_path_does_not_import_numba():
    assert ask() == ["lanes", "False"]


@pytest.mark.parametrize(
    "setting",
    [
        {path.VARIABLE: "GMP"},
        {"NUMBA_CPU_NAME": "generic"},
        {"NUMBA_ENABLE_AVX": "0"},
        {"NUMBA_DISABLE_JIT": "1"},
    ],
    ids=str,
)
def test_a_setting_can_rule_out_the_lanes(setting):
    assert ask(**setting)[0] == "gmp"


def test_a_processor_without_ifma_gets_gmp(monkeypatch):
    monkeypatch.setattr(path, "lanes_are_possible", path.lanes_are_possible.__wrapped__)
    features = {"avx512f": True, "avx512ifma": False}
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: features)
    monkeypatch.setattr(os, "environ", {})
    assert path.arithmetic() is gmp


def test_a_mistyped_path_is_refused(monkeypatch):
    monkeypatch.setenv(path.VARIABLE, "gnp")
    with pytest.raises(ConfigError, match=path.VARIABLE):
        path.paillier_path()


def test_the_kernels_refuse_to_compile_for_a_processor_without_ifma():
    """The error is Python's. LLVM itself would end the process."""
    code = "import sparsefed.crypto.paillier.lanes.montgomery"
    generic = os.environ | {"NUMBA_CPU_NAME": "generic"}
    done = subprocess.run([sys.executable, "-c", code], env=generic, capture_output=True, text=True)
    assert done.returncode == 1 and f"Set {path.VARIABLE}=gmp" in done.stderr
