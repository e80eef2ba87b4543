"""TLS 1.3 with a certificate on both sides.

TLS runs on memory buffers. OpenSSL's state is then touched under one lock that is never held while
the socket blocks, so one thread can read while another writes, and every byte is counted.
"""

import contextlib
import logging
import socket
import ssl
import threading
import time
from pathlib import Path
from typing import NoReturn

from sparsefed.config.peer import PeerConfig
from sparsefed.errors import ConfigError, PeerError
from sparsefed.transport.address import parse_address
from sparsefed.transport.channel import Channel
from sparsefed.transport.frames import printable
from sparsefed.transport.stream import SocketStream

log = logging.getLogger(__name__)

WRITE_BYTES = 512 << 10  # encrypted at a time: few system calls, and still within the cache
READ_BYTES = 256 << 10
HANDSHAKE_READ_BYTES = 8 << 10  # all the buffer that a stranger's connection gets
DAY_SECONDS = 86400
WARNING_DAYS = 30  # before a certificate ends

# Parts of OpenSSL's reason codes, and what each means to the side that sees it.
_REASONS = {
    "CERTIFICATE_REQUIRED": "it requires a certificate; set peer.cert and peer.key",
    "DID_NOT_RETURN_A_CERTIFICATE": "it showed no certificate",
    "CERTIFICATE_EXPIRED": "it refused our certificate (peer.cert) as expired",
    "UNKNOWN_CA": "it refused our certificate (peer.cert): its peer.ca names another authority",
    "DECRYPT_ERROR": "it refused our certificate (peer.cert): its peer.ca names another authority",
    "UNSUPPORTED_CERTIFICATE": "it refused our certificate (peer.cert) as meant for the other role",
    "BAD_CERTIFICATE": "it refused our certificate (peer.cert); check its name and dates",
    "PROTOCOL": "it does not speak TLS 1.3",
    "WRONG_VERSION": "it does not speak TLS 1.3",
    "HTTP": "it does not speak TLS 1.3",
    "BAD_RECORD_MAC": "a record was garbled on the way",
}
_WRONG_NAME = {62, 64}  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and _IP_ADDRESS_MISMATCH


def make_context(peer: PeerConfig, server: bool) -> ssl.SSLContext:
    """TLS settings with our certificate. They trust ``peer.ca`` alone, not the system's list."""
    cert, key, ca = (_file(peer, name) for name in ("cert", "key", "ca"))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # peer.ca may be an issuing authority
    context.hostname_checks_common_name = False
    if server:
        context.num_tickets = 0  # no resumption: every connection shows its certificate
    try:
        context.load_verify_locations(ca)
    except OSError:
        raise ConfigError(f"peer.ca: {ca} is not a readable PEM certificate.") from None
    try:
        context.load_cert_chain(cert, key, _refuse_passphrase)
    except OSError:
        raise ConfigError(
            f"peer.cert and peer.key: {cert} and {key} are not a readable PEM certificate and its "
            "own private key."
        ) from None
    if key.stat().st_mode & 0o077:
        log.warning("Other users can read the private key %s. Run chmod 600 on it.", key)
    return context


def _file(peer: PeerConfig, name: str) -> Path:
    if (value := getattr(peer, name)) is None:
        raise ConfigError(
            f"peer.{name} is not set. Parties on a network need peer.cert, peer.key and peer.ca; "
            "`sparsefed certs DIR` makes a trial set."
        )
    if not (path := Path(value).expanduser()).is_file():
        raise ConfigError(f"peer.{name}: there is no file {path}.")
    return path


def _refuse_passphrase() -> NoReturn:
    raise ConfigError("peer.key has a passphrase. Give a copy without one, with mode 600.")


def utc_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def expiry_warning(certificate: str, end: float) -> str | None:
    """What to say of a certificate that ends at this time, if that is soon or past."""
    days = (end - time.time()) / DAY_SECONDS
    if days > WARNING_DAYS:
        return None
    state = "expired" if days < 0 else f"expires in {days:.1f} days,"
    return f"{certificate} {state} on {utc_time(end)}. It needs renewing."


def explain(error: ssl.SSLError) -> str:
    """Why TLS with the other side failed, as a clause about that side."""
    if isinstance(error, ssl.SSLCertVerificationError):
        wrong_name = error.verify_code in _WRONG_NAME
        keys = "peer.address or peer.server_name" if wrong_name else "its peer.cert and our peer.ca"
        return f"its certificate was refused ({error.verify_message.rstrip('.')}); check {keys}"
    reason = error.reason or "unknown error"
    known = (text for part, text in _REASONS.items() if part in reason)
    return next(known, reason.lower().replace("_", " "))


