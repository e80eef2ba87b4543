"""`sparsefed serve` on loopback: each refusal is clear, and the service goes on."""

import contextlib
import json
import os
import shutil
import signal
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import psutil
import pytest

from sparsefed.errors import ConfigError, PeerError
from sparsefed.party.agreement import settings_of
from sparsefed.party.messages import SESSION_VERSION, Hello
from sparsefed.party.rating.session import connect
from sparsefed.transport import frames, tls
from sparsefed.transport.certificates import LOOPBACK_NAMES, Authority
from sparsefed.transport.channel import Channel
from sparsefed.transport.frames import Frame
from tests.support.parties import (
    PATIENCE,
    USERS,
    Line,
    Service,
    intermediate,
    is_gone,
    ring_laplacian,
    tls_keys,
    vectors,
    wait_until,
    write_pairs,
)

TIMEOUT = 3
PREAMBLE = frames.encode_preamble(None)


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("certs"), Authority()
    (folder / "ca.pem").write_bytes(authority.certificate)
    pairs = {
        "social": authority.issue("social", LOOPBACK_NAMES),
        "rating": authority.issue("rating"),
        "unlisted": authority.issue("unlisted"),
        "expired": authority.issue("rating", lifetime=timedelta(hours=-1)),
        "foreign": Authority().issue("rating"),
    }
    write_pairs(folder, pairs)
    return folder


@pytest.fixture(scope="module")
def running(tmp_path_factory, certs):
    keys = {
        "policy.allow_exact": "true",
        "policy.peers": "[CN=rating]",
        "peer.timeout": TIMEOUT,
        "limits.value_bits": 15,
        "protocol.insecure_test_paillier_bits": "null",
    }
    with Service(tmp_path_factory.mktemp("serve"), certs, keys) as service:
        yield service
        with connect(service.config(), USERS) as session:  # it has outlived every test
            assert session.linked.all()


@pytest.fixture
def service(running):
    """The shared service, which must keep no process after a test."""
    start = len(running.log)
    running.says = lambda text: wait_until(lambda: text in running.log[start:])
    yield running
    wait_until(lambda: not running.sessions())
    assert "Traceback" not in running.log and "unexpected" not in running.log[start:]


def train(config):
    with connect(config, USERS) as session:
        session.plan(3, 2, False)
        return [session.laplacian_product(vectors()) for _ in range(2)]


def before_sending(monkeypatch, target, change):
    send = Channel.send

    def patched(channel, kind, payload=b""):
        send(channel, kind, change(bytes(payload)) if kind == target else payload)

    monkeypatch.setattr(Channel, "send", patched)


def tls_socket(service, context=None):
    context = context or tls.make_context(service.config().peer, server=False)
    raw = socket.create_connection(("127.0.0.1", service.port), PATIENCE)
    return context.wrap_socket(raw, server_hostname="localhost")


def read_to_end(sock):
    return b"".join(iter(lambda: sock.recv(4096), b""))


def test_a_session_gets_its_products_and_is_logged(service):
    assert np.array_equal(train(service.config())[1], ring_laplacian(vectors()))
    service.says("CN=rating at 127.0.0.1")
    service.says("Released 2 × exact social term for 12 users and 3 factors over `prepared`")
    assert "user1" not in service.log


@pytest.mark.parametrize(
    ("name", "told", "logged"),
    [
        ("expired", "as expired", "certificate has expired"),
        ("foreign", "another authority", "unable to get local issuer"),
        ("unlisted", "policy.peers", "does not list the certificate subject CN=unlisted"),
    ],
)
def test_a_wrong_certificate_is_refused(service, name, told, logged):
    with pytest.raises(PeerError, match=told):
        connect(service.config(tls_keys(service.certs, name)), USERS)
    service.says(logged)


def test_no_certificate_is_refused(service):
    context = ssl.create_default_context(cafile=service.certs / "ca.pem")
    with tls_socket(service, context) as sock, pytest.raises(ssl.SSLError, match="REQUIRED"):
        sock.recv(1)
    service.says("it showed no certificate")


