"""Set `prepared` beside dense products in SecretFlow SPU, on the same L and X.

python -m venv spu-env && spu-env/bin/pip install spu
python scripts/bench/spu_comparison.py spu-env/bin/python

It times the secure products of a training with the `epinions` config: with one in every epoch,
and with one every train.refresh epochs. SPU prepares nothing across products, so its time for a
training is that of one product, multiplied.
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
    parser.add_argument("--users", type=int, default=1536)
    options = parser.parse_args()

    config = load_config("epinions")
    matrix = run.laplacian(config, graphs.load_graph(config, "epinions", options.users, 1))
    ours = {}
    for refresh in (1, config.train.refresh):
        products = len(range(0, config.train.epochs, refresh))
        terms = run.make_terms(config, run.Entry.parse("prepared", config, products), options.users)
        ours[refresh, products] = measure.measure(terms, matrix, config.compute).total.seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "inputs.npz")
        np.savez(path, matrix=matrix.toarray(), x=next(party_process.inputs(terms)))
        theirs = {kind: spu_seconds(options.python, path, kind) for kind in ("shared", "owned")}

    print(f"{options.users:,} users, {config.train.epochs} epochs, set-up included.")
    for kind, seconds in theirs.items():
        print(f"SPU, {kind} inputs: {seconds:.2f} s a product")
    print("\n| train.refresh | Products | prepared | SPU, shared inputs | SPU, owned inputs |")
    print("|---" * 5 + "|")
    for (refresh, products), seconds in ours.items():
        totals = [products * each for each in theirs.values()]
        cells = " | ".join(f"≈ {total:,.0f} s ({total / seconds:,.0f}×)" for total in totals)
        print(f"| {refresh} | {products} | {seconds:.2f} s | {cells} |")


if __name__ == "__main__":
    main()
