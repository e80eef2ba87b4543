"""Each party on a real Dask scheduler of its own, with two worker processes."""

import os
import signal
import socket
import sys
from contextlib import nullcontext
from subprocess import DEVNULL, Popen
from threading import Timer
from types import SimpleNamespace

import numpy as np
import pytest

from sparsefed.compute.child import import_path
from sparsefed.compute.choice import open_pool
from sparsefed.config.protocol import ComputeConfig
from sparsefed.errors import ConfigError, SparsefedError
from sparsefed.protocols.prepared import plan as prepared_plan
from tests.support import tasks
from tests.support.parties import wait_until
from tests.support.protocols import check_exact, make_spec, random_matrix, random_values, run

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
cluster_module = pytest.importorskip("sparsefed.compute.cluster")

SPOILT = SimpleNamespace(tls_client_cert="absent.pem", tls_client_key="secret")
ENCRYPTED_ONLY = {"distributed.comm.require-encryption": True}


def local_cluster(workers=2, **options):
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options)


def connect(cluster):
    return open_pool(ComputeConfig(scheduler=cluster.scheduler_address))


def test_clusters_give_the_local_result_even_when_workers_are_killed(monkeypatch, cluster_of):
    monkeypatch.setattr(prepared_plan, "MESSAGE_COEFFICIENTS", 4096)
    spec = make_spec("prepared", 40, 100, epochs=20)
    matrix, values = random_matrix(40, 0.3), random_values(spec)
    local = run(spec, matrix, values)
    second, _ = cluster_of(2)
    with local_cluster() as first, connect(first) as rating, connect(second) as social:
        assert rating.identity != social.identity
        with connect(first) as again:
            assert again.identity == rating.identity
        for variant in ("ins", "sen"):
            check_exact(make_spec(variant, 5, 2), random_matrix(5, 0.6), pools=(rating, social))

        # Each party loses a worker just as it sends its third message, with tasks under way.
        victims, sent = {"masks": rating, "products": social}, []

        def kill_midway(kind, payload):
            sent.append(kind)
            if kind in victims and sent.count(kind) == 3:
                os.kill(min(victims.pop(kind)._client.run(os.getpid).values()), signal.SIGKILL)
            return payload

        outcome = check_exact(spec, matrix, values, pools=(rating, social), tamper=kill_midway)
    assert not victims
    np.testing.assert_array_equal(outcome.opened, local.opened)
    assert outcome.transcript == local.transcript  # nothing was sent a second time
    assert len(outcome.payloads("masks")) == prepared_plan.choose(spec).inputs > 10


@pytest.fixture(scope="module")
def cluster_of():
    """A default scheduler, and workers that nobody restarts."""
    with local_cluster(0) as cluster, distributed.Client(cluster) as client:
        assert client.amm.running()
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--nthreads", "1"]
        command += ["--memory-limit", "2GB"]
        environment = os.environ | {"PYTHONPATH": import_path()}
        workers = []

        def refilled(least):
            for _ in range(least - len(client.nthreads())):
                workers.append(Popen(command, env=environment, stderr=DEVNULL))
            client.wait_for_workers(least, timeout=120)
            return cluster, client

        yield refilled
        for worker in workers:
            worker.kill()
            worker.wait()


def holders(client):
    return sum(map(bool, client.run(tasks.stored_bytes).values()))


def kill_unnoticed(client, worker):
    """The worker answers no more, and the scheduler learns of it a moment later."""
    process = client.run(os.getpid, workers=[worker])[worker]
    os.kill(process, signal.SIGSTOP)
    Timer(0.5, os.kill, [process, signal.SIGKILL]).start()


def kill_fullest(client):
    """Let the Active Memory Manager drop what it likes first. Returns what each worker held."""
    client.amm.run_once()
    held = client.run(tasks.stored_bytes)
    fullest = max(held, key=held.get)
    os.kill(client.run(os.getpid, workers=[fullest])[fullest], signal.SIGKILL)
    return sorted(held.values())


