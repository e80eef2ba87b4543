"""SIGHUP and the status page of one real `serve`, whose sessions last."""

import json
import socket
import sys
import time
from contextlib import closing
from datetime import timedelta
from http.client import HTTPConnection

import numpy as np
import psutil
import pytest

from sparsefed.config.peer import PolicyConfig
from sparsefed.errors import PeerError
from sparsefed.party.rating.session import connect
from sparsefed.party.social.ledger import Ledger
from sparsefed.transport import tls
from sparsefed.transport.certificates import LOOPBACK_NAMES, Authority
from tests.support.parties import (
    RING,
    USERS,
    ask,
    scripted_channel,
    scripted_service,
    tls_keys,
    wait_until,
    write_links,
    write_pairs,
)

TIMEOUT = 2
KEYS = {"policy.status_address": "127.0.0.1:0", "peer.timeout": TIMEOUT, "policy.epsilon_budget": 8}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with scripted_service(tmp_path_factory.mktemp("serve"), KEYS) as service:
        yield service
    assert "Traceback" not in service.log and service.process.returncode == 0


def test_the_status_page_has_these_figures_alone_and_probes_leave_no_trace(service):
    assert f"no {service.ledger} yet, so this begins an empty ledger" in service.log
    wait_until(lambda: not service.sessions())
    logged, before = service.log, service.metrics()
    for port in (service.port, service.status_port):
        socket.create_connection(("127.0.0.1", port)).close()
    with socket.create_connection(("127.0.0.1", service.status_port)):  # a mute one blocks nobody
        assert service.get("/health") == (200, '{"status": "ok"}')
    assert service.get("/")[0] == 404
    Ledger(PolicyConfig(ledger=str(service.ledger))).charge("CN=rating", 3, "a" * 32)
    with scripted_channel(service.config()) as channel:
        for event in ("requests", "requests", "refusals"):
            ask(channel, event)
        assert service.log == logged
    with pytest.raises(PeerError, match="allow_exact"):
        connect(service.config(), USERS)
    with socket.create_connection(("127.0.0.1", service.port)) as stranger:
        stranger.sendall(b"\x16")
    wait_until(lambda: not service.sessions() and "left during the TLS" in service.log)
    assert service.metrics() == {
        "sessions_total": before["sessions_total"] + 2,
        "requests_total": before["requests_total"] + 2,
        "refusals_total": before["refusals_total"] + 3,
        "healthy": 1,
        "store_writable": 1,
        "reload_failed": before["reload_failed"],
        "certificate_days_left": pytest.approx(365, abs=0.1),
        "epsilon_left CN=rating": 5,
        "suspended_series": 0,
    }


def test_the_metrics_come_in_the_format_asked_for_and_head_is_answered(service):
    def kind(method, **headers):
        with closing(HTTPConnection("127.0.0.1", service.status_port)) as connection:
            connection.request(method, "/metrics", headers=headers)
            return connection.getresponse().headers["Content-Type"]

    assert kind("GET").startswith("text/plain; version=0.0.4") and kind("HEAD") == kind("GET")
    assert "openmetrics" in kind("GET", Accept="application/openmetrics-text; version=1.0.0")


@pytest.mark.skipif(sys.platform != "linux", reason="sets another process's limit")
def test_a_disk_that_takes_no_write_fails_the_health_check_while_it_lasts(service):
    server = psutil.Process(service.process.pid)
    limits = server.rlimit(psutil.RLIMIT_FSIZE)
    server.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
    try:
        (status, body), figures = service.get("/health"), service.metrics()
    finally:
        server.rlimit(psutil.RLIMIT_FSIZE, limits)
    assert status == 503 and "cannot be written" in body
    assert figures["healthy"] == figures["store_writable"] == 0
    assert service.get("/health")[0] == 200


