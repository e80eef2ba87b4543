"""The server's side of its sessions' processes, each of which runs ``served_main``.

One spare is kept ready, so that a session need not wait for imports.
"""

import logging
import signal
import threading
import time
from contextlib import closing, suppress
from typing import Any

from sparsefed.compute.child import GRACE_SECONDS
from sparsefed.errors import PeerError
from sparsefed.party.messages import Hello
from sparsefed.party.social_process import SocialProcess
from sparsefed.transport.channel import Channel
from sparsefed.transport.relay import RelayChannel, relay

Log = logging.LoggerAdapter[Any] | logging.Logger


class SessionProcesses:
    """Gives each session a process that has served nobody before. Safe for many threads.

    ``briefing`` is the config and the links, pickled.
    """

    def __init__(self, briefing: bytes) -> None:
        self._briefing = briefing
        self._lock = threading.Lock()
        self._busy: set[_Process] = set()
        self._spare: _Process | None = _Process(briefing)

    def serve(self, peer: Channel, hello: Hello, identity: str, log: Log) -> None:
        """Run one session to its end."""
        process = self._take()
        try:
            with closing(process):
                process.serve(peer, hello, identity, log)
        finally:
            with self._lock:
                self._busy.remove(process)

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
                self._spare = _Process(self._briefing)
            process, self._spare = self._spare, _Process(self._briefing)
            self._busy.add(process)
        return process


class _Process(SocialProcess):
    _log: Log = logging.getLogger(__name__)

    def __init__(self, briefing: bytes) -> None:
        super().__init__("served_main", briefing)
        self._channel = RelayChannel.over(self.socket, None)

    def serve(self, peer: Channel, hello: Hello, identity: str, log: Log) -> None:
        self._log = log
        self.tell(identity)
        with suppress(PeerError):  # its death is reported below
            hello.send(self._channel)
        try:
            relay(peer, self._channel)
        finally:
            self._channel.close()
            status = self.dismiss(GRACE_SECONDS)  # the session keeps its turn until then
        if status:
            log.warning("Ended early: its process died (status %d).", status)

    def log(self, name: str, level: int, text: str) -> None:
        self._log.log(level, "%s", text)

    def close(self) -> None:
        super().close()
        self._channel.close()
