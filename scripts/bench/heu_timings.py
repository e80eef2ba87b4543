"""Time Paillier in SecretFlow's HEU, and print the seconds for one value as JSON.

`paillier_comparison.py` runs this with the Python of an environment that has `sf-heu`, and nothing
of ours. It sends the task as JSON on standard input.
"""

import functools
import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

from heu import phe


def main(scheme: str, bits: int, plaintexts: list[int], summands: int, repeats: int) -> None:
    def timed(work: Callable[[], list[Any]]) -> tuple[float, list[Any]]:
        seconds = []
        for _ in range(repeats):
            start, results = time.process_time(), work()
            seconds.append((time.process_time() - start) / len(results))
        return statistics.median(seconds), results

    kit = phe.setup(getattr(phe.SchemaType, scheme), bits)
    encrypt, decrypt = kit.encryptor().encrypt_raw, kit.decryptor().decrypt_raw
    add = kit.evaluator().add
    encrypting, ciphertexts = timed(lambda: list(map(encrypt, plaintexts)))
    decrypting, opened = timed(lambda: list(map(decrypt, ciphertexts)))
    summing, sums = timed(lambda: [functools.reduce(add, ciphertexts[:summands]) for _ in opened])
    if opened != plaintexts or decrypt(sums[0]) != sum(plaintexts[:summands]):
        sys.exit(f"{scheme} gave a wrong result.")
    print(json.dumps([None, encrypting, decrypting, summing]))


if __name__ == "__main__":
    main(**json.load(sys.stdin))
