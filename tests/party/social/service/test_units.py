import shutil
import subprocess
from pathlib import Path

import pytest

CONFIGS = Path(__file__).parents[4] / "configs"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("name", ["serve", "api"])
def test_systemd_has_no_complaint_about_a_unit(name):
    unit = CONFIGS / f"sparsefed-{name}.service"
    ran = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert ran.returncode == 0 and unit.name not in ran.stderr  # an unknown key only warns
