"""User ids that are e-mail addresses or phone numbers, written one way and hashed for matching.

A served model imports this, so the phonenumbers library is imported only where it is used.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from sparsefed.data.cells import clean_id

if TYPE_CHECKING:
    from sparsefed.config.data import DataConfig

SHA256_HEX = re.compile(r"[0-9a-fA-F]{64}")
# The library would also find a number in "guest 2079460958", and make two users one.
_DIGITS_AND_MARKS = re.compile(r"(?:'|tel:)?([+＋\d\s()./\-\u2010-\u2015\u202a-\u202e]{4,40})")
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
    """How user ids are evened out: ``data.user_ids``, ``phone_region`` and ``hashed_ids``."""

    kind: str = "text"
    region: str | None = None
    hashed: bool = False

    @classmethod
    def of(cls, data: "DataConfig") -> "IdRule":
        region = data.phone_region if data.user_ids == "phone" else None
        return cls(data.user_ids, region, data.hashed_ids)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "IdRule":
        """The inverse of ``as_dict``. What was stored without a rule has the plain one."""
        return cls(**(stored or {}))

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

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
            return e164(id_, self.region) is not None
        return self.kind == "text" or "@" in id_

    def _even(self, id_: str) -> str:
        if not id_ or (self.hashed and SHA256_HEX.fullmatch(id_)):
            return id_.lower()
        if self.kind == "email":
            id_ = clean_id(id_.lower())
        elif self.kind == "phone":
            id_ = e164(id_, self.region) or id_
        return _sha256(id_).hex() if self.hashed else id_


def likely_kind(ids: Sequence[str]) -> str:
    """``email`` or ``phone`` if most of these ids look like that, and otherwise ``text``."""
    sample = ids[:: len(ids) // _SAMPLE + 1]
    for kind, pattern in _LOOKS.items():
        if 2 * sum(bool(pattern.fullmatch(id_)) for id_ in sample) > len(sample):
            return kind
    return "text"


def lacks_country(text: str) -> bool:
    """Whether this could be a phone number, if its country were known."""
    return bool(_DIGITS_AND_MARKS.fullmatch(text)) and not re.search("[+＋]", text)


def e164(text: str, region: str | None) -> str | None:
    """A phone number in the form +442079460958, or None if the text is not one."""
    number = _parsed(text, region)
    # After a doubled prefix, a second reading would give yet another number.
    return number if number in (None, text) or _parsed(str(number), region) == number else None


def _parsed(text: str, region: str | None) -> str | None:
    import phonenumbers

    if not (match := _DIGITS_AND_MARKS.fullmatch(text)):
        return None
    try:
        number = phonenumbers.parse(match[1], region)
    except phonenumbers.NumberParseException:
        return None
    if not phonenumbers.is_possible_number(number):
        return None
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)


def _sha256(id_: str) -> bytes:
    return hashlib.sha256(id_.encode(errors="surrogatepass")).digest()
