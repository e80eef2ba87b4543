"""Named, size-capped messages between the two parties.

One thread reads and another sends heartbeats, so a party that computes for long is still heard,
and one that has gone is noticed. The reader never pauses: a sender waits for credit instead. That
bounds the buffer, and lets heartbeats and aborts through however full it is.
"""

import contextlib
import math
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from sparsefed.errors import PeerError
from sparsefed.transport import frames
from sparsefed.transport.frames import Frame
from sparsefed.transport.stream import ByteStream, SocketStream

CREDIT_STEPS = 6  # credit goes back in sixths, so at least 40 MiB can always be in flight
MESSAGE_OVERHEAD = 256  # charged for each message, so that empty ones cannot fill memory either
BEATS_PER_TIMEOUT = 4  # three heartbeats can be late before the other side gives up
MIN_BEAT_SECONDS = 0.02  # whatever timeout a peer names, it cannot make us spin
LINGER_SECONDS = 1.0  # how long closing waits for the last words to be read
WAIT_REPORT_SECONDS = 0.1
JOINED_WRITE = 64 << 10  # up to here, copying a payload is cheaper than a second write


class Channel(contextlib.AbstractContextManager["Channel"]):
    """One end of a connection. ``timeout`` is the silence after which ``peer`` counts as gone.

    Heartbeats keep a connection alive without end. To bound a wait for a peer that sends nothing
    else, set ``on_wait``. It is told the seconds just spent waiting for a message or for credit,
    several times a second and when the wait ends. By raising, it ends the wait.
    """

    on_wait: Callable[[float], None] | None = None
    _window = 48 << 20  # a sender waits once this much is unread

    def __init__(self, stream: ByteStream, peer: str = "the other party") -> None:
        self.peer = peer
        self.rounds = 0
        self.message_bytes = 0  # both ways, counted when sent or taken, not when they arrive
        self.transcript: list[tuple[str, str, int]] | None = None
        self._stream = stream
        self._socket = stream.socket
        self._direction = ""
        self._changed = threading.Condition()  # guards the five fields below
        self._inbox: deque[tuple[str, bytearray]] = deque()
        self._in_flight = 0  # sent, and not yet credited to us
        self._held = 0  # received, and not yet credited by us
        self._consumed = 0  # the part of _held that recv has handed on
        self._failure: str | None = None
        self._ended = threading.Event()
        self._writing = threading.Lock()
        self._mid_frame = False
        with contextlib.suppress(OSError):  # the reader finds out why
            stream.write(frames.encode_preamble(self._socket.timeout))
        self._reader = threading.Thread(target=self._read, name="sparsefed-reader", daemon=True)
        self._reader.start()

    @classmethod
    def over(
        cls, sock: socket.socket, timeout: float | None, peer: str = "the other party"
    ) -> Self:
        """A channel without TLS, for a socket that never leaves the host."""
        return cls(SocketStream(sock, timeout), peer)

    @property
    def sent_bytes(self) -> int:
        return self._socket.sent_bytes

    @property
    def received_bytes(self) -> int:
        return self._socket.received_bytes

    def send(self, kind: str, payload: Any = b"") -> None:
        """Send any bytes-like object. The caller may reuse it as soon as this returns."""
        view = memoryview(payload)
        body = view.cast("B") if view.nbytes and view.c_contiguous else view.tobytes()
        header = frames.encode_header(Frame.MESSAGE, len(body), kind)
        with self._changed:
            self._wait_for(lambda: self._in_flight < self._window)
            self.check()
            self._in_flight += len(body) + MESSAGE_OVERHEAD
        try:
            with self._writing:
                self._write(header, body)
        except OSError as error:
            self._ended.wait(LINGER_SECONDS)  # the reader may be about to learn the reason
            self._fail(self._describe(error))
            raise PeerError(self._failure) from None
        self._note("sent", kind, len(body))

    def recv(self, kind: str, size: int | None = None, *, max_size: int | None = None) -> bytearray:
        """Return the next message, which must be of this kind and size."""
        self.next_kind()
        with self._changed:
            found, payload = self._inbox.popleft()
        self._give_credit(len(payload) + MESSAGE_OVERHEAD)
        self._note("received", found, len(payload))
        if found != kind:
            raise PeerError(f"a message came out of order: {found!r} in place of {kind!r}")
        if size is not None and len(payload) != size:
            raise PeerError(f"a {kind!r} message has {len(payload)} bytes in place of {size}")
        if max_size is not None and len(payload) > max_size:
            raise PeerError(
                f"a {kind!r} message is oversized: {len(payload)} bytes, past {max_size}"
            )
        return payload

    def next_kind(self, within: float | None = None) -> str:
        """Wait for a message and return its kind. Heartbeats do not extend ``within`` seconds."""
        with self._changed:
            if not self._wait_for(lambda: bool(self._inbox), within):
                raise PeerError(f"{self.peer} sent no message within {within:g} s")
            if not self._inbox:
                raise PeerError(self._failure)
            return self._inbox[0][0]

    def check(self) -> None:
        """Raise PeerError if the connection has ended."""
        if self._failure:
            raise PeerError(self._failure)

    def wait_until_ended(self, seconds: float | None = None) -> bool:
        return self._ended.wait(seconds)

    def abort(self, reason: str) -> None:
        """Close, and tell the other party why. The reason must hold nothing secret."""
        self._send_abort(reason)
        self.close()

    def close(self) -> None:
        """End the connection. The other party can still read what was sent before."""
        self._fail("the connection was closed on this side")
        self._socket.finish_writing()
        # Closing with unread bytes resets a TCP connection, and can destroy our last message.
        self._reader.join(LINGER_SECONDS)
        self._socket.shutdown()
        self._reader.join()
        with self._writing:
            self._socket.close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _wait_for(self, is_ready: Callable[[], bool], within: float | None = None) -> bool:
        """Wait until it is ready or the connection has ended. The caller holds ``_changed``."""
        left = math.inf if within is None else within
        while not (is_ready() or self._failure):
            if left <= 0:
                return False
            started = time.monotonic()
            step = min(left, WAIT_REPORT_SECONDS if self.on_wait else math.inf)
            self._changed.wait(None if step == math.inf else step)
            waited = time.monotonic() - started
            left -= waited
            if self.on_wait:
                self.on_wait(waited)
        return True

    def _aborted(self, reason: str) -> str:
        return f"{self.peer} ended the session: {reason}"

    def _note(self, direction: str, kind: str, size: int) -> None:
        self.rounds += self._direction not in ("", direction)
        self._direction = direction
        self.message_bytes += size
        if self.transcript is not None:
            self.transcript.append((direction, kind, size))

    def _write(self, header: bytes, body: bytes | memoryview = b"") -> None:
        """Write one frame. The caller holds ``_writing``."""
        if self._mid_frame:  # an interrupt cut the last frame short: nothing can follow it
            raise BrokenPipeError
        self._mid_frame = True
        if len(body) <= JOINED_WRITE:
            self._stream.write(header + body)
        else:
            self._stream.write(header)
            self._stream.write(body)
        self._mid_frame = False

    def _give_credit(self, amount: int) -> None:
        with self._changed:
            self._consumed += amount
            if self._consumed < self._window // CREDIT_STEPS or self._failure:
                return
            credit, self._consumed = self._consumed, 0
            self._held -= credit
        with contextlib.suppress(OSError), self._writing:
            self._write(frames.encode_header(Frame.CREDIT, credit))

    def _send_abort(self, reason: str) -> None:
        if self._failure or not self._writing.acquire(timeout=LINGER_SECONDS):
            return
        try:
            self._socket.deadline = time.monotonic() + LINGER_SECONDS
            text = frames.printable(reason).encode()
            with contextlib.suppress(OSError):
                self._write(frames.encode_header(Frame.ABORT, len(text)), text)
        finally:
            self._writing.release()

    def _fail(self, message: str) -> None:
        with self._changed:
            self._failure = self._failure or message
            self._changed.notify_all()
        self._ended.set()

    def _describe(self, error: OSError | EOFError) -> str:
        if isinstance(error, TimeoutError) and self._socket.timeout is not None:
            return (
                f"{self.peer} has been silent for {self._socket.timeout:g} s (peer.timeout): "
                "it has stopped, or the line is down"
            )
        return f"{self.peer} closed the connection: it has stopped, or the line is down"

    def _beat(self, interval: float) -> None:
        with contextlib.suppress(OSError):
            while not self._ended.wait(interval):
                with self._writing:
                    self._write(frames.encode_header(Frame.HEARTBEAT))

    def _read(self) -> None:
        try:
            peer_timeout = frames.decode_preamble(self._take(frames.PREAMBLE.size))
            if peer_timeout is not None:
                interval = max(peer_timeout / BEATS_PER_TIMEOUT, MIN_BEAT_SECONDS)
                beats = partial(self._beat, interval)
                threading.Thread(target=beats, name="sparsefed-heartbeat", daemon=True).start()
            while self._read_frame():
                pass
        except PeerError as error:
            self._send_abort(str(error))
            self._fail(str(error))
        except (OSError, EOFError) as error:
            self._fail(self._describe(error))
        finally:
            self._fail(f"reading from {self.peer} failed")  # out of memory, say: wake the waiters
            self._socket.shutdown()

    def _read_frame(self) -> bool:
        frame, kind, size = frames.decode_header(self._take(frames.HEADER.size))
        if frame is Frame.MESSAGE:
            self._read_message(kind, size)
        elif frame is Frame.CREDIT:
            with self._changed:
                self._in_flight = max(self._in_flight - size, 0)
                self._changed.notify_all()
        elif frame is Frame.ABORT:
            self._fail(self._aborted(frames.decode_reason(self._take(size))))
        return frame is not Frame.ABORT

    def _read_message(self, kind: str, size: int) -> None:
        if self._held >= self._window:
            raise PeerError("more was sent than the receiver had made room for")
        try:
            payload = self._take(size)
        except EOFError:
            raise PeerError(
                f"{self.peer} closed the connection and left a {kind!r} message truncated"
            ) from None
        with self._changed:
            self._held += size + MESSAGE_OVERHEAD
            self._inbox.append((kind, payload))
            self._changed.notify_all()

    def _take(self, size: int) -> bytearray:
        data = bytearray(size)
        self._stream.read_into(memoryview(data))
        return data


def channel_pair(timeout: float | None = None) -> tuple[Channel, Channel]:
    """Two connected ends in this process."""
    left, right = socket.socketpair()
    return Channel.over(left, timeout), Channel.over(right, timeout)
