"""The rating party's durable store of one series. Several processes can share it."""

import hashlib
import secrets
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.database import Database, Fact
from sparsefed.party.rating.series.facts import ListedRun, Pending, TagList, Term, UserRow
from sparsefed.party.rating.series.held_out import HeldOutRatings
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.rating.series.stored_user import StoredUser
from sparsefed.party.series.messages import RECEIPT_BYTES, receipt_of
from sparsefed.party.series.request import ASK, ASKED, NO_GROUP, VOTED, role_bit
from sparsefed.spans import chunks

STORE = "series.sqlite"
SOCIAL = "social"  # beside a local run's store, the folder of its social party's record
PAIRS_PER_ROW = 1 << 20  # SQLite refuses a row of more than a gigabyte
_USERS = "SELECT row, id, deeds, welcomed, vote FROM users"
_WITHDRAWN = "CREATE TABLE withdrawn (hash BLOB PRIMARY KEY, number REAL) WITHOUT ROWID"
# A ballot of format 2 has no receipt. Withdrawing it by a blank one still makes a request, and the
# first request after the upgrade opens a term, which deletes all earlier ballots.
_FROM_FORMAT_2 = f"""
    DROP TABLE members; DROP INDEX users_by_tag; {_WITHDRAWN};
    ALTER TABLE users ADD COLUMN receipt BLOB;
    UPDATE users SET short_tag = NULL;
    UPDATE users SET receipt = zeroblob({RECEIPT_BYTES}) WHERE standing;
    ALTER TABLE withdrawals RENAME COLUMN tag TO receipt;
    UPDATE OR REPLACE withdrawals SET receipt = zeroblob({RECEIPT_BYTES})
"""


def stored(ids: Iterable[str]) -> list[bytes]:
    """Ids as the store holds them. SQLite's text would refuse some that a file can hold."""
    return [id_.encode(errors="surrogatepass") for id_ in ids]


def id_from(stored_id: bytes) -> str:
    return stored_id.decode(errors="surrogatepass")


