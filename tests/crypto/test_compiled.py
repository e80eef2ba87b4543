import importlib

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
