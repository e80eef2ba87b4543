"""Time the paper's whole training under each protocol, beside plain MF.

    python scripts/bench/paper_runs.py
    python scripts/bench/paper_runs.py --rows mf,ins --beside other-env/bin/sparsefed

Each figure is the median of whole `sparsefed train paper-epinions` commands. With --beside, the
runs of the two installs take turns, so that a slow minute of the machine hits both.
"""

import argparse
import shlex
import statistics
import sys
import tempfile
from pathlib import Path

from commands import THIS_INSTALL, Timing, time_command

ROWS = "mf,plain,ins,prepared,sen"
HEADINGS = ("Run", "Seconds", "Units", "Traffic, MB", "Products", "Test RMSE")
BESIDE_HEADINGS = ("Other, seconds", "Other, MB", "Speed-up", "Same model")


def setting_of(row: str) -> str:
    return "model.kind=mf" if row == "mf" else f"protocol.name={row}"


def median_units(timings: list[Timing]) -> float:
    return statistics.median(each.seconds / each.unit_seconds for each in timings)


def median_seconds(timings: list[Timing]) -> float:
    return statistics.median(each.seconds for each in timings)


def cells(ours: list[Timing]) -> list[str]:
    """Medians of the times. All else is the same in every repeat."""
    first = ours[0]
    rmse = "" if first.rmse is None else f"{first.rmse:.4f}"
    times = [f"{median_seconds(ours):.1f}", f"{median_units(ours):,.0f}"]
    return [*times, f"{first.megabytes:,.0f}", str(first.products), rmse]


def beside_cells(ours: list[Timing], others: list[Timing]) -> list[str]:
    is_same = len({each.model_digest for each in ours + others}) == 1
    return [
        f"{median_seconds(others):.1f}",
        f"{others[0].megabytes:,.0f}",
        f"{median_seconds(others) / median_seconds(ours):.2f}",
        "yes" if is_same else "NO",
    ]


def measure(row: str, options: argparse.Namespace, folder: Path) -> list[str]:
    """One row of the table. Each single run is reported on standard error."""
    programs = [THIS_INSTALL, *([shlex.split(options.beside)] if options.beside else [])]
    for program in programs:  # compiles the kernels, and makes the MLflow store
        time_command(["train", "demo", "train.epochs=2", setting_of(row)], folder, program)
    command = ["train", options.config, *options.overrides, setting_of(row)]
    timings: list[list[Timing]] = [[] for _ in programs]
    for _ in range(options.repeats):
        for program, done in zip(programs, timings, strict=True):
            done.append(time_command(command, folder, program))
            took = f"{done[-1].seconds:.1f} s, at a unit of {1000 * done[-1].unit_seconds:.2f} ms"
            print(f"{row}, {program[0]}: {took}", file=sys.stderr, flush=True)
    return [f"`{row}`", *cells(timings[0]), *(beside_cells(*timings) if options.beside else [])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--config", default="paper-epinions")
    parser.add_argument("--rows", default=ROWS, help="mf, or any protocols; by default %(default)s")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--beside", metavar="COMMAND", help="another install's sparsefed")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats is at least 1")

    headings = [*HEADINGS, *(BESIDE_HEADINGS if options.beside else ())]
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|", flush=True)
    with tempfile.TemporaryDirectory(prefix="sparsefed-paper-runs-") as name:
        for row in options.rows.split(","):
            print("|", " | ".join(measure(row, options, Path(name))), "|", flush=True)


if __name__ == "__main__":
    main()
