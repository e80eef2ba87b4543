"""What ``GET /metrics`` shows. No label comes from a caller, so none holds an id."""

import logging
import time

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sparsefed.api.connections import OpenConnections
from sparsefed.jobs.serving.failure_log import describe
from sparsefed.jobs.serving.service import Service

log = logging.getLogger(__name__)

BUCKETS = (0.005, 0.02, 0.1, 0.3, 1, 3, 10)


class Metrics:
    def __init__(self, service: Service, connections: OpenConnections) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.calls = Counter("sparsefed_calls", "Calls.", ["route", "code"], registry=registry)
        self.seconds = Histogram(
            "sparsefed_call_seconds", "Their time.", ["route"], registry=registry, buckets=BUCKETS
        )
        self.lists = Counter("sparsefed_lists", "Lists served.", ["source"], registry=registry)
        Gauge("sparsefed_connections", "Open connections.", registry=registry).set_function(
            lambda: len(connections)
        )
        Gauge(
            "sparsefed_reload_failed", "1 while the newest run is not served.", registry=registry
        ).set_function(lambda: service.follower.trouble.cause is not None)
        if sign_ups := service.sign_ups:
            Gauge(
                "sparsefed_social_party_up", "0 if the latest request failed.", registry=registry
            ).set_function(lambda: sign_ups.trouble.cause is None)
            Gauge(
                "sparsefed_welcomed_users", "Users welcomed since the start.", registry=registry
            ).set_function(lambda: sign_ups.added)


class Counting:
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
