"""The social party's durable record of one series: its peer, its members' roles and their ballots.

It holds no id. A member is known by a hash under a key that lasts as long as the series.

A record that came back from a backup would let users ask again. So each commit names a new empty
file beside it, the *seal*, and that file's change time, which no copy keeps.
"""

import hashlib
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.data.user_ids import IdRule
from sparsefed.database import Database
from sparsefed.files import atomic_write

RECORD = "record.sqlite"
_HASH_BYTES = 16


def is_sealed(folder: Path, seal: Sequence[str | int] | None) -> bool:
    """Whether the file that ``seal`` names is there, with the change time that it notes."""
    path = folder / str(seal[0]) if seal else None
    return bool(seal and path and path.exists() and path.stat().st_ctime_ns == seal[1])


def pinned(rule: IdRule) -> list[str | None]:
    """What a series fixes of how ids are written. Hashing them changes no digest."""
    return [rule.kind, rule.region]


class SeriesRecord(Database):
    """Holds the tables below, and some facts.

    Those are the ``peer``, ``epsilon``, whether members are ``listed``, the rule for ``ids``, the
    number of ``requests``, the ``latest`` one's nonce and ``refused`` rows, and the ``term``.
    """

    FORMAT = 2
    SCHEMA = """
        -- A quiet deed bars a row without saying so, as it may show that the member had a link.
        CREATE TABLE roles (member BLOB PRIMARY KEY, deeds INTEGER, quiet INTEGER) WITHOUT ROWID;
        CREATE TABLE tags (member BLOB PRIMARY KEY, tag BLOB, version INTEGER) WITHOUT ROWID;
        CREATE INDEX tags_by_tag ON tags (tag);
        CREATE INDEX tags_by_version ON tags (version);
        CREATE TABLE removed (tag BLOB, version INTEGER);
        CREATE INDEX removed_by_version ON removed (version);
        CREATE TABLE ballots (member BLOB PRIMARY KEY, points BLOB);
        CREATE TABLE replies (member BLOB, reply BLOB)
    """

    @classmethod
    def new(cls, peer: str, epsilon: float, listed: bool, rule: IdRule) -> Self:
        """A record in memory, for a series that has not begun."""
        key, ids = secrets.token_hex(32), pinned(rule)
        record = cls.in_memory()
        record.set(
            peer=peer, epsilon=epsilon, listed=listed, ids=ids, key=key, requests=0, refused=[]
        )
        return record

    @property
    def is_sealed(self) -> bool:
        return self.path is not None and is_sealed(self.path.parent, self["seal"])

    @contextmanager
    def committing(self, seal: bool = True) -> Iterator[None]:
        """A transaction that renews the seal, so that no earlier copy of the record passes."""
        assert self.path is not None
        folder = self.path.parent
        with self.transaction():
            yield
            if seal:
                self.seal_in(folder)
        for path in folder.glob("seal-*") if seal else ():
            if path.name != self["seal"][0]:
                path.unlink()

    def seal_in(self, folder: Path) -> None:
        seal = folder / f"seal-{secrets.token_hex(8)}"
        with atomic_write(seal, 0o600):
            pass
        self.set(seal=[seal.name, seal.stat().st_ctime_ns])

    def hashes(self, digests: Iterable[bytes]) -> list[bytes]:
        """What stands for each of these members here."""
        key = bytes.fromhex(self["key"])
        return [hashlib.blake2b(id_, key=key, digest_size=_HASH_BYTES).digest() for id_ in digests]

    def deeds(self, members: Sequence[bytes]) -> tuple[list[int], list[int]]:
        """What each member has done: as far as a refusal may show it, and quietly."""
        rows = self.among("SELECT * FROM roles WHERE member IN (...)", members)
        deeds, quiet = ({row[0]: row[column] for row in rows} for column in (1, 2))
        return [deeds.get(m, 0) for m in members], [quiet.get(m, 0) for m in members]

    def add_deeds(self, members: Iterable[bytes], deeds: Iterable[int], quiet: bool) -> None:
        """Nothing ever takes one back."""
        self.each(
            "INSERT INTO roles VALUES (?, ?, ?) ON CONFLICT (member) DO UPDATE "
            "SET deeds = deeds | excluded.deeds, quiet = quiet | excluded.quiet",
            (
                (m, *((0, deed) if quiet else (deed, 0)))
                for m, deed in zip(members, deeds, strict=True)
            ),
        )

    def tags(self, members: Sequence[bytes]) -> dict[bytes, bytes]:
        return dict(self.among("SELECT member, tag FROM tags WHERE member IN (...)", members))

    def tagged(self) -> frozenset[bytes]:
        return frozenset(member for (member,) in self.rows("SELECT member FROM tags"))

    def change_members(self, added: Mapping[bytes, bytes], removed: Sequence[bytes]) -> None:
        """Add members with their tags, and remove others with their ballots."""
        version = (self["version"] or 0) + 1
        gone = self.tags(removed).values()
        self.each("INSERT INTO removed VALUES (?, ?)", [(tag[:TAG_BYTES], version) for tag in gone])
        for table in ("tags", "ballots"):
            self.among(f"DELETE FROM {table} WHERE member IN (...)", removed)
        self.each("INSERT INTO tags VALUES (?, ?, ?)", [(*row, version) for row in added.items()])
        self.set(version=version)

    def tags_since(self, version: int) -> tuple[list[bytes], list[bytes]]:
        """The short tags removed and added, in an order that says nothing of their members."""
        removed, added = (
            self.rows(f"SELECT tag FROM {table} WHERE version > ?", version)
            for table in ("removed", "tags")
        )
        return sorted(tag for (tag,) in removed), sorted(tag[:TAG_BYTES] for (tag,) in added)

    def open_term(self, term: dict[str, str] | None, tags: Mapping[bytes, bytes]) -> None:
        """Start again with no ballot. One under earlier keys would give friend lists away."""
        self.empty("ballots", "tags", "removed")
        self.set(term=term, version=0)
        self.change_members(tags, [])

    def ballots(self, members: Sequence[bytes]) -> dict[bytes, bytes]:
        return dict(self.among("SELECT * FROM ballots WHERE member IN (...)", members))

    def add_ballots(self, ballots: Iterable[tuple[bytes, bytes]]) -> None:
        self.each("INSERT INTO ballots VALUES (?, ?)", ballots)

    def withdraw(self, tags: Sequence[bytes]) -> None:
        owners = "SELECT member FROM tags WHERE tag IN (...)"
        self.among(f"DELETE FROM ballots WHERE member IN ({owners})", tags)

    def keep_replies(
        self, nonce: str, refused: list[int], replies: Iterable[tuple[bytes | None, bytes]]
    ) -> None:
        """Count a request, and keep its answer until the next request shows that it arrived."""
        self.empty("replies")
        self.each("INSERT INTO replies VALUES (?, ?)", replies)
        self.set(requests=self["requests"] + 1, latest=nonce, refused=refused)

    def replies(self) -> bytes:
        return b"".join(row[0] for row in self.rows("SELECT reply FROM replies ORDER BY rowid"))

    def erase(self, digests: Sequence[bytes], leaving: bool) -> list[bool]:
        """Keep nothing of these members but their roles. Return which of them were known."""
        members = self.hashes(digests)
        tagged, deeds = self.tags(members), zip(*self.deeds(members), strict=True)
        with self.committing(seal=self.is_sealed):
            self.withdraw(list(tagged.values()))
            if leaving:
                self.change_members({}, members)
            blank = "UPDATE replies SET member = NULL, reply = zeroblob(length(reply))"
            self.among(f"{blank} WHERE member IN (...)", members)
        self.rows("VACUUM")
        return [member in tagged or any(done) for member, done in zip(members, deeds, strict=True)]
