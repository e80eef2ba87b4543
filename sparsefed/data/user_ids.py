"""User ids that are e-mail addresses or phone numbers, written one way and hashed for matching."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from sparsefed.data import phones
from sparsefed.data.cells import clean_id

if TYPE_CHECKING:
    from sparsefed.config.data import DataConfig

SHA256_HEX = re.compile(r"[0-9a-fA-F]{64}")
_SAMPLE = 1000
# Plain integers are customer numbers far more often, and so are those padded with zeros.
_LOOKS = {
    "email": re.compile(r"[^@\s]+@[^@\s]+\.[^@\s]+"),
    "phone": re.compile(
        r"'?\+(?:[ ().-]*\d){7,15}|0[1-9](?:[ ().-]*\d){8,9}|\(?\d{3}\)?[ .-]\d{3}[ .-]\d{4}"
    ),
}


@dataclass(frozen=True)
class IdRule:
    """How user ids are evened out, by ``data.user_ids`` and the keys that go with it."""

    kind: str = "text"
    region: str | None = None
    hashed: bool = False
    mends_phones: bool = False  # off in whatever was stored before ``data.mend_phones`` existed

    @classmethod
    def of(cls, data: "DataConfig") -> "IdRule":
        if data.user_ids == "phone":
            return cls("phone", data.phone_region, data.hashed_ids, data.mend_phones)
        return cls(data.user_ids, hashed=data.hashed_ids)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "IdRule":
        """The inverse of ``as_dict``. What was stored without a rule has the plain one."""
        return cls(**(stored or {}))

    def as_dict(self) -> dict[str, Any]:
        """The rule as it is stored. One that an earlier release knew is written as it wrote it."""
        stored = asdict(self)
        if not self.mends_phones:
            del stored["mends_phones"]
        return stored

    @property
    def is_plain(self) -> bool:
        """Whether every id stays as it is."""
        return self.kind == "text" and not self.hashed

    def even(self, ids: Iterable[str]) -> list[str]:
        """Each id in the one form that stands for its user. Doing it twice changes nothing more.

        What is no phone number stays as it is. Where ids are hashes, one that is not yet a hash
        becomes its hash, so that a user never has two ids. The empty id stays empty.
        """
        return list(ids) if self.is_plain else [self._even(clean_id(id_)) for id_ in ids]

    def digests(self, ids: Iterable[str]) -> list[bytes]:
        """The SHA-256 of each evened-out id, which is the same whether or not a party hashes."""
        return list(map(bytes.fromhex if self.hashed else _sha256, self.even(ids)))

    def fits(self, id_: str) -> bool:
        """Whether an id is of the stated kind: a hash, an address or a phone number."""
        if self.hashed:
            return bool(SHA256_HEX.fullmatch(id_))
        if self.kind == "phone":
            return self._phone(id_) is not None
        return self.kind == "text" or "@" in id_

    def _phone(self, id_: str) -> str | None:
        text = phones.mended(id_, self.region).text if self.mends_phones else id_
        return phones.e164(text, self.region)

    def _even(self, id_: str) -> str:
        if not id_ or (self.hashed and SHA256_HEX.fullmatch(id_)):
            return id_.lower()
        if self.kind == "email":
            id_ = clean_id(id_.lower())
        elif self.kind == "phone":
            id_ = self._phone(id_) or id_
        return _sha256(id_).hex() if self.hashed else id_


def likely_kind(ids: Sequence[str]) -> str:
    """``email`` or ``phone`` if most of these ids look like that, and otherwise ``text``."""
    sample = ids[:: len(ids) // _SAMPLE + 1]
    for kind, pattern in _LOOKS.items():
        if 2 * sum(bool(pattern.fullmatch(id_)) for id_ in sample) > len(sample):
            return kind
    return "text"


def _sha256(id_: str) -> bytes:
    return hashlib.sha256(id_.encode(errors="surrogatepass")).digest()
