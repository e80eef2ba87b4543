"""Which of the certificates that TLS has accepted are served: ``policy.peers``."""

import itertools
from collections.abc import Sequence

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization

from sparsefed.config.peer import IssuedPeer
from sparsefed.errors import ConfigError, PeerError
from sparsefed.transport.expiry import read_certificates


class Peers:
    """Decides which rating parties are served. Issuers go by key, as names can be copied."""

    def __init__(self, entries: Sequence[str | IssuedPeer] | None, ca_file: str) -> None:
        self._authorities = read_certificates(ca_file)
        self._everyone = entries is None
        self._subjects = {entry for entry in entries or () if isinstance(entry, str)}
        self._issued = {
            (entry.subject, key)
            for entry in entries or ()
            if isinstance(entry, IssuedPeer)
            for key in self._keys_under(self._key_of(entry.issuer))
        }

    @property
    def subjects(self) -> set[str]:
        return self._subjects | {subject for subject, _ in self._issued}

    @property
    def warning(self) -> str | None:
        """What the operator should know, if one authority can pass for another's peer."""
        count = len(set(map(_key, self._authorities)))
        if count < 2 or not (self._everyone or self._subjects):
            return None
        return (
            f"peer.ca holds {count} authorities, and each can issue a certificate that passes as "
            "another's peer and spends its budget. Name the issuer of every entry in policy.peers, "
            f"as in {{subject: CN=shop, issuer: CN=Shop CA}}. {self._choices()}"
        )

    def check(self, subject: str, chain: Sequence[bytes]) -> None:
        """Refuse a peer that is not listed. ``chain`` is the one that TLS verified, in DER."""
        if self._everyone or subject in self._subjects:
            return
        issuers = {key for listed, key in self._issued if listed == subject}
        if not issuers:
            raise PeerError(f"its policy.peers does not list the certificate subject {subject}")
        if issuers.isdisjoint(_keys_in(chain)):
            raise PeerError(f"its policy.peers names another issuer for the subject {subject}")

    def check_authority(self, chain: Sequence[bytes]) -> None:
        """Refuse a chain that was verified under an earlier ``peer.ca``, and ends outside ours."""
        if self._authorities and _keys_in(chain).isdisjoint(map(_key, self._authorities)):
            raise PeerError("its peer.ca no longer holds the authority of our certificate")

    def _key_of(self, issuer: str) -> bytes:
        keys = {
            _key(each)
            for each in self._authorities
            if issuer == _name(each) or issuer.replace(":", "").lower() == _fingerprint(each)
        }
        if len(keys) != 1:
            raise ConfigError(
                f"policy.peers: the issuer {issuer} names {len(keys) or 'no'} authorities in "
                f"peer.ca. Give the subject of one, or its SHA-256 fingerprint. {self._choices()}"
            )
        return keys.pop()

    def _keys_under(self, issuer: bytes) -> set[bytes]:
        """The issuer's key, and those of the authorities in ``peer.ca`` that descend from it.

        TLS ends a chain at the first authority that it trusts, so a root may be missing from it.
        """
        keys: set[bytes] = set()
        newest = {issuer}
        while newest:
            keys |= newest
            parents = [each for each in self._authorities if _key(each) in newest]
            pairs = itertools.product(parents, self._authorities)
            newest = {_key(child) for parent, child in pairs if _has_signed(parent, child)} - keys
        return keys

    def _choices(self) -> str:
        listed = (f"{_name(each)} ({_fingerprint(each)})" for each in self._authorities)
        return f"They are: {'; '.join(listed) or 'none in plain PEM'}."


def _keys_in(chain: Sequence[bytes]) -> set[bytes]:
    return {_key(x509.load_der_x509_certificate(der)) for der in chain}


def _has_signed(parent: x509.Certificate, child: x509.Certificate) -> bool:
    try:
        child.verify_directly_issued_by(parent)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _name(certificate: x509.Certificate) -> str:
    return certificate.subject.rfc4514_string()


def _fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def _key(certificate: x509.Certificate) -> bytes:
    return certificate.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