def test_older_tls_and_no_tls_are_refused(service):
    context = ssl.create_default_context(cafile=service.certs / "ca.pem")
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        tls_socket(service, context)
    with socket.create_connection(("127.0.0.1", service.port), PATIENCE) as sock:
        sock.sendall(PREAMBLE)
        assert b"sparsefed" not in read_to_end(sock)
    service.says("does not speak TLS 1.3")


def test_silent_clients_block_nobody_and_are_dropped(service):
    with contextlib.ExitStack() as stack:
        mute = stack.enter_context(socket.create_connection(("127.0.0.1", service.port), PATIENCE))
        # More of them than there are sessions, all authenticated and all sending heartbeats.
        idle = [stack.enter_context(tls.dial(service.config().peer)) for _ in range(5)]
        connect(service.config(), USERS).close()
        assert mute.recv(1) == b""
        for channel in idle:
            with pytest.raises(PeerError, match=f"sent no message within {TIMEOUT} s"):
                channel.recv("user-count")
    service.says("did not finish a TLS handshake")


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (frames.PREAMBLE.pack(b"sparsefed", 2, 0), "different wire versions, 2 and 1"),
        (b"GET / HTTP/1.1\r\n", "does not speak sparsefed's protocol"),
        (PREAMBLE + b"\xee" * frames.HEADER.size, "garbled frame"),
        (PREAMBLE + frames.HEADER.pack(Frame.MESSAGE, b"hello", 2**32 - 1), "oversized frame"),
    ],
    ids=["version", "magic", "garbled", "oversized"],
)
def test_a_broken_frame_is_refused(service, data, complaint):
    with tls_socket(service) as sock:
        sock.sendall(data)
        assert complaint.encode() in read_to_end(sock)
    service.says(complaint)


def test_a_truncated_frame_is_logged(service):
    with tls_socket(service) as sock:
        sock.recv(frames.PREAMBLE.size)
        sock.sendall(PREAMBLE + frames.encode_header(Frame.MESSAGE, 100, "hello") + b"{")
    service.says("'hello' message truncated")


@pytest.mark.parametrize(
    ("kind", "change", "complaint"),
    [
        (
            "hello",
            {"version": 1, "novelty": 1},
            f"version 1 and the social party {SESSION_VERSION}",
        ),
        ("hello", {"users": "many"}, "garbled: its users"),
        ("hello", {"users": 10**8}, r"limit was passed \(see compute\.memory_limit"),
        ("hello", {"cluster": "0" * 20_000}, "oversized"),
        ("job", {}, "out of order"),
    ],
    ids=["version", "garbled", "too many users", "oversized", "out of order"],
)
def test_a_wrong_first_message_is_refused(service, kind, change, complaint):
    hello = Hello(settings=settings_of(service.config()), users=3, cluster=None)
    with tls.dial(service.config().peer) as channel, pytest.raises(PeerError, match=complaint):
        channel.send(kind, json.dumps(hello.model_dump() | change).encode())
        channel.recv("user-count")


def test_a_mismatch_is_named_on_both_sides(service):
    with pytest.raises(ConfigError, match=r"limits\.value_bits is 12 for the rating party and 15"):
        connect(service.config({"limits.value_bits": 12}), USERS)
    service.says("limits.value_bits is 12")


@pytest.mark.parametrize(
    ("name", "kind", "change"),
    [
        ("prepared", "blinded", lambda data: b"\xff" * len(data)),
        ("prepared", "bfv-key", lambda data: b"\xff" * len(data)),
        ("prepared", "masks", lambda data: b"\xff" * len(data)),
        ("prepared", "masks", lambda data: data[:-1]),
        ("prepared", "masked-x", lambda data: data + b"\0"),
        ("sen", "records", lambda data: b"\xff" * len(data)),
    ],
    ids=["points", "key", "ciphertext", "truncated ciphertext", "long values", "Paillier"],
)
def test_garbled_cryptography_is_refused(service, kind, name, change):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(PeerError, match="ended the session"):
        before_sending(patch, kind, change)
        train(service.config({"protocol.name": name}))
    service.says("Ended early")


