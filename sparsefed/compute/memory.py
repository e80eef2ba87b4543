"""One party's memory: how its limit is divided, and how much it has used.

A sandbox may hide any figure of use. A coarser one, or 0, then stands in, and nothing is raised.
"""

import ctypes
import gc
import math
import os
import re
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sparsefed.compute.host import cores, memory_bytes
from sparsefed.errors import LimitError

if TYPE_CHECKING:  # workers import this module, and pydantic would slow their start
    from sparsefed.config.protocol import ComputeConfig

MB = 10**6
# Allowances for what is not a protocol's buffer. They follow from public sizes alone, because
# the plan that depends on them shows in the sizes of messages.
PROCESS_BYTES = {"rating": 750 * MB, "social": 350 * MB}  # libraries, and messages in flight
WORKER_BYTES = 250 * MB
USER_BYTES = 1500  # one user's id, and ratings or links
VALUE_BYTES = {"rating": 100, "social": 50}  # the copies of one value of X: model, shares, wire
MIN_BUFFER_BYTES = 32 * MB
EXCESS_STEP_BYTES = 250 * MB
SAMPLE_SECONDS = 0.05
PROCESSES = Path("/proc")
M_ARENA_MAX = -8  # from glibc's malloc.h

stored: dict[str, int] = {}  # the bytes of each store that lives in memory
worker_ids: set[int] = set()
_peak = 0
_sampled_at = 0.0


def limit_bytes(config: "ComputeConfig") -> int:
    return int(config.memory_limit or memory_bytes() // 2)


def workers(config: "ComputeConfig") -> int:
    """How many local workers to run. Unless told, they get at most a third of the memory."""
    if config.workers is not None:
        return config.workers
    return max(1, min(cores(), limit_bytes(config) // 3 // WORKER_BYTES))


def overhead_bytes(role: str, users: int, factors: int, worker_count: int) -> int:
    """The allowance for all but the protocol's buffers. One worker is the party's own process."""
    for_workers = worker_count * WORKER_BYTES if worker_count > 1 else 0
    return PROCESS_BYTES[role] + for_workers + users * (USER_BYTES + factors * VALUE_BYTES[role])


def _excess_bytes(users: int, factors: int) -> int:
    """How much more this process holds than is allowed for, as with very many ratings a user.

    The social party sees the result, so it is coarse. That party never does the same: its memory
    depends on the links.
    """
    excess = resident_bytes(os.getpid()) - overhead_bytes("rating", users, factors, 1)
    return math.ceil(max(excess, 0) / EXCESS_STEP_BYTES) * EXCESS_STEP_BYTES


def buffer_bytes(config: "ComputeConfig", role: str, users: int, factors: int) -> int:
    """What the limit leaves for the buffers of the "rating" or the "social" party."""
    overhead = overhead_bytes(role, users, factors, 1 if config.scheduler else workers(config))
    if role == "rating" and config.memory_limit:
        overhead += _excess_bytes(users, factors)
    left = limit_bytes(config) - overhead
    if left < MIN_BUFFER_BYTES:
        raise LimitError(
            f"The {role} party needs about {(overhead + MIN_BUFFER_BYTES) // MB + 1} MB for "
            f"{users:,} users with {factors} factors. Raise its compute.memory_limit, or lower "
            "compute.workers."
        )
    return left


def resident_bytes(process_id: int) -> int:
    """Resident memory without mapped stores, which are counted once, in ``stored``."""
    sizes = _status_bytes(process_id)
    if sizes.get(b"RssAnon"):
        return sizes[b"RssAnon"] + sizes.get(b"RssFile", 0)
    with suppress(Exception):  # psutil has errors of many kinds for a /proc that it does not know
        import psutil

        return psutil.Process(process_id).memory_info().rss
    return 0


def _status_bytes(process_id: int) -> dict[bytes, int]:
    """The sizes that Linux lists for a process."""
    with suppress(OSError):
        status = (PROCESSES / str(process_id) / "status").read_bytes()
        return {name: int(size) * 1024 for name, size in re.findall(rb"(\w+):\s*(\d+) kB", status)}
    return {}


def use_one_heap() -> None:
    """Have new threads share glibc's main heap. Their own would keep what ``give_back`` frees."""
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def give_back() -> None:
    """Free this process's garbage, and return to the system what glibc would keep of it."""
    gc.collect()
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def sample() -> None:
    """Note the memory now in use, unless that was done a moment ago."""
    global _peak, _sampled_at
    if time.monotonic() - _sampled_at >= SAMPLE_SECONDS:
        _sampled_at = time.monotonic()
        resident = sum(map(resident_bytes, [os.getpid(), *worker_ids]))
        _peak = max(_peak, resident + sum(list(stored.values())))


def peak_bytes() -> int:
    """The most memory that this process, its local workers and its stores were seen to hold."""
    sample()
    return max(_peak, _own_peak_bytes())


def _own_peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Not ru_maxrss: on Linux a child inherits its parent's.
    return _status_bytes(os.getpid()).get(b"VmHWM") or resident_bytes(os.getpid())