def test_four_workers_divide_the_ciphertexts_and_one_is_lost_late(monkeypatch, cluster_of):
    monkeypatch.setattr(prepared_plan, "MESSAGE_COEFFICIENTS", 4096)
    spec = make_spec("prepared", 150, 20, epochs=4)
    plan, matrix, sent, held = prepared_plan.choose(spec), random_matrix(150, 0.1), [], []
    cluster, client = cluster_of(4)

    def kill_late(kind, payload):
        sent.append(kind)
        if kind == "products" and sent.count(kind) == plan.replies - 5:
            held.append(kill_fullest(client))
        if kind == "products" and sent.count(kind) == plan.replies:
            held.append(sorted(client.run(tasks.stored_bytes).values()))
        return payload

    with connect(cluster) as pool:
        assert 2 * 10**9 < pool.room_bytes() < 3 * 0.6 * 2 * 10**9
        pool.workers = 1  # so that the last tasks start only after the loss
        check_exact(spec, matrix, pools=(None, pool), tamper=kill_late)
    before, after = held
    assert sum(before) == sum(after) < 1.5 * plan.inputs * plan.params.ciphertext_bytes
    assert len(before) == 4 and before[-1] <= sum(before) / 3
    assert len(after) == 3 and after[-1] <= sum(after) * 0.4
    assert sent.count("products") == plan.replies  # no mask went out in a second form


@pytest.mark.parametrize(("variant", "users", "factors"), [("ins", 12, 2000), ("sen", 200, 1)])
def test_other_protocols_outlive_a_worker(monkeypatch, cluster_of, variant, users, factors):
    monkeypatch.setattr("sparsefed.compute.pool.TASKS_PER_WORKER", 0)  # no task runs ahead
    cluster, client = cluster_of(2)
    spec, held = make_spec(variant, users, factors, epochs=2), []

    def kill_once(kind, payload):
        if kind == "sums" and not held:
            held.extend(kill_fullest(client))
        return payload

    with connect(cluster) as pool:
        pools = (pool, None) if variant == "ins" else (None, pool)
        check_exact(spec, random_matrix(users, 2 / users), pools=pools, tamper=kill_once)
    assert held[-1] > 0


def test_a_whole_store_outlives_its_last_copy(cluster_of):
    cluster, client = cluster_of(2)
    content = np.arange(24).reshape(6, 4)
    with connect(cluster) as pool, pool.store(content.shape, np.int64) as store:
        store.append(content)
        shared = store.publish()
        assert pool.submit(tasks.row_sum, shared, 2).result() == 38
        wait_until(lambda: client.amm.run_once() or holders(client) == 1)
        assert kill_fullest(client)[-2:] == [0, content.nbytes]
        assert list(pool.map(tasks.row_sum, [(shared, 2), (shared, 3)])) == [38, 54]


def test_a_task_follows_its_part_off_a_retired_worker(cluster_of):
    cluster, client = cluster_of(2)
    with connect(cluster) as pool, pool.store((1, 2), np.int64) as store:
        store.append(np.array([3, 4]))
        shared = store.publish(range(1))
        pending = [pool.submit(tasks.row_sum, shared, 0, 0.5) for _ in range(3)]
        client.retire_workers([shared.home], close_workers=True)
        assert [each.result() for each in pending] == [7, 7, 7]


def test_a_result_that_is_lost_while_it_is_fetched_is_made_again(cluster_of):
    cluster, client = cluster_of(2)
    with connect(cluster) as pool, pool.store((1, 2), np.int64) as store:
        store.append(np.array([3, 4]))
        shared = store.publish(range(1))
        pending = pool.submit(tasks.row_sum, shared, 0)
        wait_until(pending._future.done)
        # With a copy of the part elsewhere, Dask keeps the task, and waits for its home for ever.
        client.amm.stop()
        pool._client.replicate(shared.future)
        kill_unnoticed(client, shared.home)
        try:
            assert pending.result() == 7
        finally:
            client.amm.start()


