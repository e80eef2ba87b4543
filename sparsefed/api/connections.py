"""Closing the connections of clients that are silent or slow, so that they shut nobody out.

uvicorn times a connection only between a response and the next byte, and accepts new ones until
the process has no file descriptor left.
"""

import logging
import math
import resource
import time
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

log = logging.getLogger(__name__)

HEADERS_SECONDS = 10.0  # for a call's headers to arrive. The gate times its body.
KEEP_ALIVE_SECONDS = 75  # longer than most clients and proxies keep an idle connection
MOST_CONNECTIONS = 4096
QUIET_SECONDS = 600.0  # between two warnings that the limit has been reached


def connection_limit() -> int:
    """Half of the process's file descriptors. The rest is for its files and for new arrivals."""
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if descriptors == resource.RLIM_INFINITY:
        return MOST_CONNECTIONS
    return min(descriptors // 2, MOST_CONNECTIONS)


class OpenConnections:
    """All open connections. Past ``limit``, each new one replaces one that keeps us waiting."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        # Both are ordered sets, with the connection that has waited longest first.
        self._unanswered: dict[TimedConnection, None] = {}
        self._answered: dict[TimedConnection, None] = {}
        self._warned_at = -math.inf

    def __len__(self) -> int:
        return len(self._unanswered) + len(self._answered)

    def protocol(self) -> type[H11Protocol]:
        """The class for uvicorn's ``http`` setting, whose connections are counted here."""
        return type("Connection", (TimedConnection,), {"others": self})

    def add(self, connection: "TimedConnection") -> None:
        self._unanswered[connection] = None
        if len(self) > self.limit:
            self._make_room()

    def note_answer(self, connection: "TimedConnection") -> None:
        self.remove(connection)
        self._answered[connection] = None

    def remove(self, connection: "TimedConnection") -> None:
        self._unanswered.pop(connection, None)
        self._answered.pop(connection, None)

    def drop(self, connection: "TimedConnection") -> None:
        self.remove(connection)
        connection.transport.abort()

    def _make_room(self) -> None:
        """Take from the larger group, so that a flood of one kind never pushes out the other."""
        groups = sorted([self._unanswered, self._answered], key=len, reverse=True)
        # There is always one: the newest connection has not sent a call yet.
        self.drop(next(each for group in groups for each in group if not each.awaits_answer))
        if time.monotonic() > self._warned_at + QUIET_SECONDS:
            self._warned_at = time.monotonic()
            log.warning(
                "%d connections are open, so each new one closes the longest idle. If they are all "
                "yours, raise the limit on open files (ulimit -n).",
                self.limit,
            )


class TimedConnection(H11Protocol):
    """One HTTP connection, which is closed if its client keeps us waiting.

    It parses with h11 even where httptools is installed. Under httptools, uvicorn loses the body of
    a call with ``Upgrade: h2c``, which Java's client and ``curl --http2`` send.
    """

    others: OpenConnections

    @property
    def awaits_answer(self) -> bool:
        """Whether a whole call has arrived, so that the client is waiting for us."""
        return self._has_call and not self.cycle.more_body

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._is_idle = False
        self._timer = self.loop.call_later(HEADERS_SECONDS, self._time_out)
        self.others.add(self)

    def data_received(self, data: bytes) -> None:
        if self._is_idle:  # only a call's first bytes set the timer, or a trickle would last
            self._is_idle = False
            self._set_timer(HEADERS_SECONDS)
        super().data_received(data)

    def on_response_complete(self) -> None:
        if self in self.connections:  # else the client has gone
            self._is_idle = True
            self._set_timer(KEEP_ALIVE_SECONDS + HEADERS_SECONDS)  # uvicorn closes it sooner
            self.others.note_answer(self)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self.others.remove(self)
        super().connection_lost(exc)

    @property
    def _has_call(self) -> bool:
        """Whether the application is at work on a call, and the client reads what it is sent."""
        return not (self.cycle is None or self.cycle.response_complete or self.flow.write_paused)

    def _set_timer(self, seconds: float) -> None:
        self._timer.cancel()
        self._timer = self.loop.call_later(seconds, self._time_out)

    def _time_out(self) -> None:
        if self._has_call:
            self._set_timer(HEADERS_SECONDS)
        else:
            self.others.drop(self)