def test_a_cut_line_ends_both_sides_with_one_message(service, monkeypatch):
    """In the matching, the preparation and an epoch. The three wait at once."""
    send, own = Channel.send, threading.local()

    def cutting_send(channel, kind, payload=b""):
        if kind == own.kind:
            own.line.cut.set()
        send(channel, kind, payload)

    def cut_at(kind):
        with Line(service.port) as own.line:
            own.kind, keys = kind, {"peer.address": f"localhost:{own.line.port}"}
            with pytest.raises(PeerError, match=f"silent for {TIMEOUT} s"):
                train(service.config(keys, {"peer.timeout": TIMEOUT}))
            assert own.line.cut.is_set()
            logged = f"Ended early: the rating party has been silent for {TIMEOUT} s"
            wait_until(lambda: service.log.count(logged) == 3)

    monkeypatch.setattr(Channel, "send", cutting_send)
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(cut_at, ["blinded", "masks", "masked-x"]))


def test_a_session_that_dies_takes_no_other_with_it(service):
    with connect(service.config(), USERS) as session:
        os.kill(service.sessions()[0], signal.SIGKILL)
        with pytest.raises(PeerError, match="closed the connection"):
            session.friend_sums(vectors())
    service.says("its process died")


def test_a_busy_server_says_so_and_a_killed_one_leaves_no_process(tmp_path, certs):
    with Service(
        tmp_path, certs, {"policy.allow_exact": True, "policy.max_sessions": 1}
    ) as service:
        with connect(service.config(), USERS):
            with pytest.raises(PeerError, match="busy"):
                connect(service.config(), USERS)
            children = [child.pid for child in psutil.Process(service.process.pid).children()]
            assert len(children) == 2  # the session and the spare
            service.process.kill()
            wait_until(lambda: all(map(is_gone, children)))
        assert "data.members is not set" in service.log and "authorities" not in service.log


def test_a_stopped_server_tells_its_peers_and_leaves_no_process(tmp_path, certs):
    (tmp_path / "members.txt").write_text("\n".join(USERS))
    keys = {"policy.allow_exact": True, "data.members": "members.txt", "peer.timeout": PATIENCE}
    with (
        Service(tmp_path, certs, keys) as service,
        tls.dial(service.config().peer) as waiting,
        connect(service.config(), USERS) as session,
    ):
        children = [child.pid for child in psutil.Process(service.process.pid).children()]
        service.process.terminate()
        assert service.process.wait(PATIENCE) == 0 and all(map(is_gone, children))
        with pytest.raises(PeerError, match="it is shutting down"):
            session.friend_sums(vectors())
        with pytest.raises(PeerError, match="it is shutting down"):
            waiting.recv("user-count")
    assert service.log.endswith("Stopped.\n") and "data.members" not in service.log


def test_exact_releases_need_the_policy_and_a_listed_peer_its_own_issuer(tmp_path, certs):
    shop, other = Authority("Shop CA"), Authority("Other CA")
    issuing = intermediate(shop, "Issuing CA")
    trusted = b"".join(each.certificate for each in (shop, issuing, other))
    (tmp_path / "ca.pem").write_bytes((certs / "ca.pem").read_bytes() + trusted)
    for suffix in ("pem", "key"):
        shutil.copy(certs / f"social.{suffix}", tmp_path)
    ending = issuing.issue("shop", lifetime=timedelta(days=20))
    write_pairs(tmp_path, {"rating": ending, "forged": other.issue("shop")})
    keys = {"policy.peers": "[CN=old, {subject: CN=shop, issuer: CN=Shop CA}]"}
    with Service(tmp_path, tmp_path, keys) as service:
        with pytest.raises(PeerError, match=r"policy\.allow_exact"):
            connect(service.config(), USERS)
        with pytest.raises(PeerError, match="names another issuer for the subject CN=shop"):
            connect(service.config(tls_keys(tmp_path, "forged")), USERS)
        assert "peer.ca holds 4 authorities" in service.log
        assert "The rating party's certificate expires in 20.0 days" in service.log
