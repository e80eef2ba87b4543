"""When certificates end: refusing our own once it has, and warning a month before."""

import time
from pathlib import Path

from cryptography import x509

from sparsefed.config.peer import PeerConfig
from sparsefed.errors import ConfigError
from sparsefed.transport.tls import expiry_warning, utc_time


def read_certificates(path: str | None) -> list[x509.Certificate]:
    """The certificates in a PEM file. None for a file that TLS refuses, or OpenSSL alone reads."""
    try:
        return x509.load_pem_x509_certificates(Path(path or "").expanduser().read_bytes())
    except (OSError, ValueError):
        return []


class Expiry:
    """The dates of the certificates in ``peer.cert`` and ``peer.ca``, as they are now."""

    def __init__(self, peer: PeerConfig) -> None:
        self._own, self._authorities = read_certificates(peer.cert), read_certificates(peer.ca)

    @property
    def end(self) -> float | None:
        """When this party's own certificate ends, in seconds since 1970."""
        return _end(self._own[0]) if self._own else None

    def check(self) -> None:
        """Refuse certificates with which no handshake can succeed."""
        now = time.time()
        if self.end is not None and self.end < now:
            raise ConfigError(
                f"peer.cert: the certificate expired on {utc_time(self.end)}. Renew it."
            )
        if self._own and (start := self._own[0].not_valid_before_utc.timestamp()) > now:
            raise ConfigError(
                f"peer.cert: the certificate is not valid before {utc_time(start)}. Check this "
                "host's clock."
            )
        if self._authorities and max(map(_end, self._authorities)) < now:
            raise ConfigError("peer.ca: every authority in it has expired. Add a current one.")

    def warnings(self) -> list[str]:
        """One for each certificate that ends soon, unless its file also holds a renewal."""
        found = []
        for key, certificates in (("peer.cert", self._own), ("peer.ca", self._authorities)):
            latest = {each.subject: _end(each) for each in sorted(certificates, key=_end)}
            for name, end in latest.items():
                found.append(
                    expiry_warning(f"The certificate {name.rfc4514_string()} in {key}", end)
                )
        return [warning for warning in found if warning]


def _end(certificate: x509.Certificate) -> float:
    return certificate.not_valid_after_utc.timestamp()
