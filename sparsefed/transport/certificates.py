"""A trial set of certificates: one authority, and one certificate for each party."""

import ipaddress
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from sparsefed.errors import ConfigError
from sparsefed.files import atomic_write

LIFETIME = timedelta(days=365)
CLOCK_SKEW = timedelta(days=1)  # so that a host whose clock is behind accepts a new certificate
LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
FILES = ("ca.pem", "rating.pem", "rating.key", "social.pem", "social.key")
OWNER_ONLY = 0o600

_HOST_NAME = re.compile(r"[\w-]+(\.[\w-]+)*")


class Authority:
    """Signs certificates. Its key lives in memory only, so nobody can add to the set later."""

    def __init__(self, name: str | None = None) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(name or f"sparsefed trial authority {secrets.token_hex(4)}")
        self.certificate = self._sign(self._start(self._name, self._key, True, LIFETIME))

    def issue(
        self, name: str, hosts: Sequence[str] = (), lifetime: timedelta = LIFETIME
    ) -> tuple[bytes, bytes]:
        """A certificate and its key: only for a server if it has hosts, else only for a client."""
        key = ec.generate_private_key(ec.SECP256R1())
        role = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = self._start(_name(name), key, False, lifetime)
        builder = builder.add_extension(x509.ExtendedKeyUsage([role]), critical=False)
        if hosts:
            names = x509.SubjectAlternativeName([_host(host) for host in hosts])
            builder = builder.add_extension(names, critical=False)
        return self._sign(builder), key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    def _start(
        self, name: x509.Name, key: ec.EllipticCurvePrivateKey, ca: bool, lifetime: timedelta
    ) -> x509.CertificateBuilder:
        now, public = datetime.now(UTC), key.public_key()
        usage = x509.KeyUsage(
            digital_signature=not ca,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=ca,
            crl_sign=ca,
            encipher_only=False,
            decipher_only=False,
        )
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(name)
            .issuer_name(self._name)
            .public_key(public)
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - CLOCK_SKEW)
            .not_valid_after(now + lifetime)
            .add_extension(x509.BasicConstraints(ca, 0 if ca else None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
            .add_extension(issuer, critical=False)
        )

    def _sign(self, builder: x509.CertificateBuilder) -> bytes:
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    with suppress(UnicodeError):
        if _HOST_NAME.fullmatch(host):
            return x509.DNSName(host.encode("idna").decode())
    raise ConfigError(f"--host {host!r} is not a host name or an IP address. Give it with no port.")


def write_trial_set(folder: Path, hosts: Sequence[str] = ()) -> list[Path]:
    """Write the five files. ``hosts`` are the names that the social party will be dialled by."""
    paths = [folder / name for name in FILES]
    if taken := [path for path in paths if path.exists()]:
        raise ConfigError(
            f"{taken[0]} exists already, and keys are never overwritten. Choose another folder."
        )
    authority = Authority()
    rating, social = authority.issue("rating"), authority.issue("social", hosts or LOOPBACK_NAMES)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in zip(paths, (authority.certificate, *rating, *social), strict=True):
            with atomic_write(path, OWNER_ONLY if path.suffix == ".key" else 0o644) as file:
                file.write(content)
    except OSError as error:
        raise ConfigError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
    return paths