def test_a_worker_that_is_lost_while_a_whole_store_is_copied_is_passed_over(cluster_of):
    cluster, client = cluster_of(2)
    with connect(cluster) as pool, pool.store((1, 2), np.int64) as store:
        store.append(np.array([3, 4]))
        kill_unnoticed(client, max(client.nthreads()))
        assert pool.submit(tasks.row_sum, store.publish(), 0).result() == 7


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_cluster_that_is_gone_is_an_error_not_a_wait(monkeypatch, lost):
    monkeypatch.setattr(cluster_module, "WORKER_WAIT_SECONDS", 0.1)
    monkeypatch.setitem(dask.config.get("distributed.comm.timeouts"), "connect", "2s")
    with local_cluster(1, processes=False, protocol="tcp://") as cluster, connect(cluster) as pool:
        cluster.sync(cluster.workers[0].close)
        pending = pool.submit(abs, -1)
        if lost == "scheduler":
            pool._client._timeout = 1  # for which Dask tries to reconnect
            cluster.sync(cluster.scheduler.close)
        with pytest.raises(SparsefedError, match=lost):
            pending.result()
        with pytest.raises(SparsefedError, match=lost):
            pool.submit(abs, -1).result()


@pytest.mark.parametrize(
    ("source", "has"),
    [("raise ModuleNotFoundError", "no sparsefed"), ("__version__ = '0.0.1'", "sparsefed 0.0.1")],
)
def test_a_worker_without_our_sparsefed_is_named_at_once(cluster_of, tmp_path, source, has):
    (tmp_path / "sparsefed.py").write_text(source)
    cluster, client = cluster_of(1)
    worker = min(client.nthreads())
    hide = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); "
    hide += "sys.kept = sys.modules.pop('sparsefed', None)"
    restore = "import sys; del sys.path[0]; sys.modules.pop('sparsefed', None); "
    restore += "sys.kept and sys.modules.update(sparsefed=sys.kept)"
    client.run(exec, hide, workers=[worker])
    try:
        with pytest.raises(ConfigError, match=f"worker at {worker} has {has}. Install"):
            connect(cluster)
    finally:
        client.run(exec, restore, workers=[worker])


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ConfigError, match="no Dask scheduler answers"):
            open_pool(ComputeConfig(scheduler=address))


def tls_settings(ours, authority):
    files = {"ca-file": authority.tls_ca_file, "client.cert": ours.tls_client_cert}
    files["client.key"] = ours.tls_client_key
    return dask.config.set({f"distributed.comm.tls.{key}": text for key, text in files.items()})


def test_tls_works_through_dasks_settings_and_each_mistake_gets_advice(monkeypatch):
    right, wrong = distributed.Security.temporary(), distributed.Security.temporary()
    with local_cluster(1, security=right, protocol="tls://", processes=False) as cluster:
        address = cluster.scheduler_address
        with tls_settings(right, right), connect(cluster) as pool:
            assert address.startswith("tls://") and pool.submit(abs, -3).result() == 3

        monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 1)
        plain = address.replace("tls", "tcp")
        for settings, target, advice in [
            (nullcontext, address, "needs Dask's own TLS settings.*CA_FILE"),
            (lambda: tls_settings(right, wrong), address, "one authority must have signed"),
            (lambda: tls_settings(wrong, right), address, "certificate"),
            (lambda: tls_settings(SPOILT, right), address, "cannot load its TLS files"),
            (nullcontext, plain, "whether it listens on tls://"),
            (lambda: dask.config.set(ENCRYPTED_ONLY), plain, "require encryption"),
        ]:
            with settings(), pytest.raises(ConfigError, match=advice) as caught:
                open_pool(ComputeConfig(scheduler=target))
            assert "secret" not in str(caught.value)