class SeriesStore(Database):
    """Holds a series' users, their roles and tallies, and the secret keys of its term.

    A store of format 2 can be read as it is. Whoever changes it calls ``upgrade`` first.
    """

    FORMAT = 3
    SCHEMA = f"""
        CREATE TABLE users (
            row INTEGER PRIMARY KEY, id BLOB UNIQUE,
            deeds INTEGER,  -- the user's past roles
            welcomed INTEGER DEFAULT 0,
            vote INTEGER DEFAULT {NO_GROUP},
            tag BLOB,  -- lasts for as long as the social party's matching key
            standing INTEGER DEFAULT 0,  -- whether the user has a ballot in the current term
            receipt BLOB  -- of the ballot that the social party keeps, until it opens a new term
        );
        CREATE TABLE tallies (user INTEGER, role INTEGER, reach REAL, counts BLOB);
        CREATE INDEX tallies_by_user ON tallies (user);
        CREATE TABLE pending (user INTEGER, role INTEGER);  -- the rows of the pending request
        CREATE TABLE withdrawals (receipt BLOB PRIMARY KEY, sent INTEGER DEFAULT 0) WITHOUT ROWID;
        -- Users by a keyed hash. The time of an erasure is the store's count, as a number is.
        CREATE TABLE erased (hash BLOB PRIMARY KEY, deeds INTEGER, time REAL) WITHOUT ROWID;
        {_WITHDRAWN};
        CREATE TABLE deal (pairs BLOB, parts BLOB, rule TEXT)  -- the held-out ratings
    """
    UPGRADES = {2: _FROM_FORMAT_2}  # noqa: RUF012

    id = Fact[str]()
    epsilon = Fact[float]()
    groups = Fact[int]()
    segments = Fact[list[str] | None]()
    """The groups' names, where they are the rating party's own."""
    requests = Fact[int]()
    """How many have been answered."""
    epsilon_left = Fact[float | None]()
    listed = Fact[bool | None]()
    """Whether the social party lists its members, and so keeps ballots. None before it has said."""
    term = Fact[Term | None]()
    pending = Fact[Pending | None]()
    id_rule = Fact[IdRule | None]()
    """How user ids were written in the latest request. Older formats do not say."""
    tag_list = Fact[TagList](TagList())
    homes = Fact[list[str]]([])
    """In a copy, the ways to the folder that has the series' latest state."""
    logged_models = Fact[list[tuple[str, str]]]([])
    """The key of each run whose model went to MLflow, and the address of that store."""
    _hash_key = Fact[str](stored_as="key")
    _began = Fact[dict[str, float]]({}, stored_as="runs")
    _run_numbers = Fact[dict[str, float]]({}, stored_as="run_numbers")
    _count = Fact[float | None](stored_as="count")

    @classmethod
    def new(cls, epsilon: float, groups: int, segments: list[str] | None = None) -> Self:
        """A store in memory, for a series that has not begun."""
        store = cls.in_memory()
        store.id, store._hash_key = secrets.token_hex(16), secrets.token_hex(32)
        store.epsilon, store.groups, store.segments = epsilon, groups, segments
        store.requests = 0
        return store

    # Runs and their models

    @property
    def count(self) -> float:
        """A number that rises with each run, erasure and withdrawal, and so orders them.

        Format 2 ordered them by their times. Those serve as their numbers, and the count goes on
        above them.
        """
        if (count := self._count) is not None:
            return count
        return max([self.latest_removal, *self._began.values()])

    @property
    def runs(self) -> dict[str, ListedRun]:
        """The runs that trained on the series, by their paths from the store's folder."""
        with self.transaction(writes=False):
            began, numbers = self._began, self._run_numbers
        return {path: ListedRun(numbers.get(path, at), at) for path, at in began.items()}

    @runs.setter
    def runs(self, runs: dict[str, ListedRun]) -> None:
        with self.transaction():
            self._began = {path: run.began for path, run in runs.items()}
            self._run_numbers = {path: run.number for path, run in runs.items()}

    def list_run(self, path: str) -> None:
        """Note a run as the newest, unless it is listed already."""
        with self.transaction():
            if path not in (runs := self.runs):
                self.runs = runs | {path: ListedRun(self._next_number(), time.time())}

    def note_logged_model(self, run_key: str, uri: str) -> None:
        with self.transaction():
            self.logged_models = sorted({*self.logged_models, (run_key, uri)})

    def drop_logged_models(self, uri: str) -> None:
        with self.transaction():
            self.logged_models = [(key, its) for key, its in self.logged_models if its != uri]

    # Users and their tallies

    def snapshot(self, ids: Sequence[str] | None = None) -> Series:
        """The whole series, or just the part that concerns these users."""
        with self.transaction(writes=False):
            if ids is None:
                return self._series_of(self.rows(_USERS), self.held_out)
            found = self.among(f"{_USERS} WHERE id IN (...)", stored(dict.fromkeys(ids)))
            return self._series_of(found, HeldOutRatings())

    def ids(self) -> list[str]:
        return [id_from(id_) for (id_,) in self.rows("SELECT id FROM users")]

    def users(self, ids: Sequence[str]) -> dict[str, UserRow]:
        """The rows of those of these users who are here, in the order of ``ids``."""
        columns = "id, row, deeds, welcomed, vote, tag, standing"
        rows = self.among(f"SELECT {columns} FROM users WHERE id IN (...)", stored(ids))
        found = {id_from(row[0]): UserRow._make(row[1:]) for row in rows}
        return {id_: found[id_] for id_ in ids if id_ in found}

    @property
    def has_welcomed(self) -> bool:
        return bool(self.value("SELECT 1 FROM users WHERE welcomed LIMIT 1"))

    def welcomed(self) -> list[str]:
        return [id_from(id_) for (id_,) in self.rows("SELECT id FROM users WHERE welcomed")]

    def welcome(self, ids: Sequence[str]) -> list[str]:
        """Let every model of the series serve these users. Return those who may still ask.

        One who was erased after its turn can get no tally, and so is not stored again.
        """
        roles_of_erased = self._roles_of_erased(ids)
        ids = [id_ for id_ in ids if not roles_of_erased.get(id_)]
        with self.transaction():
            self.add_users(ids)
            self.among("UPDATE users SET welcomed = 1 WHERE id IN (...)", stored(ids))
        return [id_ for id_, user in self.users(ids).items() if not user.past_roles]

    def add_users(self, ids: Sequence[str]) -> None:
        """Add those who are new. One who was erased gets its roles back, and never asks twice."""
        earlier = "coalesce((SELECT deeds FROM erased WHERE hash = ?), 0)"
        rows = zip(stored(ids), self._hashes(ids), strict=True)
        self.each(f"INSERT OR IGNORE INTO users (id, deeds) VALUES (?, {earlier})", rows)

    def add_roles(self, roles: Iterable[tuple[int, int | None]]) -> None:
        """Add to users' past roles. Each is given as ASKED or VOTED, and a row of ``users``."""
        self.each("UPDATE users SET deeds = deeds | ? WHERE row = ?", roles)

    def add_tags(self, ids: Sequence[str], tags: Sequence[bytes]) -> None:
        self.each("UPDATE users SET tag = ? WHERE id = ?", zip(tags, stored(ids), strict=True))

    def drop_tags(self) -> None:
        """Have every user looked up again."""
        self.rows("UPDATE users SET tag = NULL WHERE tag IS NOT NULL")

    def add_tallies(self, tallies: Iterable[tuple[Any, ...]]) -> None:
        """Store tallies, each given as a row of ``users``, a role, a reach and the counts."""
        rows = (
            (int(user), int(role), float(reach), counts.astype("<i8").tobytes())
            for user, role, reach, counts in tallies
        )
        self.each("INSERT INTO tallies VALUES (?, ?, ?, ?)", rows)

    @property
    def held_out(self) -> HeldOutRatings:
        if not (rows := self.rows("SELECT pairs, parts, rule FROM deal ORDER BY rowid")):
            return HeldOutRatings()
        pairs, parts, rules = zip(*rows, strict=True)
        return HeldOutRatings(
            np.frombuffer(b"".join(pairs), "<u8"), np.frombuffer(b"".join(parts), np.int8), rules[0]
        )

    @held_out.setter
    def held_out(self, ratings: HeldOutRatings) -> None:
        pairs = chunks(ratings.pairs.astype("<u8"), PAIRS_PER_ROW)
        parts = chunks(ratings.parts.astype(np.int8), PAIRS_PER_ROW)
        rows = zip(map(bytes, pairs), map(bytes, parts), [ratings.rule] * len(pairs), strict=True)
        with self.transaction():
            self.empty("deal")
            self.each("INSERT INTO deal VALUES (?, ?, ?)", rows)

    def about(self, ids: Sequence[str], items: Sequence[str] = ()) -> list[StoredUser | None]:
        """All that is here on each user, or None. Ratings are found only among ``items``."""
        with self.transaction(writes=False):
            users, series, held_out = self.users(ids), self.snapshot(ids), self.held_out
            roles_of_erased, withdrawn = self._roles_of_erased(ids), set(self.withdrawn(ids))
            pending = {user for user, _ in self.pending_rows()}

        def describe(id_: str) -> StoredUser:
            user = users.get(id_) or UserRow(-1, roles_of_erased[id_], 0, NO_GROUP, None, 0)
            own = series.owners == series.users.rows([id_])[0]
            tallies = zip(series.roles[own].tolist(), series.counts[own].tolist(), strict=True)
            return StoredUser(
                asked=bool(user.past_roles & ASKED),
                voted=bool(user.past_roles & VOTED),
                welcomed=bool(user.welcomed),
                group=None if user.vote == NO_GROUP else user.vote,
                ballot_stands=bool(user.standing),
                looked_up=user.tag is not None,
                request_pending=user.row in pending,
                tallies=list(tallies),
                parts=held_out.parts_of_user(id_, items),
                erased=id_ in roles_of_erased,
                withdrawn=id_ in withdrawn,
            )

        return [describe(id_) if id_ in users or id_ in roles_of_erased else None for id_ in ids]

    # The term, and the pending request

    @property
    def term_days(self) -> float | None:
        """The current term's age, if there is one.

        One that was opened under a clock set ahead would never age, so that time counts as age.
        """
        return abs(time.time() - term.opened) / 86400 if (term := self.term) else None

    def end_term(self) -> None:
        """Destroy the term's keys. The next request opens a term, in which all voters vote."""
        with self.transaction():
            self.term = None
            self.drop_pending()
            self.rows("UPDATE users SET standing = 0 WHERE standing")

    def pending_rows(self) -> list[tuple[int | None, int]]:
        """The user and the role of each row of the pending request. An erased user is None."""
        return self.rows("SELECT user, role FROM pending ORDER BY rowid")

    def drop_pending(self) -> None:
        with self.transaction():
            self.empty("pending")
            self.pending = None

    # Withdrawing and erasing

    @property
    def has_withdrawals(self) -> bool:
        """Whether the social party still keeps ballots that the next request withdraws."""
        return bool(self.value("SELECT 1 FROM withdrawals LIMIT 1"))

    def withdrawals(self) -> list[bytes]:
        """The receipts of those ballots, sorted, so that their order says nothing."""
        return [row[0] for row in self.rows("SELECT receipt FROM withdrawals ORDER BY receipt")]

    def taking_part(self) -> list[str]:
        """The users of whom ``withdraw`` would take something away."""
        rows = self.rows(
            "SELECT id FROM users WHERE welcomed OR vote >= 0 OR tag IS NOT NULL "
            "OR receipt IS NOT NULL OR row IN (SELECT user FROM tallies)"
        )
        return [id_from(id_) for (id_,) in rows]

    @property
    def latest_removal(self) -> float:
        """The number of the latest erasure or withdrawal, or 0."""
        numbers = [self.value("SELECT max(time) FROM erased")]
        if self.format == self.FORMAT:
            numbers.append(self.value("SELECT max(number) FROM withdrawn"))
        return max(number or 0.0 for number in numbers)

    def withdraw(self, ids: Sequence[str]) -> list[str]:
        """Take these users out of the matching, and return those who were here.

        Their tallies and tags are deleted, and the next request withdraws their ballots. Their
        roles stay, and so do the parts that their ratings are in.
        """
        with self.transaction():
            known = list(self.users(ids))
            self._withdraw(known)
            self.among("DELETE FROM users WHERE NOT deeds AND id IN (...)", stored(known))
            number = self._next_number()
            rows = ((hash_, number) for hash_ in self._hashes(known))
            self.each("REPLACE INTO withdrawn VALUES (?, ?)", rows)
        self.compact()
        return known

    def erase(self, ids: Sequence[str], items: Sequence[str]) -> list[str]:
        """Keep nothing of these users but their roles, and return those who were here.

        The roles stay under a keyed hash. The next request withdraws the users' ballots.
        """
        ids = list(dict.fromkeys(ids))
        with self.transaction():
            known = list(self.users(ids))
            self.add_users(ids)
            self._withdraw(ids)
            number, hashes = self._next_number(), self._hashes(ids)
            roles = [user.past_roles for user in self.users(ids).values()]
            rows = zip(hashes, roles, [number] * len(ids), strict=True)
            self.each("REPLACE INTO erased VALUES (?, ?, ?)", rows)
            self.among("DELETE FROM withdrawn WHERE hash IN (...)", hashes)
            self.among("DELETE FROM users WHERE id IN (...)", stored(ids))
            self.held_out = self.held_out.without(ids, items)
        self.compact()
        return known

    def erased(self, ids: Sequence[str], since: float = 0.0) -> list[str]:
        """Those of these users who were erased after the count stood at ``since``."""
        return self._among_hashes(ids, self.rows("SELECT hash FROM erased WHERE time > ?", since))

    def withdrawn(self, ids: Sequence[str], since: float = 0.0) -> list[str]:
        """Those of these users who were withdrawn after the count stood at ``since``."""
        if self.format < self.FORMAT:
            return []
        hashes = self.rows("SELECT hash FROM withdrawn WHERE number > ?", since)
        return self._among_hashes(ids, hashes)

    def _withdraw(self, ids: Sequence[str]) -> None:
        users = {user.row: user for user in self.users(ids).values()}
        rows = list(users)
        self.among(
            "REPLACE INTO withdrawals (receipt) "
            "SELECT receipt FROM users WHERE receipt IS NOT NULL AND row IN (...)",
            rows,
        )
        if pending := self.pending:  # it may have been answered, so its roles and ballots count
            for place, (row, role) in enumerate(self.pending_rows()):
                if row is None or row not in users:
                    continue
                self.add_roles([(role_bit(role), row)])
                if role != ASK and users[row].tag:  # without tags, no ballots are kept
                    receipt = receipt_of(pending.nonce, place)
                    self.rows("REPLACE INTO withdrawals (receipt) VALUES (?)", receipt)
            self.among("UPDATE pending SET user = NULL WHERE user IN (...)", rows)
        self.among("DELETE FROM tallies WHERE user IN (...)", rows)
        blank = f"welcomed = 0, vote = {NO_GROUP}, tag = NULL, standing = 0, receipt = NULL"
        self.among(f"UPDATE users SET {blank} WHERE row IN (...)", rows)

    def _next_number(self) -> float:
        self._count = number = self.count + 1
        return number

    def _roles_of_erased(self, ids: Sequence[str]) -> dict[str, int]:
        id_of = dict(zip(self._hashes(ids), ids, strict=True))
        rows = self.among("SELECT hash, deeds FROM erased WHERE hash IN (...)", list(id_of))
        return {id_of[hash_]: past_roles for hash_, past_roles in rows}

    def _among_hashes(self, ids: Sequence[str], rows: list[tuple[bytes]]) -> list[str]:
        if not (found := {hash_ for (hash_,) in rows}):
            return []
        return [id_ for id_, hash_ in zip(ids, self._hashes(ids), strict=True) if hash_ in found]

    def _hashes(self, ids: Sequence[str]) -> list[bytes]:
        key = bytes.fromhex(self._hash_key)
        return [hashlib.blake2b(id_, key=key, digest_size=16).digest() for id_ in stored(ids)]

    def _series_of(self, users: list[Any], held_out: HeldOutRatings) -> Series:
        users = sorted(users)
        rows, past_roles, welcomed, votes = (
            np.array([user[column] for user in users], np.int64) for column in (0, 2, 3, 4)
        )
        tallies = sorted(
            self.among("SELECT rowid, * FROM tallies WHERE user IN (...)", rows.tolist())
        )
        counts = np.frombuffer(b"".join(tally[4] for tally in tallies), "<i8")
        return Series(
            id=self.id,
            epsilon=self.epsilon,
            groups=(groups := self.groups),
            counts=counts.reshape(-1, groups),
            owners=np.searchsorted(rows, [tally[1] for tally in tallies]),
            roles=np.array([tally[2] for tally in tallies], np.int64),
            reach=np.array([tally[3] for tally in tallies], float),
            users=Vocabulary(id_from(user[1]) for user in users),
            asked=past_roles & ASKED > 0,
            voted=past_roles & VOTED > 0,
            welcomed=welcomed > 0,
            votes=np.where(past_roles & VOTED, votes, NO_GROUP),
            held_out=held_out,
            requests=self.requests,
            epsilon_left=self.epsilon_left,
            segments=self.segments,
        )