def test_a_corrupt_ledger_fails_the_health_check(service):
    service.ledger.write_text("{")
    try:
        status, body = service.get("/health")
        assert status == 503 and "ledger" in json.loads(body)["problem"]
        assert service.metrics()["healthy"] == 0
    finally:
        service.ledger.unlink()


def test_a_bad_file_changes_nothing_and_an_idle_session_stays_open(service):
    folder = service.certs
    expired = Authority().issue("social", LOOPBACK_NAMES, timedelta(hours=-1))
    with scripted_channel(service.config()) as channel:
        assert ask(channel, "outdated") is False
        idle_until = time.monotonic() + 2 * TIMEOUT
        for damage, complaint in [
            ({"links.csv": b"user,friend\n"}, "no link"),
            ({"links.csv": b"\x1f\x8b broken"}, "links.csv"),
            ({"social.key": b""}, "peer.key"),
            (dict(zip(("social.pem", "social.key"), expired, strict=True)), "expired on"),
            ({"social.yaml": b"policy: {peer: []}"}, "unknown key policy.peer"),
        ]:
            kept = {name: (folder / name).read_bytes() for name in damage}
            for name, content in damage.items():
                (folder / name).write_bytes(content)
            logged = service.reload()
            assert complaint in logged and logged.splitlines()[-1].startswith("error: ")
            for name, content in kept.items():
                (folder / name).write_bytes(content)
        time.sleep(max(idle_until - time.monotonic(), 0))
        assert ask(channel, "outdated") is False
    tls.dial(service.config().peer).close()
    assert service.metrics()["reload_failed"] == 1 and service.get("/health")[0] == 200


@pytest.fixture
def own_service(tmp_path):
    with scripted_service(tmp_path, KEYS) as service:
        yield service


def test_a_reload_takes_up_links_members_certificates_and_peers(own_service, caplog):
    service, server = own_service, psutil.Process(own_service.process.pid)
    files = server.num_fds()
    folder, old, new = service.certs, (service.certs / "ca.pem").read_bytes(), Authority()
    pairs = {name: new.issue(name) for name in ("shop", "bank", "former")}
    pairs["social"] = new.issue("social", LOOPBACK_NAMES, timedelta(days=10))
    write_pairs(folder, pairs)
    (folder / "ca.pem").write_bytes(old + new.certificate)
    assert "CN=social in peer.cert expires in 10.0 days" in service.reload()
    assert service.metrics()["certificate_days_left"] == pytest.approx(10, abs=0.1)
    shop, former, rating = (
        scripted_channel(service.config(tls_keys(folder, name)))
        for name in ("shop", "former", "rating")
    )
    assert "The social party's certificate expires in 10.0 days" in caplog.text
    with shop, former, rating:
        assert not any(ask(channel, "outdated") for channel in (shop, former, rating))
        write_links(folder / "links.csv", RING[:4])
        (folder / "members.txt").write_text("\n".join(USERS[:9]))
        (folder / "ca.pem").write_bytes(new.certificate)
        (folder / "social.yaml").write_text(
            "compute: {workers: 1, memory_limit: 9GB}\ndata: {members: members.txt}\n"
            "policy: {allow_exact: true, peers: [CN=shop, CN=bank, CN=rating]}"
        )
        assert "compute.memory_limit has changed, which takes a restart" in service.reload()
        wait_until(lambda: ask(shop, "outdated"))
        for channel, reason in [(former, "does not list"), (rating, "no longer holds")]:
            with pytest.raises(PeerError, match=reason):
                ask(channel, "outdated")
    with connect(service.config(tls_keys(folder, "bank")), USERS) as session:
        assert session.linked.sum() == 9
        sums = session.friend_sums(np.full((len(USERS), 1), 0.5))
    assert sums.ravel().nonzero()[0].tolist() == [0, 1, 2, 3]
    assert service.metrics().items() >= {"reload_failed": 0, "epsilon_left CN=bank": 8}.items()
    wait_until(lambda: (len(server.children()), server.num_fds()) == (1, files))
