"""``policy.status_address``: the social party's health and metrics, over plain HTTP.

They hold no user's or series' id, no size of the graph, and no time of work, which depends on it.
"""

import json
import socketserver
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from sparsefed.database import check_writable
from sparsefed.errors import SparsefedError
from sparsefed.party.social.data_intake import has_generation_to_serve
from sparsefed.party.social.preflight import Admission
from sparsefed.transport.address import Address, parse_address
from sparsefed.transport.listener import listen
from sparsefed.transport.tls import DAY_SECONDS

KEY = "policy.status_address"
CLIENT_SECONDS = 5.0  # of silence, after which a client of the page is dropped
POLL_SECONDS = 0.1
EVENTS = {
    "sessions": "Sessions begun.",
    "requests": "Requests for tallies.",
    "refusals": "Connections, sessions and requests that were refused.",
}


class Status(Collector):
    """What the server reports of itself. It replaces ``admission`` with each reload."""

    def __init__(self, admission: Admission) -> None:
        self.admission = admission
        self.reload_failed = self.is_indexed = False
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()

    def count(self, event: str) -> None:
        """Note one of the ``EVENTS``."""
        with self._lock:
            self._counts[event] += 1

    def problem(self) -> str | None:
        """Why no private release can be served now, if that is so."""
        try:
            self.admission.expiry.check()
        except SparsefedError:
            return "a certificate is not valid"
        if self._from_ledger() is None:
            return "the ledger cannot be read"
        if not self._is_writable():
            return "the disk of the ledger and the series cannot be written"
        if self.is_indexed and not has_generation_to_serve(self.admission.config):
            return "the index cannot be read"
        return None

    def collect(self) -> Iterator[Metric]:
        for event, meaning in EVENTS.items():
            yield CounterMetricFamily(f"sparsefed_{event}", meaning, self._counts[event])
        yield _gauge("healthy", "1 if /health answers 200.", self.problem() is None)
        yield _gauge("store_writable", "0 while no request can be stored.", self._is_writable())
        yield _gauge("reload_failed", "1 if the latest reload was refused.", self.reload_failed)
        if (end := self.admission.expiry.end) is not None:
            days = (end - time.time()) / DAY_SECONDS
            yield _gauge("certificate_days_left", "Days until peer.cert ends.", round(days, 2))
        yield from self._from_ledger() or ()

    def _is_writable(self) -> bool:
        """Try a small write beside the ledger, and among the series, which may be another disk."""
        ledger = self.admission.ledger
        try:
            check_writable(ledger.path.parent)
            if ledger.series_folder.exists():
                check_writable(ledger.series_folder)
        except SparsefedError:
            return False
        return True

    def _from_ledger(self) -> list[Metric] | None:
        ledger = self.admission.ledger
        budgets = GaugeMetricFamily(
            "sparsefed_epsilon_left", "What each rating party may still spend.", labels=["peer"]
        )
        try:
            for peer in sorted({*ledger.read(), *self.admission.peers.subjects}):
                left = ledger.left(peer)
                budgets.add_metric([peer], float("inf") if left is None else left)
            suspended = len(self.admission.records.suspended())
        except SparsefedError:
            return None
        return [budgets, _gauge("suspended_series", "Series that look copied.", suspended)]


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"sparsefed_{name}", meaning, value)


class _Pages(BaseHTTPRequestHandler):
    """Answers one request for /health or /metrics."""

    server: "_PageServer"
    timeout = CLIENT_SECONDS

    def do_GET(self) -> None:
        match self.path.partition("?")[0]:
            case "/health":
                problem = self.server.status.problem()
                health = {"status": "failing", "problem": problem} if problem else {"status": "ok"}
                code = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK
                self._answer(code, "application/json", json.dumps(health).encode())
            case "/metrics":
                encode, kind = choose_encoder(self.headers.get("Accept", ""))
                self._answer(HTTPStatus.OK, kind, encode(self.server.metrics))
            case _:
                self._answer(HTTPStatus.NOT_FOUND, "text/plain", b"Try /health or /metrics.\n")

    do_HEAD = do_GET

    def _answer(self, code: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def handle(self) -> None:
        with suppress(ConnectionError):  # a probe that left early
            super().handle()

    def log_message(self, *_: Any) -> None:
        """Log no request. Monitors ask all the time, and would drown the log."""


class _PageServer(socketserver.ThreadingTCPServer):
    """Listens for the status pages, with a thread for each client."""

    daemon_threads = True

    def __init__(self, address: Address, status: Status) -> None:
        self.status, self.metrics = status, CollectorRegistry()
        self.metrics.register(status)
        self.socket = listen(address, KEY)
        socketserver.BaseServer.__init__(self, self.socket.getsockname(), _Pages)


@contextmanager
def serving_status(address: str, status: Status) -> Iterator[Address]:
    """Answer ``GET /health`` and ``GET /metrics`` during the block. Yields where."""
    with _PageServer(parse_address(address, KEY), status) as server:
        threading.Thread(target=server.serve_forever, args=(POLL_SECONDS,), daemon=True).start()
        try:
            yield Address(*server.socket.getsockname()[:2])
        finally:
            server.shutdown()