class TlsStream:
    """A socket under TLS. It is a ByteStream once ``continue_handshake`` has returned True."""

    def __init__(
        self, raw: SocketStream, context: ssl.SSLContext, server_name: str | None = None
    ) -> None:
        self.socket, self.context = raw, context
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        self._lock = threading.Lock()
        self._buffer = memoryview(bytearray(HANDSHAKE_READ_BYTES))

    def continue_handshake(self) -> bool:
        """Go as far as the bytes received so far allow. False means: ``receive`` more."""
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            with contextlib.suppress(OSError):  # also after a failure: the alert says why
                self.socket.write(self._outgoing.read())
        self._buffer = memoryview(bytearray(READ_BYTES))
        return True

    def receive(self) -> None:
        count = self.socket.read_some(self._buffer)
        with self._lock:
            self._incoming.write(self._buffer[:count])

    def peer_identity(self) -> str:
        """The certificate's subject, which a renewal keeps; failing that, its other names."""
        from cryptography import x509

        with self._lock:
            der, fields = self._tls.getpeercert(binary_form=True), self._tls.getpeercert()
        certificate = x509.load_der_x509_certificate(der or b"")
        names = (fields or {}).get("subjectAltName", ())
        others = ",".join(sorted(f"{name[0]}:{name[1]}" for name in names))
        return printable(certificate.subject.rfc4514_string() or others)

    def peer_expiry_warning(self, owner: str) -> str | None:
        with self._lock:
            fields = self._tls.getpeercert() or {}
        end = ssl.cert_time_to_seconds(str(fields["notAfter"]))
        return expiry_warning(f"The {owner}'s certificate", end)

    def peer_chain(self) -> list[bytes]:
        """The certificates that were verified, from the peer's to one in ``peer.ca``, in DER."""
        # Python 3.13 makes this call public, as SSLObject.get_verified_chain.
        with self._lock:
            chain = self._tls._sslobj.get_verified_chain()  # type: ignore[attr-defined]
        return [ssl.PEM_cert_to_DER_cert(certificate.public_bytes()) for certificate in chain]

    def read_into(self, view: memoryview) -> None:
        while view:
            try:
                with self._lock:
                    count: int = self._tls.read(len(view), view)  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                self.receive()
                continue
            except ssl.SSLZeroReturnError:
                raise EOFError from None
            except ssl.SSLError as error:
                raise PeerError(f"TLS with the other party failed: {explain(error)}") from None
            if not count:
                raise EOFError
            view = view[count:]

    def write(self, data: bytes | memoryview) -> None:
        view = memoryview(data)
        while view:
            with self._lock:
                view = view[self._tls.write(view[:WRITE_BYTES]) :]
                records = self._outgoing.read()
            self.socket.write(records)


def dial(peer: PeerConfig) -> Channel:
    """Connect to the social party, and check that it is who ``peer.address`` says."""
    address = parse_address(peer.address or "")
    context = make_context(peer, server=False)
    name = f"the social party at {address}"
    deadline = time.monotonic() + peer.timeout
    try:
        raw = SocketStream(socket.create_connection(address, peer.timeout), peer.timeout)
    except (OSError, UnicodeError) as error:
        raise PeerError(
            f"cannot reach {name}: {getattr(error, 'strerror', None) or error}. Check "
            "peer.address, and that `sparsefed serve` is running there"
        ) from None
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(raw.close)
        raw.deadline = deadline
        stream = _shake_hands(raw, context, peer.server_name or address.host, name)
        raw.deadline = None
        on_failure.pop_all()
    if warning := stream.peer_expiry_warning("social party"):
        log.warning("%s", warning)
    return Channel(stream, name)


def _shake_hands(raw: SocketStream, context: ssl.SSLContext, host: str, name: str) -> TlsStream:
    try:
        stream = TlsStream(raw, context, host)
        while not stream.continue_handshake():
            stream.receive()
    except ssl.SSLError as error:
        raise PeerError(f"TLS with {name} failed: {explain(error)}") from None
    except TimeoutError:
        raise PeerError(f"{name} did not answer within {raw.timeout:g} s (peer.timeout)") from None
    except (OSError, EOFError):
        raise PeerError(f"{name} closed the connection during the TLS handshake") from None
    except ValueError:
        raise ConfigError(f"peer.address or peer.server_name: {host!r} is no host name.") from None
    return stream
