import contextlib
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography.hazmat.primitives import serialization

from sparsefed.errors import ConfigError, PeerError
from sparsefed.transport import listener as listener_module
from sparsefed.transport.certificates import write_trial_set
from sparsefed.transport.channel import Channel
from sparsefed.transport.listener import Listener
from sparsefed.transport.tls import dial, make_context
from tests.support.parties import Line, config_with, tls_keys, wait_until


@pytest.fixture
def certs(tmp_path):
    write_trial_set(tmp_path)
    return tmp_path


@contextlib.contextmanager
def listening(keys):
    """Yield the port, the accepted channels and the reasons for refusals."""
    accepted, refusals, stop = [], [], threading.Event()
    peer = config_with(keys, {"peer.address": "127.0.0.1:0"}).peer
    listener = Listener(peer, make_context(peer, server=True), lambda _, why: refusals.append(why))

    def loop():
        while not stop.is_set():
            if arrival := listener.next_arrival(0.02):
                accepted.append(Channel(arrival.stream, arrival.stream.peer_identity()))

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield listener.address.port, accepted, refusals
    finally:
        stop.set()
        thread.join()
        for each in (listener, *accepted):
            each.close()


def dial_port(certs, port, role="rating", **keys):
    changes = {f"peer.{key}": value for key, value in keys.items()}
    address = {"peer.address": f"127.0.0.1:{port}"}
    return dial(config_with(tls_keys(certs, role), address, changes).peer)


def test_both_ways_at_once_with_every_byte_counted(certs):
    block = os.urandom(3 << 20)

    def exchange(channel):
        for _ in range(4):
            channel.send("block", block)
        return [channel.recv("block") == block for _ in range(4)]

    with listening(tls_keys(certs, "social")) as (port, accepted, _), Line(port) as line:
        with dial_port(certs, line.port) as client, ThreadPoolExecutor(2) as threads:
            server = wait_until(lambda: accepted)[0]
            assert list(threads.map(exchange, [client, server])) == [[True] * 4] * 2
        assert server.peer == "CN=rating"
        assert [client.sent_bytes, client.received_bytes] == line.relayed


def test_the_servers_name_is_verified(certs):
    with listening(tls_keys(certs, "social")) as (port, *_):
        with pytest.raises(PeerError, match=r"mismatch.*peer\.server_name"):
            dial_port(certs, port, server_name="social.example.com")
        with pytest.raises(PeerError, match="mismatch"):
            dial_port(certs, port, server_name="social")  # the common name does not count


def test_a_rating_partys_certificate_cannot_pose_as_the_server(certs):
    with listening(tls_keys(certs, "rating")) as (port, *_):
        with pytest.raises(PeerError, match="purpose"):
            dial_port(certs, port, server_name="rating")
        with pytest.raises(PeerError, match="its certificate was refused"):
            dial_port(certs, port)


def test_the_servers_certificate_cannot_pose_as_a_rating_party(certs):
    with listening(tls_keys(certs, "social")) as (port, accepted, _):
        with (
            dial_port(certs, port, "social") as client,
            pytest.raises(PeerError, match="other role"),
        ):
            client.recv("anything")
        assert not accepted


def test_a_server_of_another_authority_is_refused(certs):
    write_trial_set(certs / "other")
    with (
        listening(tls_keys(certs / "other", "social")) as (port, *_),
        pytest.raises(PeerError, match=r"its certificate was refused.*peer\.ca"),
    ):
        dial_port(certs, port)


def test_silent_strangers_make_way_for_a_real_client(certs, monkeypatch):
    monkeypatch.setattr(listener_module, "MAX_UNVERIFIED", 4)
    with listening(tls_keys(certs, "social")) as (port, accepted, refusals):
        silent = [socket.create_connection(("127.0.0.1", port)) for _ in range(5)]
        with dial_port(certs, port):
            wait_until(lambda: accepted)
        assert refusals == ["too many connections are waiting"] * 2
        for each in silent:
            each.close()


def test_an_absent_or_mute_server_is_reported(certs):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        port = ours.getsockname()[1]
        with pytest.raises(PeerError, match=r"cannot reach.*sparsefed serve"):
            dial_port(certs, port)
        ours.listen()
        with pytest.raises(PeerError, match=r"did not answer within 0\.3 s"):
            dial_port(certs, port, timeout=0.3)
        taken = config_with(tls_keys(certs, "social"), {"peer.address": f"127.0.0.1:{port}"})
        with pytest.raises(ConfigError, match="cannot listen"):
            Listener(taken.peer, None, print)


@pytest.mark.parametrize(
    ("key", "name", "complaint"),
    [
        ("peer.cert", None, "sparsefed certs"),
        ("peer.key", "absent.key", "no file"),
        ("peer.key", "social.key", "its own private key"),
        ("peer.key", "locked.key", "passphrase"),
        ("peer.ca", "rating.key", "not a readable PEM certificate"),
    ],
)
def test_a_wrong_file_is_named(certs, key, name, complaint):
    private = serialization.load_pem_private_key((certs / "rating.key").read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    locked = private.private_bytes(*form, serialization.BestAvailableEncryption(b"secret"))
    (certs / "locked.key").write_bytes(locked)
    config = config_with(tls_keys(certs, "rating"), {key: name and str(certs / name)})
    with pytest.raises(ConfigError, match=f"{key}.*{complaint}"):
        make_context(config.peer, server=False)
