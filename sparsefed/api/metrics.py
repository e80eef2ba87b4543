"""What ``GET /metrics`` shows. No label comes from a caller, so none holds an id."""

import logging
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sparsefed.api.connections import OpenConnections
from sparsefed.jobs.serving.failure_log import describe
from sparsefed.jobs.serving.service import Service

log = logging.getLogger(__name__)

BUCKETS = (0.005, 0.02, 0.1, 0.3, 1, 3, 10)


class Metrics:
    """The registry, with the counters that calls add to."""

    def __init__(self, service: Service, connections: OpenConnections) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.calls = Counter("sparsefed_calls", "Calls.", ["route", "code"], registry=registry)
        self.seconds = Histogram(
            "sparsefed_call_seconds", "Their time.", ["route"], registry=registry, buckets=BUCKETS
        )
        self.lists = Counter("sparsefed_lists", "Lists served.", ["source"], registry=registry)
        registry.register(_Gauges(service, connections))


class _Gauges(Collector):
    """The service's state at the moment of asking."""

    def __init__(self, service: Service, connections: OpenConnections) -> None:
        self._service, self._connections = service, connections

    def collect(self) -> Iterator[GaugeMetricFamily]:
        service, exclusions = self._service, self._service.exclusions
        yield _gauge("connections", "Open connections.", len(self._connections))
        yield _gauge("healthy", "1 if /health says ok.", service.problem is None)
        yield _gauge("excluded_items", "Ids in the file of --exclude.", len(exclusions.ids))
        yield _gauge(
            "reload_failed",
            "1 while the newest run or the newest file of --exclude is not in use.",
            bool(service.follower.failures.cause or exclusions.failures.cause),
        )
        if sign_ups := service.sign_ups:
            is_up = sign_ups.peer_failures.cause is None
            is_writable = sign_ups.store_failures.cause is None
            yield _gauge("social_party_up", "0 if the latest request failed.", is_up)
            yield _gauge("store_writable", "0 while no sign-up can be stored.", is_writable)
            yield _gauge("welcomed_users", "Users welcomed since the start.", sign_ups.added)


def _gauge(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sparsefed_{name}", meaning, value)


class CallCounter:
    """Counts and times each call. It also logs a bug, whose traceback could quote an id."""

    def __init__(self, app: ASGIApp, metrics: Metrics, routes: set[str]) -> None:
        self._app, self._metrics, self._routes = app, metrics, routes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = scope["path"] if scope.get("path") in self._routes else "other"
        started = time.perf_counter()

        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._metrics.calls.labels(route, int(message["status"])).inc()
                self._metrics.seconds.labels(route).observe(time.perf_counter() - started)
            await send(message)

        try:
            await self._app(scope, receive, counted)
        except Exception as error:
            log.error("A call to %s failed: %s", route, describe(error))
            await JSONResponse({"detail": "It failed. See the log."}, 500)(scope, receive, counted)
