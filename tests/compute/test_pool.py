import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from sparsefed.compute.choice import open_pool
from sparsefed.compute.pool import TASKS_PER_WORKER, InlinePool
from sparsefed.compute.processes import ProcessPool
from sparsefed.config.protocol import ComputeConfig
from sparsefed.errors import PeerError, SparsefedError
from sparsefed.protocols.prepared import plan as prepared_plan
from tests.support import tasks
from tests.support.parties import is_gone, wait_until
from tests.support.protocols import check_exact, make_spec, random_matrix


@pytest.fixture(scope="module")
def pools():
    with ProcessPool(2) as first, ProcessPool(2) as second:
        yield first, second


def test_results_keep_their_order_and_tasks_are_taken_lazily(pools):
    taken = []
    work = (taken.append(n) or (n, 0.05 * (n == 0)) for n in range(30))
    results = pools[0].map(tasks.slow_square, work)
    assert next(results) == 0 and len(taken) <= 2 * TASKS_PER_WORKER + 1
    assert list(results) == [n * n for n in range(1, 30)]


def test_a_lone_task_starts_no_worker():
    with ProcessPool(2) as pool:
        assert list(pool.map(os.getpid, [()])) == [os.getpid()]


def test_warming_returns_at_once_and_every_worker_imports(monkeypatch, tmp_path):
    gate = tmp_path / "gate"
    waiting = f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.01)"
    (tmp_path / "gated.py").write_text(waiting)
    monkeypatch.syspath_prepend(tmp_path)
    with ProcessPool(2) as pool:
        pool.warm(["gated", "no_such_module"])
        gate.touch()
        seen = dict(pool.map(tasks.has_imported, [("gated", 0.05)] * 6))
    assert seen and all(seen.values()) and os.getpid() not in seen


def test_one_worker_means_this_process():
    assert isinstance(open_pool(ComputeConfig(workers=1)), InlinePool)


@pytest.mark.parametrize("on_disk", [False, True])
def test_workers_read_a_store_and_let_go_of_it(pools, on_disk):
    pool, rows = pools[0], np.arange(24).reshape(6, 4)
    with pool.store(rows.shape, np.int64, on_disk) as store:
        store.append(rows[:2])
        store.append(rows[2:])
        shared = store.publish()
        sums = pool.map(tasks.row_sum, ((shared, n) for n in range(6)))
        assert list(sums) == rows.sum(axis=1).tolist()
    assert not any(pool.map(tasks.attached_stores, [()] * 6))


def test_a_tasks_error_reaches_the_caller(pools):
    with pytest.raises(PeerError, match="refused in a worker"):
        pools[0].submit(tasks.refuse).result()


def test_a_dead_worker_is_reported():
    with ProcessPool(1) as pool, pytest.raises(SparsefedError, match="worker process stopped"):
        pool.submit(tasks.die).result()


def test_busy_workers_die_with_their_party():
    script = (
        "import time; from sparsefed.compute.processes import ProcessPool\n"
        "pool = ProcessPool(2); list(pool.map(abs, [(1,), (2,)])); pool.submit(time.sleep, 600)\n"
        "print(flush=True); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as party:
        party.stdout.readline()
        workers = psutil.Process(party.pid).children()
        party.send_signal(signal.SIGKILL)
        wait_until(lambda: all(is_gone(worker.pid) for worker in workers))
    assert len(workers) == 2


@pytest.mark.parametrize(
    ("variant", "users", "factors"),
    [("prepared", 40, 20), ("ins", 20, 1000), ("ins-paper", 20, 3), ("nospa", 70, 2)],
)
def test_protocols_are_exact_on_worker_processes(monkeypatch, pools, variant, users, factors):
    monkeypatch.setattr(prepared_plan, "MESSAGE_COEFFICIENTS", 8192)
    spec = make_spec(variant, users, factors, epochs=2, buffer_bytes=2**28)
    check_exact(spec, random_matrix(users, 0.3), pools=pools)
