"""Set `prepared` beside dense products in SecretFlow SPU, on the same L and X.

python -m venv spu-env && spu-env/bin/pip install spu
python scripts/bench/spu_comparison.py spu-env/bin/python

It times one product, and the hundred of a training in the paper's work flow. SPU prepares nothing
across products, so its time for a hundred is that of one product, multiplied.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from sparsefed.config.load import load_config
from sparsefed.jobs.bench import graphs, measure, party_process, run
from sparsefed.jobs.bench.entries import Entry


def spu_seconds(python: str, path: Path, inputs: str) -> float:
    command = [python, str(Path(__file__).with_name("spu_product.py")), str(path), inputs]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"SPU failed with {inputs} inputs:\n{done.stderr}")
    outcome = json.loads(done.stdout.splitlines()[-1])
    if not outcome["exact"]:
        sys.exit(f"SPU's product with {inputs} inputs is not the clear one.")
    return outcome["seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the Python of an environment that has spu")
    parser.add_argument("--users", type=int, default=768)
    options = parser.parse_args()

    config = load_config("epinions")
    matrix = run.laplacian(config, graphs.load_graph(config, "epinions", options.users, 1))
    ours = {}
    for products in (1, 100):
        spec = run.make_spec(config, Entry.parse("prepared", config, products), options.users)
        ours[products] = measure.measure(spec, matrix, config.compute).total.seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "inputs.npz")
        np.savez(path, matrix=matrix.toarray(), x=next(party_process.inputs(spec)))
        theirs = {kind: spu_seconds(options.python, path, kind) for kind in ("shared", "owned")}

    print(f"{options.users:,} users, {spec.factors} factors, set-up included.")
    print("\n| Products | prepared | SPU, shared inputs | SPU, owned inputs |")
    print("|---" * 4 + "|")
    for products, seconds in ours.items():
        mark, totals = "≈ " * (products > 1), [products * each for each in theirs.values()]
        cells = " | ".join(f"{mark}{total:,.1f} s ({total / seconds:,.0f}×)" for total in totals)
        print(f"| {products} | {seconds:.1f} s | {cells} |")


if __name__ == "__main__":
    main()
