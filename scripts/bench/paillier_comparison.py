"""Set our Paillier beside `phe` and SecretFlow's HEU: encryption, decryption and sums.

python -m venv heu-env && heu-env/bin/pip install sf-heu
python scripts/bench/paillier_comparison.py heu-env/bin/python

Every figure is the CPU time for one value, and every result is checked. Making keys and tables is
left out for all. Ours take a batch from bytes to bytes, and check each ciphertext they decrypt.
"""

import argparse
import functools
import json
import operator
import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import phe

from sparsefed.crypto.paillier import path
from sparsefed.crypto.paillier.arithmetic import WeightedRows, to_bytes
from sparsefed.crypto.paillier.scheme import Encryptor, Rerandomiser, SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.protocols.cost.paillier_costs import MAX_TABLE_BYTES, MOST_PER_MESSAGE

KEY_BITS, PLAINTEXT_BITS = 3072, 2280  # one user's 20 masked factors under `sen`
SUMMANDS, REPEATS = 32, 3
TABLE_USES = 500_000  # as in a whole training on Epinions
HEU_SCHEMES = ("ZPaillier", "IcPaillier")  # its FPaillier is slower, and IPCL refuses such keys
HEADINGS = ("Encrypt, owner", "Encrypt, public key", "Decrypt", f"Sum of {SUMMANDS}")

Timings = list[float | None]  # seconds, in the order of the headings


def timed(count: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds for one of `count` values, and the work's result."""
    seconds = []
    for _ in range(REPEATS):
        start, result = time.process_time(), work()
        seconds.append((time.process_time() - start) / count)
    return statistics.median(seconds), result


def time_ours(key: SecretKey, plaintexts: list[int]) -> Timings:
    public, count, bits = key.public, len(plaintexts), key.public.size.plaintext_bits
    encryptor = Encryptor.plan(key, TABLE_USES, MAX_TABLE_BYTES)
    rerandomiser = Rerandomiser.plan(public, SUMMANDS, TABLE_USES, MAX_TABLE_BYTES)
    ones = to_bytes([1] * count, public.size.ciphertext_bytes)
    rerandomiser.replies(encryptor.encrypt_all([0]), [0])  # builds the tables
    owning, own = timed(count, lambda: encryptor.encrypt_all(plaintexts))
    encrypting, ciphertexts = timed(count, lambda: rerandomiser.replies(ones, plaintexts))
    decrypting, opened = timed(count, lambda: key.decrypt(ciphertexts, bits))
    columns = np.tile(np.arange(SUMMANDS), count)
    rows = WeightedRows(np.arange(count + 1) * SUMMANDS, columns, np.ones_like(columns))
    summing, sums = timed(count, lambda: public.weighted_sums(public.load(own), rows))
    first = sums[: public.size.ciphertext_bytes]
    if opened != plaintexts or key.decrypt(first, bits) != [sum(plaintexts[:SUMMANDS])]:
        sys.exit("Our code gave a wrong result.")
    return [owning, encrypting, decrypting, summing]


def time_phe(plaintexts: list[int]) -> Timings:
    (public, private), count = phe.generate_paillier_keypair(n_length=KEY_BITS), len(plaintexts)
    encrypting, ciphertexts = timed(count, lambda: list(map(public.raw_encrypt, plaintexts)))
    decrypting, opened = timed(count, lambda: list(map(private.raw_decrypt, ciphertexts)))
    numbers = [phe.EncryptedNumber(public, each) for each in ciphertexts[:SUMMANDS]]
    summing, sums = timed(count, lambda: [functools.reduce(operator.add, numbers) for _ in opened])
    if opened != plaintexts or private.decrypt(sums[0]) != sum(plaintexts[:SUMMANDS]):
        sys.exit("phe gave a wrong result.")
    return [None, encrypting, decrypting, summing]


def time_heu(python: str, scheme: str, plaintexts: list[int]) -> Timings:
    command = [python, str(Path(__file__).with_name("heu_timings.py"))]
    task = {"scheme": scheme, "bits": KEY_BITS, "plaintexts": plaintexts}
    text = json.dumps(task | {"summands": SUMMANDS, "repeats": REPEATS})
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"HEU failed with {scheme}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def show(name: str, timings: Timings) -> None:
    cells = ["" if seconds is None else f"{1000 * seconds:.3g}" for seconds in timings]
    print("|", " | ".join([name, *cells]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the Python of an environment that has sf-heu")
    options = parser.parse_args()

    rng = random.Random(0)
    batch = [rng.getrandbits(PLAINTEXT_BITS) for _ in range(MOST_PER_MESSAGE)]
    few = batch[:SUMMANDS]  # enough for code that takes one value at a time
    print("| Milliseconds for one value |", " | ".join(HEADINGS), "|")
    print("|---" * (1 + len(HEADINGS)) + "|")
    for group, subgroup in (("in the subgroup", True), ("in the full group", False)):
        key = SecretKey.generate(KeySize(KEY_BITS, subgroup))
        for wish in ["auto", path.GMP] if path.lanes_are_possible() else [path.GMP]:
            os.environ[path.VARIABLE] = wish
            used = path.paillier_path()
            show(f"Ours, {used}, {group}", time_ours(key, batch if used == path.LANES else few))
    for scheme in HEU_SCHEMES:
        show(f"HEU's {scheme}", time_heu(options.python, scheme, few))
    show("phe", time_phe(few))
    print("\nThe subgroup rests on a stronger assumption than the others; see docs/security.md.")


if __name__ == "__main__":
    main()
