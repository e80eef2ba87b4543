"""The social party's durable record of one series: its peer, its members' roles and their ballots.

It holds no id, and nothing that refers to a place in the index. A member is known by a hash, under
a key that lasts as long as the series.

A record that came back from a backup would let users ask again. So each commit names a new empty
file beside it, the *seal*, and that file's change time, which no copy keeps.
"""

import hashlib
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from sparsefed.data.user_ids import IdRule
from sparsefed.database import Database, Fact
from sparsefed.files import atomic_write
from sparsefed.party.social.index.generation import short_key

RECORD = "record.sqlite"
_HASH_BYTES = 16
_NEW_IN_FORMAT_3 = """
    -- Here a member is the hash of its short key, as friend lists have those.
    CREATE TABLE ballots (member BLOB PRIMARY KEY, receipt BLOB UNIQUE, points BLOB);
    CREATE TABLE erased (member BLOB PRIMARY KEY) WITHOUT ROWID
"""

Seal = tuple[str, int]  # a file's name, and its change time in nanoseconds


@dataclass(frozen=True)
class Term:
    """The keys under which all standing ballots were cast."""

    name: str
    keys: str
    """The public key of each taste group, in hex."""


@dataclass(frozen=True, eq=False)
class PastRoles:
    """ASKED and VOTED as bits, with an entry for each member that was looked up."""

    refusable: np.ndarray
    """Taken under ``data.members``. A row that these bar is refused, which shows no link."""
    secret: np.ndarray
    """Taken where being a member may have meant having a link. A row that these bar is never
    refused: it is answered with noise alone."""


