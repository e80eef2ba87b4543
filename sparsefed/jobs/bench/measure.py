"""One timed run of a protocol between two fresh processes, checked against the clear product."""

import socket
import statistics
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
import tenseal.sealapi as seal
from scipy import sparse

from sparsefed.compute.child import Worker
from sparsefed.compute.memory import resident_bytes
from sparsefed.config.protocol import ComputeConfig
from sparsefed.errors import PeerError, SparsefedError
from sparsefed.jobs.bench import party_process
from sparsefed.protocols.spec import ProductSpec

SAMPLE_SECONDS = 0.1
SAMPLE_SHARE = 0.02  # of a core at most, since the parties need the cores
UNIT_DEGREE, UNIT_PRIMES, UNIT_MODULUS, UNIT_REPEATS = 8192, [60, 60, 60], 1 << 44, 200


@dataclass(frozen=True)
class Phase:
    """What a run had cost at some moment: time, bytes each way, and changes of direction."""

    seconds: float
    to_social: float
    to_rating: float
    rounds: float
    parts: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def bytes(self) -> float:
        return self.to_social + self.to_rating


@dataclass(frozen=True)
class Measurement:
    """The costs of one run."""

    setup: Phase
    total: Phase  # set-up included
    peak_bytes: float  # both parties and their workers at once
    party_peak_bytes: dict[str, float] = field(default_factory=dict)


def unit_seconds() -> float:
    """The yardstick for time: one SEAL public-key encryption at N = 8192."""
    settings = seal.EncryptionParameters(seal.SCHEME_TYPE.BFV)
    settings.set_poly_modulus_degree(UNIT_DEGREE)
    settings.set_coeff_modulus(seal.CoeffModulus.Create(UNIT_DEGREE, UNIT_PRIMES))
    settings.set_plain_modulus(UNIT_MODULUS)
    context, key = seal.SEALContext(settings, True, seal.SEC_LEVEL_TYPE.TC128), seal.PublicKey()
    seal.KeyGenerator(context).create_public_key(key)
    encryptor, plaintext = seal.Encryptor(context, key), seal.Plaintext("1")
    ciphertext, times = seal.Ciphertext(), []
    for _ in range(UNIT_REPEATS):
        start = time.perf_counter()
        encryptor.encrypt(plaintext, ciphertext)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(spec: ProductSpec, matrix: sparse.csr_array, compute: ComputeConfig) -> Measurement:
    """Run the protocol between two new processes. Raise if a product is wrong."""

    def play(party: Worker, links: sparse.csr_array | None) -> dict[str, Any]:
        return party.call(party_process.play, spec, local_workers, links)

    local_workers = compute.model_copy(update={"scheduler": None})
    with ThreadPoolExecutor(2) as threads, ExitStack() as stack:
        rating, social = (stack.enter_context(closing(Worker(end))) for end in socket.socketpair())
        calls = threads.submit(play, rating, None), threads.submit(play, social, matrix)
        peak, party_peaks = _watch({"rating": rating, "social": social}, until=calls[0])
        if failures := [error for call in calls if (error := call.exception())]:
            raise min(failures, key=lambda error: isinstance(error, PeerError))  # the cause
    outcome = calls[0].result()
    if outcome["checksums"] != [
        party_process.checksum(matrix @ x) for x in party_process.inputs(spec)
    ]:
        raise SparsefedError(f"The shares of `{spec.name}` do not add up to the clear product.")
    return Measurement(Phase(**outcome["setup"]), Phase(**outcome["total"]), peak, party_peaks)


def _watch(parties: dict[str, Worker], until: Future[Any]) -> tuple[float, dict[str, float]]:
    """Sample the memory of both parties until the rating party is done."""
    peak, peaks = 0.0, dict.fromkeys(parties, 0.0)
    while not until.done():
        began = time.thread_time()
        now = {role: _memory(party.process.pid) for role, party in parties.items()}
        peak = max(peak, sum(now.values()))
        peaks = {role: max(peaks[role], now[role]) for role in parties}
        time.sleep(max(SAMPLE_SECONDS, (time.thread_time() - began) / SAMPLE_SHARE))
    return peak, peaks


def _memory(process_id: int) -> int:
    """A party with its workers. Libraries count once for each process, and stores once."""
    total = 0
    with suppress(psutil.Error, OSError):
        party = psutil.Process(process_id)
        for process in (party, *party.children()):
            total += resident_bytes(process.pid)
        if sys.platform == "linux":
            # Stores count whole, whether or not any process has their pages mapped.
            files = Path(f"/proc/{process_id}/fd").iterdir()
            stores = {f.stat() for f in files if f.readlink().name.startswith("memfd:store")}
            total += sum({status.st_ino: status.st_blocks * 512 for status in stores}.values())
    return total
