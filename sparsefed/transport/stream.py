"""A connected socket as a counted byte stream that gives up on silence."""

import contextlib
import socket
import struct
import time
from collections.abc import Callable
from typing import Protocol

# How often a blocked read or write wakes to look at the clock.
TICK_SECONDS = 0.1


class ByteStream(Protocol):
    """Bytes that one thread reads while another writes. It raises OSError or TimeoutError."""

    @property
    def socket(self) -> "SocketStream": ...

    def read_into(self, view: memoryview) -> None:
        """Fill all of ``view``, or raise EOFError."""

    def write(self, data: bytes | memoryview) -> None: ...


class SocketStream:
    """The bytes as they cross the socket.

    The socket blocks, with timeouts kept by the kernel. So megabytes move in one system call, and
    the reading thread seldom has to win the interpreter's lock back from a busy computation.
    """

    def __init__(self, sock: socket.socket, timeout: float | None) -> None:
        self.timeout = timeout
        self.deadline: float | None = None  # on time.monotonic(); holds even if bytes trickle in
        self.sent_bytes = 0
        self.received_bytes = 0
        self._socket = sock
        sock.setblocking(True)
        tick = struct.pack("ll", 0, int(TICK_SECONDS * 1e6))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, tick)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, tick)
        if sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def socket(self) -> "SocketStream":
        return self

    def read_some(self, view: memoryview, flags: int = 0) -> int:
        count = self._persist(self._socket.recv_into, view, 0, flags)
        if not count:
            raise EOFError
        self.received_bytes += count
        return count

    def read_into(self, view: memoryview) -> None:
        while view:
            view = view[self.read_some(view, socket.MSG_WAITALL) :]

    def write(self, data: bytes | memoryview) -> None:
        view = memoryview(data)
        while view:
            count = self._persist(self._socket.send, view)
            self.sent_bytes += count
            view = view[count:]

    def finish_writing(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def shutdown(self) -> None:
        """End the connection, waking any thread that is blocked on it."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()

    def _persist(self, call: Callable[..., int], *arguments: object) -> int:
        """Repeat a call that finds the socket idle, until the timeout or the deadline."""
        started = time.monotonic()
        while self.deadline is None or time.monotonic() < self.deadline:
            # Read before the call, so that a pause of our own process is not blamed on the peer.
            waited = time.monotonic() - started
            try:
                return call(*arguments)
            except BlockingIOError:
                if self.timeout is not None and waited + TICK_SECONDS >= self.timeout:
                    break
        raise TimeoutError