class SeriesRecord(Database):
    """Holds what the rule of a series rests on. Every change goes through ``committing``."""

    FORMAT = 3
    SCHEMA = f"""
        -- The two columns are the refusable and the secret past roles.
        CREATE TABLE roles (member BLOB PRIMARY KEY, deeds INTEGER, quiet INTEGER) WITHOUT ROWID;
        CREATE TABLE replies (member BLOB, reply BLOB);
        {_NEW_IN_FORMAT_3}
    """
    # A term of format 2 had a matching key of its own. It ends, and the next request opens one.
    UPGRADES = {  # noqa: RUF012
        2: f"""
            DROP TABLE tags; DROP TABLE removed; DROP TABLE ballots;
            DELETE FROM facts WHERE name IN ('term', 'version', 'members');
            {_NEW_IN_FORMAT_3}
        """
    }
    WAIT_SECONDS = 3600.0  # a large term may be opening

    peer = Fact[str]()
    epsilon = Fact[float]()
    listed = Fact[bool]()
    """Whether the series was opened with ``data.members``."""
    requests = Fact[int]()
    latest = Fact[str | None]()
    """The nonce of the turn that brought the latest request."""
    refused = Fact[list[int]]()
    """The rows of the latest request that got no reply."""
    term = Fact[Term | None]()
    ended = Fact[bool](False)
    _hash_key = Fact[str](stored_as="key")
    _seal = Fact[Seal | None](stored_as="seal")
    _id_rule = Fact[IdRule | None](stored_as="id_rule")
    _kind_and_region = Fact[tuple[str, str | None]](stored_as="ids")  # all that format 2 pinned

    def __init__(self, path: Path | None, read_only: bool = False) -> None:
        super().__init__(path, read_only)
        self.folder = path.parent if path else None
        """Where its seal is."""

    @classmethod
    def new(cls, peer: str, epsilon: float, listed: bool, rule: IdRule) -> Self:
        """A record in memory, for a series that has not begun."""
        record = cls.in_memory()
        record.peer, record.epsilon, record.listed = peer, epsilon, listed
        record._hash_key, record._id_rule = secrets.token_hex(32), rule
        record.requests, record.refused = 0, []
        return record

    def id_rule(self, current: IdRule) -> IdRule:
        """How ids become digests in this series. Under another rule a member could ask again.

        Format 2 did not pin whether ids are hashed, so there the ``current`` value counts.
        """
        return self._id_rule or IdRule(*self._kind_and_region, hashed=current.hashed)

    def bring_up_to_date(self, current: IdRule) -> None:
        """Upgrade a record of format 2, and pin its rule. One that is unsealed stays so."""
        if self.format == self.FORMAT:
            return
        with self.committing(keep_unsealed=True):
            self._id_rule = self.id_rule(current)
            self.upgrade()
        self.compact()  # the members' tags took most of it

    # The seal

    @property
    def is_sealed(self) -> bool:
        """Whether the seal's file is there, with the change time that the record notes."""
        with self.transaction(writes=False):  # so that no commit replaces the seal meanwhile
            seal = self._seal
            if self.folder is None or seal is None:
                return False
            path, changed_at = self.folder / seal[0], seal[1]
            return path.exists() and path.stat().st_ctime_ns == changed_at

    @contextmanager
    def committing(self, keep_unsealed: bool = False) -> Iterator[None]:
        """A transaction that renews the seal, so that no earlier copy of the record passes.

        It keeps other writers out, so the operator's commands need not wait for a whole turn.
        """
        assert self.path is not None
        folder, earlier_seals = self.path.parent, []
        with self.transaction():
            yield
            if self.is_sealed or not keep_unsealed:
                earlier_seals = list(folder.glob("*seal-*"))  # also any that a crash has left
                self.seal_in(folder)
        for path in earlier_seals:
            path.unlink(missing_ok=True)

    def seal_in(self, folder: Path) -> None:
        seal = folder / f"seal-{secrets.token_hex(8)}"
        with atomic_write(seal, 0o600):
            pass
        self.take_seal(folder, (seal.name, seal.stat().st_ctime_ns))

    def take_seal(self, folder: Path, seal: Seal) -> None:
        self.folder, self._seal = folder, seal

    # Roles

    def hashes(self, values: Iterable[bytes]) -> list[bytes]:
        """What stands here for each member's digest, or for each short key."""
        key = bytes.fromhex(self._hash_key)
        return [hashlib.blake2b(each, key=key, digest_size=_HASH_BYTES).digest() for each in values]

    def past_roles(self, members: Sequence[bytes]) -> PastRoles:
        rows = self.among("SELECT * FROM roles WHERE member IN (...)", members)
        found = {member: (refusable, secret) for member, refusable, secret in rows}
        bits = np.array([found.get(member, (0, 0)) for member in members], np.int64)
        return PastRoles(*bits.reshape(-1, 2).T)

    def add_roles(self, members: Sequence[bytes], bits: Iterable[int], secret: bool) -> None:
        """Note that each member has asked or voted. Nothing ever takes that back."""
        columns = ((0, bit) if secret else (bit, 0) for bit in bits)
        self.each(
            "INSERT INTO roles VALUES (?, ?, ?) ON CONFLICT (member) DO UPDATE "
            "SET deeds = deeds | excluded.deeds, quiet = quiet | excluded.quiet",
            ((member, *its) for member, its in zip(members, columns, strict=True)),
        )
        if self.value("SELECT 1 FROM erased LIMIT 1"):
            self.among("DELETE FROM erased WHERE member IN (...)", members)

    # Ballots

    def open_term(self, term: Term | None) -> None:
        """Start again with no ballot. One under earlier keys would give friend lists away."""
        self.empty("ballots")
        self.term = term

    def ballot_keys(self, digests: Iterable[bytes]) -> list[bytes]:
        """What each of these members' ballots is kept under."""
        return self.hashes(map(short_key, digests) if self.format == self.FORMAT else digests)

    def ballots(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        """The points of the ballot under each of these keys that has one."""
        return dict(self.among("SELECT member, points FROM ballots WHERE member IN (...)", keys))

    def count_ballots(self) -> int:
        return int(self.value("SELECT count(*) FROM ballots"))

    def add_ballots(self, ballots: Iterable[tuple[bytes, bytes, bytes]]) -> None:
        """Keep ballots, each given as its key, its receipt and its points."""
        self.each("INSERT INTO ballots VALUES (?, ?, ?)", ballots)

    def withdraw(self, receipts: Sequence[bytes]) -> None:
        self.among("DELETE FROM ballots WHERE receipt IN (...)", receipts)

    # Replies

    def keep_replies(
        self, nonce: str, refused: list[int], replies: Iterable[tuple[bytes | None, bytes]]
    ) -> None:
        """Count a request, and keep its answer until the next request shows that it arrived."""
        self.empty("replies")
        self.each("INSERT INTO replies VALUES (?, ?)", replies)
        self.requests, self.latest, self.refused = self.requests + 1, nonce, refused

    def replies(self) -> bytes:
        return b"".join(row[0] for row in self.rows("SELECT reply FROM replies ORDER BY rowid"))

    def with_replies(self, members: Sequence[bytes]) -> set[bytes]:
        """Those of these members whose tally is among the kept replies."""
        rows = self.among("SELECT member FROM replies WHERE member IN (...)", members)
        return {member for (member,) in rows}

    # Ending and erasing

    def end(self) -> None:
        """Let the series take no more requests, for good."""
        with self.committing():
            self.ended = True
            self.open_term(None)

    def erase(self, digests: Sequence[bytes]) -> list[bool]:
        """Keep nothing of these members but their roles. Return which of them were known."""
        members = self.hashes(digests)
        with self.committing(keep_unsealed=True):
            past = self.past_roles(members)
            self.among("DELETE FROM ballots WHERE member IN (...)", self.ballot_keys(digests))
            blank = "UPDATE replies SET member = NULL, reply = zeroblob(length(reply))"
            self.among(f"{blank} WHERE member IN (...)", members)
            self.among(
                "REPLACE INTO erased SELECT member FROM roles WHERE member IN (...)", members
            )
        self.compact()
        return list(map(bool, past.refusable | past.secret))

    def erased(self, members: Sequence[bytes]) -> set[bytes]:
        """Those of these members who have taken no role since they were erased."""
        if self.format < self.FORMAT:
            return set()
        return {row[0] for row in self.among("SELECT * FROM erased WHERE member IN (...)", members)}
