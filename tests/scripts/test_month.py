import re
import subprocess
import sys
from pathlib import Path

MONTH = Path(__file__).parents[2] / "scripts/bench/month.py"


def test_a_day_with_all_of_a_months_mishaps_fails_no_call_loses_no_tally_and_charges_once():
    done = subprocess.run([sys.executable, MONTH, "--days", "1"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Tallies kept: 79. ε spent: [4.0]." in done.stdout
    assert re.search(r"A short members file: (\d{3}) of \1 ballots kept", done.stdout)
