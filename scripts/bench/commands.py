"""Time whole commands, from the shell's point of view, with the unit measured around each.

python scripts/bench/commands.py epinions --rows train,mf --repeats 3
"""

import argparse
import hashlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsefed.jobs.bench.measure import unit_seconds

THIS_INSTALL = (sys.executable, "-m", "sparsefed")
# The paper's work flow: a product of 20 columns in every epoch, and no other.
SOCIAL_TERM = ("model.blend=false", "train.optimizer=adam")
EVERY_EPOCH = (*SOCIAL_TERM, "train.refresh=1", "train.patience=null")
ROWS = {
    "train": ("train",),
    "lists": ("train", "model.feedback=implicit"),
    "mf": ("train", "model.kind=mf"),
    "plain": ("train", "protocol.name=plain"),
    "sen": ("train", "protocol.name=sen"),
    "prepared-100": ("train", *EVERY_EPOCH, "train.epochs=100"),
    "ins-30": ("train", *EVERY_EPOCH, "train.epochs=30", "protocol.name=ins"),
    "million": ("bench", "--protocols=prepared:1", "--grow=100", "--max-seconds=99999"),
}
HEADINGS = ("Row", "Seconds", "Units", "MB", "Products", "Secure units a product", "MB a product")


@dataclass(frozen=True)
class Timing:
    seconds: float
    unit_seconds: float
    secure_seconds: float  # starting the social party and matching included, except in `bench`
    megabytes: float
    products: int
    rmse: float | None
    model_digest: str | None = None


def model_digest(run: Path) -> str:
    """A hash of all the real numbers in a run's model."""
    with np.load(run / "model" / "model.npz") as stored:
        arrays = [stored[name] for name in sorted(stored)]
    numbers = (array.tobytes() for array in arrays if array.dtype.kind == "f")
    return hashlib.sha256(b"".join(numbers)).hexdigest()


def time_command(command: list[str], folder: Path, program: Sequence[str] = THIS_INSTALL) -> Timing:
    """Run ``sparsefed`` with these arguments. Runs and the MLflow store go into the folder."""
    out = tempfile.mkdtemp(dir=folder)
    name, config, *rest = command
    store = f"tracking.uri=sqlite:///{folder / 'mlflow.db'}"
    full = [*program, name, config, store, *rest, "--json", "--out", out]
    unit, start = unit_seconds(), time.perf_counter()
    done = subprocess.run(full, capture_output=True, encoding="utf-8", check=False)
    seconds, unit = time.perf_counter() - start, (unit + unit_seconds()) / 2
    if done.returncode:
        sys.exit(f"sparsefed {' '.join(command)} failed:\n{done.stderr}")
    result = json.loads(done.stdout)
    if name == "bench":
        (row,) = result["rows"]
        return Timing(seconds, unit, row["total_seconds"], row["total_bytes"] / 1e6, 1, None)
    cost, rmse = result["cost"], result["metrics"].get("test_rmse")
    megabytes = (cost["sent_bytes"] + cost["received_bytes"]) / 1e6
    digest = model_digest(Path(out))
    return Timing(seconds, unit, cost["secure_seconds"], megabytes, cost["products"], rmse, digest)


def cells(timings: list[Timing]) -> list[str]:
    """Medians of the times. All else is the same in every repeat."""
    first = timings[0]
    seconds = statistics.median(each.seconds for each in timings)
    units = statistics.median(each.seconds / each.unit_seconds for each in timings)
    secure = statistics.median(each.secure_seconds / each.unit_seconds for each in timings)
    count = first.products
    each = [f"{secure / count:,.0f}", f"{first.megabytes / count:,.2f}"] if count else ["", ""]
    whole = [f"{seconds:.1f}", f"{units:,.0f}", f"{first.megabytes:,.0f}", str(count)]
    rmse = "" if first.rmse is None else f"{first.rmse:.4f}"
    return [*whole, *each, rmse, f"{1000 * first.unit_seconds:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    usual = ",".join(name for name in ROWS if name != "million")
    parser.add_argument("--rows", default=usual, help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    names = options.rows.split(",")
    if not set(names) <= set(ROWS) or options.repeats < 1:
        parser.error(f"the rows are {', '.join(ROWS)}, and --repeats is at least 1")

    headings = [*HEADINGS, "Test RMSE", "Unit, ms"]
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    with tempfile.TemporaryDirectory(prefix="sparsefed-commands-") as name:
        folder = Path(name)
        time_command(["train", "demo", "train.epochs=2"], folder)  # compiles, and makes the store
        for row in names:
            action, *settings = ROWS[row]
            command = [action, options.config, *options.overrides, *settings]
            timings = [time_command(command, folder) for _ in range(options.repeats)]
            print("|", " | ".join([row, *cells(timings)]), "|", flush=True)


if __name__ == "__main__":
    main()
