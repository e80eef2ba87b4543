import shutil
import subprocess
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[3] / "scripts" / "demo"
PAPER = ["compare", "paper-demo", "compare.protocols=[ins,sen]"]


@pytest.mark.parametrize(
    "arguments, start",
    [
        ([], PAPER),
        (["compare.seeds=5", "--out", "my folder"], PAPER),
        (["privacy.release=private", "privacy.epsilon=4"], ["compare", "demo"]),
        (["protocol.name=prepared"], ["compare", "demo"]),
        (["compare.secure_seeds=0"], ["compare", "demo"]),
    ],
)
def test_the_demo_passes_its_arguments_to_a_comparison_that_takes_them(tmp_path, arguments, start):
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(DEMO, tmp_path / "scripts")
    (tmp_path / "scripts" / "_env").write_text('sparsefed() { printf "%s\\n" "$@"; }\n')
    (tmp_path / "compare.protocols=i").touch()  # which unquoted brackets would match
    ran = subprocess.run([script, *arguments], capture_output=True, text=True, check=True)
    assert ran.stdout.splitlines() == [*start, *arguments]
    assert all(next_ in ran.stderr for next_ in ("sparsefed ui", "paper-epinions", "=private"))
