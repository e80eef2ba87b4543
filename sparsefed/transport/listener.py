"""Accepting connections, and authenticating many of them at once in one thread."""

import selectors
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass

from sparsefed.config.peer import PeerConfig
from sparsefed.errors import ConfigError
from sparsefed.transport.address import DEFAULT_ADDRESS, Address, parse_address
from sparsefed.transport.stream import SocketStream
from sparsefed.transport.tls import HANDSHAKE_READ_BYTES, TlsStream, explain

# Past this many unauthenticated connections the oldest is dropped, so silent ones block nobody.
# It stays under the 256 descriptors that some systems allow a process.
MAX_UNVERIFIED = 128
HANDSHAKE_SECONDS = 10.0  # two round trips need far less; peer.timeout applies if it is shorter
STEP_SECONDS = 1.0  # a step finds its bytes ready and its answer fits the socket, so it never waits


@dataclass(eq=False)
class Arrival:
    """An incoming connection, whose handshake must be done by ``deadline``."""

    stream: TlsStream
    origin: Address
    deadline: float
    refused: bool = False


class Listener:
    """Yields authenticated connections. Until then, each costs a descriptor and a small buffer."""

    def __init__(
        self, peer: PeerConfig, context: ssl.SSLContext, on_refusal: Callable[[Address, str], None]
    ) -> None:
        self.context = context
        self._timeout = peer.timeout
        self._patience = min(peer.timeout, HANDSHAKE_SECONDS)
        self._on_refusal = on_refusal
        self._socket = listen(listening_address(peer))
        self.address = Address(*self._socket.getsockname()[:2])
        self._unverified: dict[Arrival, socket.socket] = {}  # oldest first
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)

    def next_arrival(self, seconds: float) -> Arrival | None:
        """Wait up to ``seconds`` for activity, and return a connection if one has passed TLS."""
        for arrival in [each for each in self._unverified if each.deadline <= time.monotonic()]:
            self._drop(arrival, f"it did not finish a TLS handshake in {self._patience:g} s")
        for key, _ in self._selector.select(seconds):
            if key.data is None:
                self._accept()
            elif key.data in self._unverified and self._advance(key.data):
                self._selector.unregister(self._unverified.pop(key.data))
                key.data.stream.socket.deadline = None
                return key.data
        return None

    def close(self) -> None:
        self._selector.close()
        for sock in (self._socket, *self._unverified.values()):
            sock.close()

    def _accept(self) -> None:
        try:
            sock, origin = self._socket.accept()
            raw = SocketStream(sock, self._timeout)
        except OSError:  # it was reset while it waited
            return
        if len(self._unverified) >= MAX_UNVERIFIED:
            self._drop(next(iter(self._unverified)), "too many connections are waiting")
        deadline = time.monotonic() + self._patience
        arrival = Arrival(TlsStream(raw, self.context), Address(*origin[:2]), deadline)
        self._unverified[arrival] = sock
        self._selector.register(sock, selectors.EVENT_READ, arrival)

    def _advance(self, arrival: Arrival) -> bool:
        raw = arrival.stream.socket
        raw.deadline = time.monotonic() + STEP_SECONDS
        try:
            if arrival.refused:
                raw.read_some(memoryview(bytearray(HANDSHAKE_READ_BYTES)))
                return False
            arrival.stream.receive()
            return arrival.stream.continue_handshake()
        except ssl.SSLError as error:
            # Closing with unread bytes would reset the connection, and could destroy our alert.
            self._on_refusal(arrival.origin, explain(error))
            arrival.refused = True
            raw.finish_writing()
        except (OSError, EOFError):
            # One that sent nothing is a monitor's probe of the port, and no refusal.
            self._drop(arrival, "it left during the TLS handshake" if raw.received_bytes else None)
        return False

    def _drop(self, arrival: Arrival, why: str | None) -> None:
        if why and not arrival.refused:
            self._on_refusal(arrival.origin, why)
        sock = self._unverified.pop(arrival)
        self._selector.unregister(sock)
        sock.close()


def listening_address(peer: PeerConfig) -> Address:
    return parse_address(peer.address) if peer.address else DEFAULT_ADDRESS


def listen(address: Address, key: str = "peer.address", any_port: bool = False) -> socket.socket:
    """A listening socket. ``any_port`` tries the host alone, since a server may have the port."""
    port = 0 if any_port else address.port
    try:
        found = socket.getaddrinfo(address.host, port, type=socket.SOCK_STREAM)
        family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        listener = socket.create_server(place, family=family, backlog=MAX_UNVERIFIED)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ConfigError(
            f"{key}: cannot listen on {address}: {cause}. Choose an address of this host "
            "and a free port."
        ) from None
    listener.setblocking(False)
    return listener
