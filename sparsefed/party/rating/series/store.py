"""The rating party's durable store of one series. Several processes can share it."""

import hashlib
import secrets
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from sparsefed.data.vocabulary import Vocabulary
from sparsefed.database import Database
from sparsefed.party.rating.series.held_out import HeldOutRatings
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.series.request import ASK, ASKED, NO_GROUP, VOTED, deed_of

STORE = "series.sqlite"
SOCIAL = "social"  # beside a local run's store, the folder of its social party's record
_USERS = "SELECT row, id, deeds, welcomed, vote FROM users"


def stored(ids: Iterable[str]) -> list[bytes]:
    """Ids as the store holds them. SQLite's text would refuse some that a file can hold."""
    return [id_.encode(errors="surrogatepass") for id_ in ids]


def id_from(stored_id: bytes) -> str:
    return stored_id.decode(errors="surrogatepass")


class SeriesStore(Database):
    """Holds the tables below, and some facts.

    Those are a ``Series``'s own, the ``term`` with its secret keys, the ``runs`` that used it,
    and the nonce of a ``pending`` request, which the social party may have answered.
    """

    FORMAT = 2
    SCHEMA = f"""
        CREATE TABLE users (
            row INTEGER PRIMARY KEY, id BLOB UNIQUE, deeds INTEGER, welcomed INTEGER DEFAULT 0,
            -- The rest lasts for a term. A ballot is standing once the social party keeps it.
            vote INTEGER DEFAULT {NO_GROUP}, tag BLOB, short_tag BLOB, standing INTEGER DEFAULT 0
        );
        CREATE INDEX users_by_tag ON users (short_tag);
        CREATE TABLE tallies (user INTEGER, role INTEGER, reach REAL, counts BLOB);
        CREATE INDEX tallies_by_user ON tallies (user);
        CREATE TABLE members (short_tag BLOB PRIMARY KEY) WITHOUT ROWID;
        CREATE TABLE pending (user INTEGER, role INTEGER);
        CREATE TABLE withdrawals (tag BLOB PRIMARY KEY, sent INTEGER DEFAULT 0) WITHOUT ROWID;
        CREATE TABLE erased (hash BLOB PRIMARY KEY, deeds INTEGER, time REAL) WITHOUT ROWID;
        CREATE TABLE deal (pairs BLOB, parts BLOB, rule TEXT)
    """

    @classmethod
    def new(cls, epsilon: float, groups: int, segments: list[str] | None = None) -> Self:
        """A store in memory, for a series that has not begun."""
        drawn = {"id": secrets.token_hex(16), "key": secrets.token_hex(32)}
        return cls.in_memory(**drawn, epsilon=epsilon, groups=groups, segments=segments, requests=0)

    def snapshot(self, ids: Sequence[str] | None = None) -> Series:
        """The whole series, or just the part that concerns these users."""
        with self.transaction():
            if ids is None:
                return self._series_of(self.rows(_USERS), self.deal)
            found = self.among(f"{_USERS} WHERE id IN (...)", stored(dict.fromkeys(ids)))
            return self._series_of(found, HeldOutRatings())

    def welcomed(self) -> list[str]:
        return [id_from(id_) for (id_,) in self.rows("SELECT id FROM users WHERE welcomed")]

    def welcome(self, ids: Sequence[str]) -> list[str]:
        """Let every model of the series serve these users. Return those who may still ask.

        One who was erased after its turn can get no tally, and so is not stored again.
        """
        hashes = self._hashes(ids)
        spent = dict(self.among("SELECT hash, deeds FROM erased WHERE hash IN (...)", hashes))
        ids = [id_ for id_, hash_ in zip(ids, hashes, strict=True) if not spent.get(hash_)]
        with self.transaction():
            self.add_users(ids)
            self.among("UPDATE users SET welcomed = 1 WHERE id IN (...)", stored(ids))
        return [id_ for id_, deeds in zip(ids, self.column("deeds", ids), strict=True) if not deeds]

    def add_users(self, ids: Sequence[str]) -> None:
        """One who was erased comes back with its deeds, so that it never asks twice."""
        earlier = "coalesce((SELECT deeds FROM erased WHERE hash = ?), 0)"
        rows = zip(stored(ids), self._hashes(ids), strict=True)
        self.each(f"INSERT OR IGNORE INTO users (id, deeds) VALUES (?, {earlier})", rows)

    def column(self, name: str, ids: Sequence[str]) -> list[Any]:
        """One column of ``users`` for these ids, which must all be there."""
        keys = stored(ids)
        found = dict(self.among(f"SELECT id, {name} FROM users WHERE id IN (...)", keys))
        return [found[key] for key in keys]

    def add_tallies(self, tallies: Iterable[tuple[Any, ...]]) -> None:
        """Each is a row of ``users``, a role, a reach and the counts."""
        rows = (
            (int(user), int(role), float(reach), counts.astype("<i8").tobytes())
            for user, role, reach, counts in tallies
        )
        self.each("INSERT INTO tallies VALUES (?, ?, ?, ?)", rows)

    @property
    def deal(self) -> HeldOutRatings:
        for pairs, parts, rule in self.rows("SELECT * FROM deal"):
            return HeldOutRatings(np.frombuffer(pairs, "<u8"), np.frombuffer(parts, np.int8), rule)
        return HeldOutRatings()

    def set_deal(self, deal: HeldOutRatings) -> None:
        self.empty("deal")
        blobs = deal.pairs.astype("<u8").tobytes(), deal.parts.astype(np.int8).tobytes()
        self.rows("INSERT INTO deal VALUES (?, ?, ?)", *blobs, deal.rule)

    @property
    def term_days(self) -> float | None:
        """The current term's age, if there is one."""
        return (time.time() - term["opened"]) / 86400 if (term := self["term"]) else None

    def open_term(self, facts: dict[str, Any]) -> dict[str, Any]:
        self.set(term=facts | {"opened": time.time()})
        return dict(self["term"])

    def end_term(self) -> None:
        """Destroy the term's keys, and all that has no meaning without them."""
        self.set(term=None, pending=None)
        self.empty("members", "pending", "withdrawals")
        self.rows("UPDATE users SET tag = NULL, short_tag = NULL, standing = 0")

    def erase(self, ids: Sequence[str], items: Sequence[str]) -> list[str]:
        """Keep nothing of these users but their deeds, under a keyed hash, and the tags of their
        ballots until those are withdrawn. Return those who were here."""
        ids = list(dict.fromkeys(ids))
        with self.transaction():
            known = self.snapshot(ids).users.ids
            self.add_users(ids)
            columns = (self.column(name, ids) for name in ("row", "deeds", "tag", "standing"))
            pending = dict(self.rows("SELECT user, role FROM pending"))
            for hash_, row, deeds, tag, standing in zip(self._hashes(ids), *columns, strict=True):
                if row in pending:
                    deeds |= deed_of(pending[row])
                    self.rows("UPDATE pending SET user = NULL WHERE user = ?", row)
                if tag and (standing or pending.get(row, ASK) != ASK):
                    self.rows("REPLACE INTO withdrawals (tag) VALUES (?)", tag)
                self.rows("REPLACE INTO erased VALUES (?, ?, ?)", hash_, deeds, time.time())
                self.rows("DELETE FROM tallies WHERE user = ?", row)
                self.rows("DELETE FROM users WHERE row = ?", row)
            self.set_deal(self.deal.without(ids, items))
        self.rows("VACUUM")
        return known

    def erased(self, ids: Sequence[str], since: float = 0.0) -> list[str]:
        """Those of these users who were erased at that time or later."""
        found = {row[0] for row in self.rows("SELECT hash FROM erased WHERE time >= ?", since)}
        hashes = self._hashes(ids) if found else []
        return [id_ for id_, hash_ in zip(ids, hashes, strict=False) if hash_ in found]

    def _hashes(self, ids: Sequence[str]) -> list[bytes]:
        key = bytes.fromhex(self["key"])
        return [hashlib.blake2b(id_, key=key, digest_size=16).digest() for id_ in stored(ids)]

    def _series_of(self, users: list[Any], deal: HeldOutRatings) -> Series:
        users = sorted(users)
        rows, deeds, welcomed, votes = (
            np.array([user[column] for user in users], np.int64) for column in (0, 2, 3, 4)
        )
        tallies = sorted(
            self.among("SELECT rowid, * FROM tallies WHERE user IN (...)", rows.tolist())
        )
        counts = np.frombuffer(b"".join(tally[4] for tally in tallies), "<i8")
        return Series(
            **{name: self[name] for name in ("id", "epsilon", "groups", "requests", "segments")},
            counts=counts.reshape(-1, self["groups"]),
            owners=np.searchsorted(rows, [tally[1] for tally in tallies]),
            roles=np.array([tally[2] for tally in tallies], np.int64),
            reach=np.array([tally[3] for tally in tallies], float),
            users=Vocabulary(id_from(user[1]) for user in users),
            asked=deeds & ASKED > 0,
            voted=deeds & VOTED > 0,
            welcomed=welcomed > 0,
            votes=np.where(deeds & VOTED, votes, NO_GROUP),
            deal=deal,
            epsilon_left=self["epsilon_left"],
        )
