"""The social party as a service.

This process holds the TLS key, admits peers and relays their messages. It never forks and does no
other cryptography: each session runs in a new interpreter, which inherits nothing and is told
the config, and the links unless they are in the index. A session that crashes takes no other with
it, and its keys go when it does.
"""

import gc
import itertools
import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from queue import SimpleQueue
from typing import Any

from sparsefed.compute import memory
from sparsefed.config.retired import say_retired
from sparsefed.config.schema import Config
from sparsefed.errors import PeerError
from sparsefed.party.messages import Hello
from sparsefed.party.social.failures import INDEX_UNREADABLE, describe_failure, reason_for_peer
from sparsefed.party.social.preflight import Admission
from sparsefed.party.social.service.reloading import FileLoader
from sparsefed.party.social.service.session_processes import SessionProcesses
from sparsefed.party.social.service.status import Status, serving_status
from sparsefed.transport.address import Address
from sparsefed.transport.channel import Channel
from sparsefed.transport.listener import Arrival, Listener
from sparsefed.transport.tls import DAY_SECONDS, TlsStream, utc_time

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1  # how soon a signal is noticed
MAX_WAITING = 32  # authenticated connections beyond the sessions, which have yet to get a turn
TURN_SECONDS = 2.0  # how long one waits for a session that may be just ending
MENDING_PAUSE_SECONDS = 600.0  # after a lost index could not be built anew


class _TimestampedLog(logging.LoggerAdapter[logging.Logger]):
    """Puts the time, and whom it concerns, before each line."""

    def __init__(self, who: str = "") -> None:
        super().__init__(log)
        self.who = who

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        log.log(level, "%s %s%s", utc_time(time.time()), self.who, str(msg) % args, **kwargs)


