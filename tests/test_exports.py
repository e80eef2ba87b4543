"""What a user's type checker sees of ``import sparsefed``."""

import os
import re
import subprocess
import sys
from pathlib import Path

import sparsefed

HOMES = sparsefed._HOMES.values()
# Only the modules and packages that define the exports are read, which keeps this to seconds.
SETTINGS = f"""
[mypy]
follow_imports = skip
ignore_missing_imports = True
[mypy-sparsefed,sparsefed.errors,{",".join(sorted({f"{home}.*" for home in HOMES}))}]
follow_imports = silent
"""
PROGRAM = """\
import sparsefed
sparsefed.train("demo", out="runs/first", resume=True)
sparsefed.train("demo", resume="yes")
sparsefed.trian("demo")
"""


def test_mypy_knows_every_export_and_reports_a_wrong_argument(tmp_path):
    reveals = "".join(f"reveal_type(sparsefed.{name})\n" for name in sparsefed.__all__)
    (tmp_path / "mine.py").write_text(PROGRAM + reveals)
    (tmp_path / "mypy.ini").write_text(SETTINGS)
    report = subprocess.run(
        [sys.executable, "-m", "mypy", "--no-site-packages", "mine.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(sparsefed.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout
    errors = re.findall(r"mine.py:(\d+): error: .*\[(.+)\]", report)
    assert errors == [("3", "arg-type"), ("4", "attr-defined")], report
    assert report.count('Revealed type is "def (') == len(sparsefed.__all__), report


def test_importing_the_package_loads_no_library():
    code = "import sys, sparsefed; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"sparsefed" in loaded.split()
    assert not {b"numpy", b"pydantic", b"torch"} & set(loaded.split())
