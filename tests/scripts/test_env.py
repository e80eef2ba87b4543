"""Which Python scripts/_env picks, among stand-ins that report a version and install nothing."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
STAND_IN = """#!/bin/sh
case "$1 $2" in
  -c*) exec "{real}" -S -c "import sys; sys.version_info = (3, {minor}, 0); $2" ;;
  "-m venv") mkdir -p "$4/bin" && cp "$0" "$4/bin/python" ;;
esac
"""


def stand_in(path, minor):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(STAND_IN.format(real=sys.executable, minor=minor))
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("pythons", "named", "chosen"),
    [
        ({"bin/python3": 13, "bin/python3.11": 11}, "", 13),
        ({"bin/python3": 14, "bin/python3.12": 12, ".venv/bin/python": 14}, "", 12),
        ({"bin/python3": 10, "bin/python3.11": 11}, "", 11),
        ({"bin/python3": 12, "bin/python3.14": 14}, "python3.14", None),
        ({"bin/python3": 14}, "", None),
    ],
)
def test_it_picks_a_supported_python_or_says_which_are(tmp_path, pythons, named, chosen):
    for name, minor in pythons.items():
        stand_in(tmp_path / name, minor)
    for tool in ("bash", "cat", "cksum", "cp", "dirname", "mkdir"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/_env", "setup.cfg", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    ran = subprocess.run(
        ["bash", "-euc", "source scripts/_env"],
        cwd=tmp_path,
        env={"PATH": str(tmp_path / "bin"), "PYTHON": named},
        capture_output=True,
        text=True,
    )
    if chosen:
        assert (
            ran.returncode == 0 and f"(3, {chosen}," in (tmp_path / ".venv/bin/python").read_text()
        )
    else:
        assert ran.returncode == 1 and "3.11, 3.12 or 3.13" in ran.stderr
