"""Sessions of one `serve` share nothing, however their work overlaps."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from sparsefed.errors import PeerError
from sparsefed.party.rating.session import connect
from sparsefed.transport.certificates import write_trial_set
from sparsefed.transport.channel import Channel
from tests.support.parties import (
    PATIENCE,
    USERS,
    Line,
    Service,
    ask,
    is_gone,
    ring_laplacian,
    scripted_channel,
    scripted_service,
    vectors,
    wait_until,
    write_links,
)

CLIENTS = 2
MANY = [f"user{number}" for number in range(150)]


def serving(folder, workers):
    write_trial_set(folder)
    ring = [(MANY[at - 1], MANY[at], 1.0) for at in range(len(MANY))]
    keys = {
        "data.links": write_links(folder / "many.csv", ring),
        "policy.allow_exact": "true",
        "policy.max_members": 256,
        "compute.workers": workers,
    }
    return Service(folder, folder, keys)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("serve"), 1) as running:
        yield running


def products_at_once(service, monkeypatch, when_done=None):
    """Clients hold their ciphertexts back until all have theirs, so the sessions work at once."""
    together, send, held = threading.Barrier(CLIENTS, timeout=PATIENCE), Channel.send, {}

    def send_together(channel, kind, payload=b""):
        if kind == "masks":
            held.setdefault(channel, []).append(bytes(payload))
        else:
            send(channel, kind, payload)

    def next_kind(channel, within=None, next_kind=Channel.next_kind):
        if channel in held:
            together.wait()
            for payload in held.pop(channel):
                send(channel, "masks", payload)
            released.append(channel)
        return next_kind(channel, within)

    def client(number):
        x = vectors(len(MANY), 20) * (number + 1)
        with connect(service.config(), MANY) as session:
            session.plan(20, 100, False)
            product = session.laplacian_product(x)
            done.wait()
            return product, ring_laplacian(x)

    released, done = [], threading.Barrier(CLIENTS, when_done, PATIENCE)
    monkeypatch.setattr(Channel, "send", send_together)
    monkeypatch.setattr(Channel, "next_kind", next_kind)
    with ThreadPoolExecutor(CLIENTS) as threads:
        outcomes = list(threads.map(client, range(CLIENTS)))
    assert len(set(released)) == CLIENTS
    return outcomes


def test_overlapping_sessions_without_workers_get_exact_products(service, monkeypatch):
    for product, expected in products_at_once(service, monkeypatch):
        assert np.array_equal(product, expected)


def test_overlapping_sessions_with_workers_get_exact_products(tmp_path, monkeypatch):
    def count_workers():
        seen.extend(len(psutil.Process(each).children()) for each in service.sessions())

    seen = []
    with serving(tmp_path, 2) as service:
        for product, expected in products_at_once(service, monkeypatch, count_workers):
            assert np.array_equal(product, expected)
        assert max(seen) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_session_is_a_new_program_with_none_of_the_servers_files(service):
    def files(process_id):
        folder = f"/proc/{process_id}/fd"
        found = [os.stat(f"{folder}/{name}") for name in os.listdir(folder) if int(name) > 2]
        return {(file.st_dev, file.st_ino) for file in found}

    wait_until(lambda: not service.sessions())
    with connect(service.config(), USERS), connect(service.config(), USERS):
        server, (first, second) = service.process.pid, service.sessions()
        assert psutil.Process(first).cmdline() != psutil.Process(server).cmdline()
        assert files(first).isdisjoint(files(server) | files(second))


def test_a_spare_that_was_killed_is_replaced(service):
    wait_until(lambda: not service.sessions())
    (spare,) = psutil.Process(service.process.pid).children()
    os.kill(spare.pid, signal.SIGKILL)
    wait_until(lambda: is_gone(spare.pid))
    with connect(service.config(), USERS) as session:
        assert session.linked.all()


def test_no_peer_can_stop_uninterrupted_work_or_free_its_turn_but_the_operator_can(tmp_path):
    keys = {"policy.max_sessions": 4, "peer.timeout": 3}
    with scripted_service(tmp_path, keys) as service, Line(service.port) as line:
        peers = [scripted_channel(service.config()) for _ in range(3)]
        peers.append(scripted_channel(service.config({"peer.address": f"localhost:{line.port}"})))
        unguarded, hanging_up, garbling, silent = peers
        stalled, *working = map(ask, peers, ["stall", "work", "work", "work"])
        line.cut.set()
        with garbling._writing:
            garbling._stream.write(b"\xee" * 100)
        hanging_up.close()
        time.sleep(keys["peer.timeout"] - 1)
        unguarded.close()
        wait_until(lambda: is_gone(stalled))
        time.sleep(2)  # the silent peer's session is past its grace too
        assert not any(map(is_gone, working))

        with scripted_channel(service.config()) as last:
            interrupted = ask(last, "work")
            with scripted_channel(service.config()) as late, pytest.raises(PeerError, match="busy"):
                ask(late, "work")
            for process in working:
                (tmp_path / f"go-{process}").touch()
            wait_until(lambda: all(map(is_gone, working)))
            service.process.terminate()
            assert service.process.wait(PATIENCE) == 0 and is_gone(interrupted)
        assert {int(path.name[5:]) for path in tmp_path.glob("done-*")} == set(working)
        assert "its process died" not in service.log
        garbling.close()
        silent.close()
