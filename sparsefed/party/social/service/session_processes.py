"""The server's side of its sessions' processes, each of which runs ``served_main``.

One spare is kept ready, so that a session need not wait for imports.
"""

import logging
import signal
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from sparsefed.compute.child import GRACE_SECONDS
from sparsefed.errors import PeerError, SparsefedError
from sparsefed.party.messages import Hello
from sparsefed.party.social_process import SocialProcess
from sparsefed.transport.channel import Channel
from sparsefed.transport.relay import RelayChannel, relay

Log = logging.LoggerAdapter[Any] | logging.Logger

POLL_SECONDS = 0.1


class SessionProcesses:
    """Gives each session a process that has served nobody before. Safe for many threads.

    ``briefing`` is what each is told first, pickled. ``count`` hears of the sessions' events.
    """

    def __init__(self, briefing: bytes, count: Callable[[str], None]) -> None:
        self._briefing, self._count = briefing, count
        self._lock = threading.Lock()
        self._busy: set[_Process] = set()
        self._spare: _Process | None = _Process(briefing, count)

    def serve(self, peer: Channel, hello: Hello, identity: str, log: Log) -> None:
        """Run one session to its end."""
        process = self._take()
        try:
            with closing(process):
                process.serve(peer, hello, identity, log)
        finally:
            with self._lock:
                self._busy.remove(process)

    def replace(self, briefing: bytes) -> None:
        """Give later sessions this briefing, and tell the running ones that theirs is outdated.

        Nothing changes until a new spare has taken it in, so no peer waits for that.
        """
        unused = _Process(briefing, self._count)
        try:
            while not unused.ready.wait(POLL_SECONDS):
                if unused.wait(0) is not None:
                    raise SparsefedError("A session's process could not start with the new files.")
            with self._lock:
                if self._spare is not None:  # else it is shutting down
                    self._briefing, self._spare, unused = briefing, unused, self._spare
                busy = list(self._busy)
        finally:
            unused.close()
        for process in busy:
            process.tell("outdated")

    def close(self) -> None:
        """Ask the sessions to stop, and kill those that do not."""
        with self._lock:
            spare, self._spare, busy = self._spare, None, list(self._busy)
        for process in busy:
            process.send_signal(signal.SIGTERM)
        if spare:
            spare.close()
        deadline = time.monotonic() + GRACE_SECONDS
        for process in busy:
            process.stop(deadline - time.monotonic())

    def _take(self) -> "_Process":
        with self._lock:
            if self._spare is None:
                raise PeerError("it is shutting down")
            if self._spare.wait(0) is not None:  # it was killed while it waited
                self._spare.close()
                self._spare = _Process(self._briefing, self._count)
            process, self._spare = self._spare, _Process(self._briefing, self._count)
            self._busy.add(process)
        return process


class _Process(SocialProcess):
    """One session's process, which waits as the spare until it is given a peer."""

    _log: Log = logging.getLogger(__name__)

    def __init__(self, briefing: bytes, count: Callable[[str], None]) -> None:
        self.ready, self._count = threading.Event(), count
        super().__init__("service.served_main", briefing)
        self._channel = RelayChannel.over(self.socket, None)

    def serve(self, peer: Channel, hello: Hello, identity: str, log: Log) -> None:
        self._log = log
        with suppress(PeerError):  # its death is reported below
            self._channel.send("identity", identity.encode())
            hello.send(self._channel)
        try:
            relay(peer, self._channel)
        finally:
            self._channel.close()
            status = self.dismiss(GRACE_SECONDS)  # the session keeps its turn until then
        if status:
            log.warning("Ended early: its process died (status %d).", status)

    def hear(self, kind: str, content: Any) -> None:
        if kind == "ready":
            self.ready.set()
        else:
            self._count(content)

    def log(self, name: str, level: int, text: str) -> None:
        self._log.log(level, "%s", text)

    def close(self) -> None:
        super().close()
        self._channel.close()