class Server:
    """Admits rating parties and runs their sessions.

    It reads its files again whenever something is put into ``reloads``. A signal's handler may do
    that, also before the server exists.
    """

    def __init__(self, read_config: Callable[[], Config], reloads: SimpleQueue[int]) -> None:
        self._log, self._reloads = _TimestampedLog(), reloads
        self._files = FileLoader(read_config)
        self._turns = threading.Semaphore(self._files.most_sessions)
        self._admission = Admission(self._files.config)
        self._status = Status(self._admission)
        self._connections: dict[threading.Thread, tuple[TlsStream, Channel]] = {}
        self._numbers = itertools.count(1)
        self._reloader = threading.Thread()
        self._stopping = self._reload_wanted = self._mending_wanted = False
        self._no_mending_until = 0.0
        self._warned_at = time.monotonic()

    def run(self) -> None:
        """Serve until SIGTERM or Ctrl-C."""
        memory.use_one_heap()
        config = self._files.config
        with ExitStack() as stack:

            def on_signal(number: int, handler: Callable[..., None]) -> None:
                stack.callback(signal.signal, number, signal.signal(number, handler))

            self._listener = Listener(config.peer, self._admission.context, self._refused)
            stack.enter_context(closing(self._listener))
            self._start_processes()
            on_signal(signal.SIGTERM, self._stop)
            on_signal(signal.SIGINT, self._stop)
            stack.callback(self._end_sessions)
            if address := config.policy.status_address:
                page = stack.enter_context(serving_status(address, self._status))
                self._log.info("Answering /health and /metrics on %s.", page)
            self._announce()
            gc.freeze()  # so that looking for garbage after each session costs little
            memory.give_back()
            while not self._stopping:
                arrival = self._listener.next_arrival(POLL_SECONDS)
                self._do_periodic_work()
                if arrival:
                    self._start_connection(arrival)
        self._log.info("Stopped.")

    def _start_processes(self) -> None:
        briefing = self._files.first_briefing(self._admission)
        self._first_warnings, self._status.is_indexed = briefing.warnings, briefing.is_indexed
        if briefing.refusal is not None:
            self._status.reload_failed = True
            self._log.error("The index stays as it was last built: %s", briefing.refusal)
        self._processes = SessionProcesses(briefing.message, self._hear)

    def _hear(self, event: str) -> None:
        """Take note of what a session reports."""
        if event == INDEX_UNREADABLE:
            self._mending_wanted = True
        else:
            self._status.count(event)

    def _warn(self, warnings: list[str]) -> None:
        self._warned_at = time.monotonic()
        for warning in warnings:
            self._log.warning("%s", warning)

    def _announce(self) -> None:
        self._warn(self._first_warnings + self._admission.warnings())
        say_retired(self._files.config, "policy")
        budget = self._admission.ledger.epsilon_budget
        self._log.info(
            "Listening on %s, for up to %d sessions at once. Exact releases are %s. Private ones "
            "have %s for each rating party, recorded in %s. To reload: kill -HUP %d",
            self._listener.address,
            self._files.most_sessions,
            "allowed" if self._files.config.policy.allow_exact else "refused",
            "no limit on epsilon" if budget is None else f"a budget of epsilon {budget:g}",
            self._admission.ledger.path,
            os.getpid(),
        )

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _do_periodic_work(self) -> None:
        """Begin a reload that is due, free ended connections, and repeat warnings once a day."""
        while not self._reloads.empty():
            self._reloads.get()
            self._reload_wanted = True
        if self._reload_wanted:
            self._reload_wanted = not self._begin(self._reload)
        elif self._mending_wanted and time.monotonic() >= self._no_mending_until:
            self._mending_wanted = not self._begin(self._mend_index)
        self._forget_ended()
        if time.monotonic() - self._warned_at > DAY_SECONDS:
            self._warn(self._admission.expiry.warnings())

    def _begin(self, reading: Callable[[], None]) -> bool:
        """Read files in the background, unless that is under way. Return whether it has begun."""
        if self._reloader.is_alive():
            return False
        self._reloader = threading.Thread(target=reading, daemon=True)
        try:
            self._reloader.start()
        except RuntimeError:  # no thread is to be had just now
            return False
        return True

    def _mend_index(self) -> None:
        try:
            self._files.mend_index(self._admission)
        except Exception as error:
            self._no_mending_until = time.monotonic() + MENDING_PAUSE_SECONDS
            cause = describe_failure(error).rstrip(".")
            self._log.error("The index could not be built anew: %s.", cause)

    def _forget_ended(self) -> None:
        running = {thread: ends for thread, ends in self._connections.items() if thread.is_alive()}
        if len(running) < len(self._connections):
            self._connections = running
            memory.give_back()

    def _reload(self) -> None:
        """Take up the files as they are now, all or nothing. Peers are served meanwhile."""
        try:
            admission, briefing = self._files.read_again()
            # Sessions find a new generation by themselves. Ending them would show it to the peer.
            stays_indexed = briefing.is_indexed and self._status.is_indexed
            if not (stays_indexed and admission.config == self._admission.config):
                self._processes.replace(briefing.message)
        except Exception as error:
            self._status.reload_failed = True
            cause = describe_failure(error).rstrip(".")
            self._log.error("Not reloaded, so all stays as it was: %s.", cause)
            return
        self._admission = self._status.admission = admission
        self._status.is_indexed = briefing.is_indexed
        self._listener.context, self._status.reload_failed = admission.context, False
        for stream, channel in list(self._connections.values()):
            try:
                admission.check(stream)
            except PeerError as error:
                self._log.warning("Ending a session of %s: %s.", stream.peer_identity(), error)
                channel.abort(str(error))
        memory.give_back()  # the former links
        self._warn(briefing.warnings + admission.warnings())
        self._log.info("Reloaded.")

    def _refused(self, origin: Address, why: str) -> None:
        self._status.count("refusals")
        self._log.warning("Refused %s: %s.", origin, why)

    def _start_connection(self, arrival: Arrival) -> None:
        if len(self._connections) >= self._files.most_sessions + MAX_WAITING:
            self._refused(arrival.origin, "too many connections are waiting")
            arrival.stream.socket.close()
            return
        try:
            channel = Channel(arrival.stream, "the rating party")
            arguments = (arrival, channel, f"Session {next(self._numbers)}")
            thread = threading.Thread(target=self._serve_connection, args=arguments, daemon=True)
            self._connections[thread] = arrival.stream, channel  # before a reload can miss it
            thread.start()
        except RuntimeError:
            self._refused(arrival.origin, "no thread could be started")
            arrival.stream.socket.shutdown()

    def _serve_connection(self, arrival: Arrival, channel: Channel, name: str) -> None:
        """The whole life of one authenticated connection, in a thread of its own."""
        peer_log = _TimestampedLog(f"{name}, at {arrival.origin}: ")
        try:
            identity = arrival.stream.peer_identity()
            peer_log.who = f"{name}, {identity} at {arrival.origin}: "
            self._admission.check(arrival.stream)
            if warning := arrival.stream.peer_expiry_warning("rating party"):
                peer_log.warning("%s", warning)
            hello = self._admit(channel)
            self._status.count("sessions")
            try:
                self._processes.serve(channel, hello, identity, peer_log)
            finally:
                self._turns.release()
        except Exception as error:
            self._status.count("refusals")
            peer_log.warning("Ended early: %s.", describe_failure(error).rstrip("."))
            channel.abort(reason_for_peer(error))

    def _admit(self, channel: Channel) -> Hello:
        """Read the hello, then take one of the sessions' turns. So a silent peer holds none."""
        channel.next_kind(within=self._files.config.peer.timeout)
        hello = Hello.receive(channel)
        if not self._turns.acquire(timeout=TURN_SECONDS):
            raise PeerError(
                "it is busy with all the sessions that policy.max_sessions allows; try later"
            )
        return hello

    def _end_sessions(self) -> None:
        self._processes.close()
        self._forget_ended()
        for thread, (_, channel) in self._connections.items():
            thread.join(POLL_SECONDS)  # for a session's last words
            channel.abort(reason_for_peer(KeyboardInterrupt()))
            thread.join(TURN_SECONDS)
