"""The social party as a service.

This process holds the TLS key, admits peers and relays their messages. It never forks and does no
other cryptography: each session runs in a new interpreter, which is told the config and the links
and inherits nothing. A session that crashes takes no other with it, and its keys go when it does.
"""

import itertools
import logging
import pickle
import signal
import threading
import time
from contextlib import closing
from typing import Any

from sparsefed.compute import memory
from sparsefed.config.load import load_config
from sparsefed.config.retired import say_retired
from sparsefed.config.schema import Config
from sparsefed.errors import PeerError
from sparsefed.party.messages import Hello
from sparsefed.party.social.failures import describe_failure, reason_for_peer
from sparsefed.party.social.preflight import Admission, read_links
from sparsefed.party.social.session_processes import SessionProcesses
from sparsefed.transport.address import Address
from sparsefed.transport.channel import Channel
from sparsefed.transport.listener import Arrival, Listener
from sparsefed.transport.tls import utc_time

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1  # how soon a signal is noticed
MAX_WAITING = 32  # authenticated connections beyond the sessions, which have yet to get a turn
TURN_SECONDS = 2.0  # how long one waits for a session that may be just ending
MIN_SESSION_BYTES = 1500 * memory.MB  # with less for each, it is better to run fewer at once
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class _Stamped(logging.LoggerAdapter[logging.Logger]):
    """Puts the time, and whom it concerns, before each line."""

    def __init__(self, who: str = "") -> None:
        super().__init__(log)
        self.who = who

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        log.log(level, "%s %s%s", utc_time(time.time()), self.who, str(msg) % args, **kwargs)


class Server:
    def __init__(self, config: Config) -> None:
        self._log = _Stamped()
        limit = memory.limit_bytes(config.compute)
        self._most_sessions = min(config.policy.max_sessions, max(limit // MIN_SESSION_BYTES, 1))
        self._turns = threading.Semaphore(self._most_sessions)
        self._config = load_config(config, {"compute.memory_limit": limit // self._most_sessions})
        self._admission = Admission(config)
        self._connections: dict[threading.Thread, Channel] = {}
        self._numbers = itertools.count(1)
        self._stopping = False

    def run(self) -> None:
        """Serve until SIGTERM or Ctrl-C."""
        self._listener = Listener(self._config.peer, self._admission.context, self._refused)
        with closing(self._listener):
            self._processes = SessionProcesses(self._read_links())
            previous = {number: signal.signal(number, self._stop) for number in _STOP_SIGNALS}
            try:
                self._announce()
                while not self._stopping:
                    if arrival := self._listener.next_arrival(POLL_SECONDS):
                        self._welcome(arrival)
            finally:
                self._end_sessions()
                for number, handler in previous.items():
                    signal.signal(number, handler)
        self._log.info("Stopped.")

    def _read_links(self) -> bytes:
        links, warnings = read_links(self._config)
        for warning in warnings + self._admission.warnings():
            self._log.warning("%s", warning)
        return pickle.dumps((self._config, links))

    def _announce(self) -> None:
        say_retired(self._config, "policy")
        budget = self._admission.ledger.epsilon_budget
        self._log.info(
            "Listening on %s, for up to %d sessions at once. Exact releases are %s. Private ones "
            "have %s for each rating party, recorded in %s.",
            self._listener.address,
            self._most_sessions,
            "allowed" if self._config.policy.allow_exact else "refused",
            "no limit on epsilon" if budget is None else f"a budget of epsilon {budget:g}",
            self._admission.ledger.path,
        )

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _refused(self, origin: Address, why: str) -> None:
        self._log.warning("Refused %s: %s.", origin, why)

    def _welcome(self, arrival: Arrival) -> None:
        self._connections = {t: channel for t, channel in self._connections.items() if t.is_alive()}
        if len(self._connections) >= self._most_sessions + MAX_WAITING:
            self._refused(arrival.origin, "too many connections are waiting")
            arrival.stream.socket.close()
            return
        try:
            channel = Channel(arrival.stream, "the rating party")
            arguments = (arrival, channel, f"Session {next(self._numbers)}")
            thread = threading.Thread(target=self._attend, args=arguments, daemon=True)
            thread.start()
        except RuntimeError:
            self._refused(arrival.origin, "no thread could be started")
            arrival.stream.socket.shutdown()
        else:
            self._connections[thread] = channel

    def _attend(self, arrival: Arrival, channel: Channel, name: str) -> None:
        """The whole life of one authenticated connection, in a thread of its own."""
        guest_log = _Stamped(f"{name}, at {arrival.origin}: ")
        try:
            identity = arrival.stream.peer_identity()
            guest_log.who = f"{name}, {identity} at {arrival.origin}: "
            self._admission.peers.check(identity, arrival.stream.peer_chain())
            if warning := arrival.stream.peer_expiry_warning("rating party"):
                guest_log.warning("%s", warning)
            hello = self._admit(channel)
            try:
                self._processes.serve(channel, hello, identity, guest_log)
            finally:
                self._turns.release()
        except Exception as error:
            guest_log.warning("Ended early: %s.", describe_failure(error).rstrip("."))
            channel.abort(reason_for_peer(error))

    def _admit(self, channel: Channel) -> Hello:
        """Read the hello, then take one of the sessions' turns. So a silent peer holds none."""
        channel.next_kind(within=self._config.peer.timeout)
        hello = Hello.receive(channel)
        if not self._turns.acquire(timeout=TURN_SECONDS):
            raise PeerError(
                "it is busy with all the sessions that policy.max_sessions allows; try later"
            )
        return hello

    def _end_sessions(self) -> None:
        self._processes.close()
        for thread, channel in self._connections.items():
            thread.join(POLL_SECONDS)  # for a session's last words
            channel.abort(reason_for_peer(KeyboardInterrupt()))
            thread.join(TURN_SECONDS)
