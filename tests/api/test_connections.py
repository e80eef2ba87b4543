import http.client
import json
import select
import socket
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest

from sparsefed.api import connections
from sparsefed.api.server import HttpServer
from sparsefed.jobs.serving.service import Service
from tests.support.parties import PATIENCE, wait_until

LIMIT = 12
JSON = {"Content-Type": "application/json"}
POST = b"POST /recommend HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
STALLS = {
    "silent": b"",
    "in the headers": POST,
    "in the body": POST + b"Content-Length: 50\r\n\r\n{",
    "after an answer": b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n",
}


@contextmanager
def serving(run):
    with socket.create_server(("127.0.0.1", 0)) as listener, closing(Service(run)) as service:
        server = HttpServer(service, None, 0, LIMIT)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            wait_until(lambda: server.started)
            yield listener.getsockname()
        finally:
            server.should_exit = True
            thread.join()


def client_of(address):
    return closing(http.client.HTTPConnection(*address, timeout=PATIENCE))


def source(client, headers=JSON):
    client.request("POST", "/recommend", '{"user": "u1"}', headers)
    return json.load(client.getresponse()).get("source")


def is_closed(sock):
    try:
        while select.select([sock], [], [], 0)[0]:
            if not sock.recv(1 << 16):
                return True
    except ConnectionError:
        return True
    return False


@pytest.mark.parametrize("stall", STALLS)
def test_callers_are_served_while_others_hold_connections(plain_run, stall, caplog):
    with serving(plain_run) as address, ExitStack() as held:
        holders = []
        for _ in range(5 * LIMIT):
            holders.append(held.enter_context(socket.create_connection(address)))
            holders[-1].sendall(STALLS[stall])
        with client_of(address) as client:
            assert source(client) == "history"
        wait_until(lambda: sum(not is_closed(holder) for holder in holders) <= LIMIT)
    assert len(caplog.records) == 1 and "connections are open" in caplog.text


def test_silent_connections_do_not_push_out_a_callers_kept_one(plain_run):
    with serving(plain_run) as address, client_of(address) as client, ExitStack() as held:
        assert source(client) == "history"
        silent = [held.enter_context(socket.create_connection(address)) for _ in range(3 * LIMIT)]
        wait_until(lambda: sum(map(is_closed, silent)) > 2 * LIMIT)
        assert source(client) == "history"


def test_silent_and_trickling_connections_time_out_and_an_idle_one_is_kept(plain_run, monkeypatch):
    with serving(plain_run) as address, client_of(address) as idle, client_of(address) as kept:
        assert source(idle) == source(kept) == "history"
        monkeypatch.setattr(connections, "HEADERS_SECONDS", 0.2)
        with socket.create_connection(address) as silent:
            kept.sock.sendall(POST + b"X-Slow: ")

            def trickle():
                with suppress(ConnectionError):
                    kept.sock.sendall(b"x")
                return is_closed(kept.sock)

            wait_until(trickle)
            wait_until(lambda: is_closed(silent))
        monkeypatch.undo()
        assert source(idle) == "history"


def test_a_client_that_reads_no_answer_times_out(plain_run, monkeypatch):
    monkeypatch.setattr(connections, "HEADERS_SECONDS", 0.2)
    monkeypatch.setattr(connections, "KEEP_ALIVE_SECONDS", 0)
    calls = b"GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000
    with (
        serving(plain_run) as address,
        socket.create_connection(address, PATIENCE) as deaf,
        pytest.raises(ConnectionError),
    ):
        while True:
            deaf.sendall(calls)


def test_an_offer_of_http2_keeps_its_body_and_neither_it_nor_nonsense_is_logged(plain_run, caplog):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    with serving(plain_run) as address, client_of(address) as client:
        assert source(client, JSON | offer) == source(client, JSON | offer) == "history"
        client.sock.sendall(b"nonsense\r\n\r\n")
        assert b"400" in client.sock.recv(100)
    assert not caplog.records
