"""Measure MulPIR on Paillier ciphertexts: its savings, and where it beats a download.

Every size is the length of a real message. The uncompressed forms are the same ciphertexts, with
both polynomials at the full modulus and no spare bits.
"""

import argparse
import time
from dataclasses import dataclass

from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.scheme import scheme_for, write_rows
from sparsefed.crypto.paillier.scheme import Encryptor, SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.crypto.pir.plan import MULPIR, SEALPIR, PirPlan, Variant
from sparsefed.crypto.pir.scheme import Client, Server, switch_down
from sparsefed.spans import chunks

KEY_BITS = 3072
PAPER_SAVINGS = {"seeding": 2.0, "switching": 2.4}
MB = 10**6


@dataclass(frozen=True)
class Measurement:
    plan: PirPlan
    keys: int
    query: int
    unseeded_query: int
    reply: int
    unswitched_reply: int
    server_seconds: float

    def winning_queries(self, keys: int) -> int:
        """The most queries that, with ``keys`` bytes of keys, move less than a download."""
        database = self.plan.records * self.plan.record_bytes
        return max(0, (database - keys - 1) // (self.query + self.reply))


def make_database(records: int) -> tuple[SecretKey, bytes]:
    """Ciphertexts of 0, 1, 2 and so on."""
    key = SecretKey.generate(KeySize(KEY_BITS))
    return key, Encryptor.plan(key, records, 16 << 20).encrypt_all(range(records))


def whole_size(plan: PirPlan, ciphertext: object) -> int:
    polynomials = seal_io.ciphertext_array(ciphertext)
    return sum(len(write_rows(rows, plan.params.primes)) for rows in polynomials)


def measure(variant: Variant, key: SecretKey, database: bytes, records: int) -> Measurement:
    plan = PirPlan(variant, records, KeySize(KEY_BITS).ciphertext_bytes, wanted=1)
    cells = chunks(memoryview(database)[: records * plan.record_bytes], plan.cell_bytes)
    client = Client(plan)
    server = Server(plan, client.keys)
    cell, place = divmod(records - 1, plan.records_per_cell)
    query = client.query(cell)

    start = time.process_time()
    (result,) = server.evaluate([query], cells.__getitem__)
    seconds = time.process_time() - start

    reply = b"".join(switch_down(plan, ciphertext) for ciphertext in result)
    record = chunks(client.extract(reply), plan.record_bytes)[place]
    if key.decrypt(record, records.bit_length()) != [records - 1]:
        raise SystemExit("PIR returned the wrong record.")
    unseeded = whole_size(plan, scheme_for(plan.params).expand(query))
    unswitched = sum(whole_size(plan, ciphertext) for ciphertext in result)
    return Measurement(
        plan, len(client.keys), len(query), unseeded, len(reply), unswitched, seconds
    )


def print_savings(found: Measurement) -> None:
    print("| MulPIR | Without, bytes | With, bytes | Saving | Paper |\n|---|---|---|---|---|")
    for name, without, size in (
        ("seeding", found.unseeded_query, found.query),
        ("switching", found.unswitched_reply, found.reply),
    ):
        print(
            f"| {name} | {without:,} | {size:,} | {without / size:.2f}× | {PAPER_SAVINGS[name]}× |"
        )


def print_crossover(rows: list[Measurement]) -> None:
    print(
        "\n| Scheme | Ciphertexts | Download, MB | Keys, MB | Query and reply, MB "
        "| PIR moves less up to, queries | The same, keys aside | Server CPU-s, one query |"
    )
    print("|---" * 8 + "|")
    for found in rows:
        plan = found.plan
        print(
            f"| {plan.variant.name} | {plan.records:,} "
            f"| {plan.records * plan.record_bytes / MB:.2f} | {found.keys / MB:.2f} "
            f"| {(found.query + found.reply) / MB:.3f} | {found.winning_queries(found.keys)} "
            f"| {found.winning_queries(0)} | {found.server_seconds:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--records", type=int, nargs="+", default=[2**12, 2**14, 2**16], help="database sizes"
    )
    sizes = parser.parse_args().records
    if min(sizes) < 1:
        parser.error("--records must be positive")
    key, database = make_database(max(sizes))
    measure(MULPIR, key, database, 1)  # loads compiled code, so that no timing includes it
    rows = [measure(v, key, database, size) for v in (MULPIR, SEALPIR) for size in sizes]
    print_savings(rows[0])
    print_crossover(rows)


if __name__ == "__main__":
    main()
