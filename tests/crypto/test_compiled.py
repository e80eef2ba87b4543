import errno
import importlib
import os
import subprocess
import sys
from unittest import mock

import numba
import pytest

SOURCE = """
from sparsefed.crypto.compiled import kernel

@kernel
def double(value):
    return 2 * value
"""


@pytest.mark.parametrize("writable", [True, False])
def test_a_kernel_is_compiled_with_or_without_a_folder_for_its_cache(
    tmp_path, monkeypatch, writable
):
    name = f"kernel_{writable}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    if not writable:
        (tmp_path / "__pycache__").touch()  # a file in a folder's place stops root too
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)
    double = importlib.import_module(name).double
    assert double(21) == 42 and double.nopython_signatures
    assert bool(list(tmp_path.rglob("*.nbc"))) == writable


def test_encrypting_and_decrypting_load_neither_numba_nor_scipy():
    code = """
import sys, numpy as np
from sparsefed.protocols import base
from sparsefed.crypto.bfv import params, scheme
chosen = params.coefficient_params(4096, 33, 1)
key, bfv = scheme.generate_keys(chosen)[0], scheme.scheme_for(chosen)
bfv.expand(key.encrypt(bfv.coefficients(np.ones(1, np.uint64))))
key.open_coefficients(bytes(chosen.reply_size(1)), np.arange(1))
sys.exit("numba" in sys.modules or "scipy" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_cached_kernel_runs_without_starting_the_compiler(tmp_path):
    (tmp_path / "doubling.py").write_text(SOURCE)
    code = f"""
import sys, numpy as np
sys.path.append({str(tmp_path)!r})
from doubling import double
print(double(np.arange(3)), "numba.np.linalg" in sys.modules)
"""
    runs = [subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2)]
    assert runs == ["[0 2 4] True\n", "[0 2 4] False\n"]


def test_a_change_to_a_file_that_a_kernel_draws_on_compiles_it_again(tmp_path):
    source = SOURCE.replace("double", "shift").replace("2 * value", "STEP + value")
    (tmp_path / "shifting.py").write_text("from step import STEP" + source)
    command = [sys.executable, "-B", "-c", "from shifting import shift; print(shift(1))"]
    for step in (1, 2):
        (tmp_path / "step.py").write_text(f"STEP = {step}")
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 1 + step
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_replaced(tmp_path, monkeypatch, suffix, kept):
    name = f"damaged_{suffix}_{kept}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module(name)
    module.double(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    for compiles in (True, False):
        double = importlib.reload(module).double
        assert double(21) == 42 and bool(double.stats.cache_misses) == compiles


def test_a_full_disk_does_not_stop_a_kernel(tmp_path, monkeypatch):
    (tmp_path / "unsaved.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    double = importlib.import_module("unsaved").double
    monkeypatch.setattr("os.replace", mock.Mock(side_effect=OSError(errno.ENOSPC, "full")))
    assert double(21) == 42


def test_processors_of_two_kinds_share_no_file_of_the_cache(tmp_path):
    (tmp_path / "doubling.py").write_text(SOURCE)
    code = "from doubling import double; double(1); print(len(double.stats.cache_misses))"
    for settings in ({}, {"NUMBA_CPU_NAME": "generic"}):
        command, environment = [sys.executable, "-c", code], os.environ | settings
        assert int(subprocess.check_output(command, cwd=tmp_path, env=environment)) == 1
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_of_processes_that_start_together_one_compiles_and_says_so(tmp_path):
    loading = """
import logging, numba, sys
from sparsefed.crypto.compiled import compile_now
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
print("ready", flush=True)
input()
compile_now("the doubler", {double: (numba.int64,)})
"""
    (tmp_path / "announced.py").write_text(SOURCE + loading)
    command = [sys.executable, "-c", "import announced"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, cwd=tmp_path, **pipes) for _ in range(2)]
    assert [each.stdout.readline() for each in processes] == ["ready\n"] * 2
    for each in processes:
        print(file=each.stdin, flush=True)
    said = sorted(each.communicate()[0] for each in processes)
    assert said[0] == "" and said[1].count("Compiling the doubler") == 1
