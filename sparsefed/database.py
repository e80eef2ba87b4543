"""A SQLite file that its owner alone can read, and from which deleted rows really go.

It keeps SQLite's default rollback journal. So between transactions a database is one file, no log
holds what was deleted, and a reader writes nothing.
"""

import json
import os
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar, get_args

from pydantic import TypeAdapter

from sparsefed.errors import DataError, SparsefedError
from sparsefed.files import atomic_write
from sparsefed.spans import chunks

KEYS_PER_QUERY = 500
PROBE_BYTES = 128 << 10  # more than the journal and the new pages of a small commit
_PRAGMAS = "PRAGMA secure_delete = ON; PRAGMA cache_spill = OFF; PRAGMA synchronous = EXTRA"
_FACTS = "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);"

T = TypeVar("T")


class Fact(Generic[T]):
    """One typed value of a database, which is read and set as an attribute.

    Declare it as ``requests = Fact[int]()``. It is stored as JSON, under the attribute's name.
    ``default`` stands for a value that was never set. A value of another type is an error.
    """

    def __init__(self, default: T | None = None, stored_as: str | None = None) -> None:
        self._default, self._name = default, stored_as

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = self._name or name

    def __get__(self, database: "Database", owner: type | None = None) -> T:
        text = database.value("SELECT value FROM facts WHERE name = ?", self._name)
        try:
            value = json.loads(text or "null")
            return self._type.validate_python(self._default if value is None else value)
        except ValueError:  # the reason would quote the value, which may be a key
            raise DataError(f"{database.path} is damaged: it has no valid {self._name}.") from None

    def __set__(self, database: "Database", value: T) -> None:
        text = json.dumps(self._type.dump_python(value))
        database.rows("REPLACE INTO facts VALUES (?, ?)", self._name, text)

    @cached_property
    def _type(self) -> TypeAdapter[T]:
        return TypeAdapter(get_args(vars(self)["__orig_class__"])[0])


class Database:
    """A file with the tables of ``SCHEMA``, and the values that its class declares as ``Fact``."""

    SCHEMA: ClassVar[str]
    FORMAT: ClassVar[int]
    WAIT_SECONDS: ClassVar[float] = 60.0  # for another process's commit
    UPGRADES: ClassVar[Mapping[int, str]] = {}
    """For each older format that still opens, the statements that bring it to ``FORMAT``."""

    def __init__(self, path: Path | None, read_only: bool = False) -> None:
        """Open an existing file, or for None an empty database in memory."""
        self.path = path
        mode = "ro" if read_only else "rw"
        uri = f"{path.absolute().as_uri()}?mode={mode}" if path else ":memory:"
        with self._explaining():
            self._connection = sqlite3.connect(
                uri, self.WAIT_SECONDS, isolation_level=None, uri=True
            )
            self._connection.executescript(_PRAGMAS)
        if path and (found := self.format) not in (self.FORMAT, *self.UPGRADES):
            self.close()
            mend = "Upgrade sparsefed" if found > self.FORMAT else "It is damaged"
            raise DataError(f"{path} has format {found}, in place of {self.FORMAT}. {mend}.")

    @classmethod
    def opened(cls, path: Path, read_only: bool = False) -> "closing[Self]":
        return closing(cls(path, read_only))

    @classmethod
    def in_memory(cls) -> Self:
        database = cls(None)
        database._connection.executescript(
            f"{_FACTS} {cls.SCHEMA}; PRAGMA user_version = {cls.FORMAT}"
        )
        return database

    @property
    def format(self) -> int:
        return int(self.value("PRAGMA user_version"))

    def upgrade(self) -> None:
        """Bring an older format up to date, whole or not at all."""
        if self.format == self.FORMAT:
            return
        with self.transaction():
            # Another process may have been quicker.
            for statement in self.UPGRADES.get(self.format, "").split(";"):
                self.rows(statement)
            self.rows(f"PRAGMA user_version = {self.FORMAT}")

    def copy_in_memory(self) -> Self:
        """A copy in today's format, whose changes reach no file."""
        copy = type(self)(None)
        with self._explaining():
            self._connection.backup(copy._connection)
        copy.upgrade()
        return copy

    def save_as(self, path: Path) -> None:
        """Write a compact copy that replaces ``path`` whole, or not at all."""
        self.compact()  # and not VACUUM INTO, which SQLite has only since 3.27
        with (
            atomic_write(path, 0o600) as file,
            self._explaining(path),
            closing(sqlite3.connect(file.name)) as copy,
        ):
            copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            self._connection.backup(copy)

    def compact(self) -> None:
        """Write the database afresh, so that no page keeps a stray copy of a deleted row."""
        self.rows("VACUUM")

    def check_writable(self) -> None:
        """Raise SparsefedError if a commit would fail now. It takes no lock and changes nothing."""
        assert self.path is not None
        if not os.access(self.path, os.W_OK):
            raise SparsefedError(f"{self.path} cannot be written: it is read-only.")
        check_writable(self.path.parent)

    def rows(self, statement: str, *values: Any) -> list[Any]:
        with self._explaining():
            return self._connection.execute(statement, values).fetchall()

    def value(self, statement: str, *values: Any) -> Any:
        """The first column of the first row, or None."""
        return next((row[0] for row in self.rows(statement, *values)), None)

    def among(self, statement: str, keys: Sequence[Any]) -> list[Any]:
        """Run a statement in which ``(...)`` stands for a list of any length."""
        parts = chunks(keys, KEYS_PER_QUERY)
        return [
            row
            for part in parts
            for row in self.rows(statement.replace("...", ",".join("?" * len(part))), *part)
        ]

    def each(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with self._explaining():
            self._connection.executemany(statement, rows)

    def empty(self, *tables: str) -> None:
        for table in tables:
            self.rows(f"DELETE FROM {table}")

    @contextmanager
    def transaction(self, writes: bool = True) -> Iterator[None]:
        """Let the block see one state, and make all its changes durable or none. It may nest.

        One that ``writes`` waits for other writers at its start, since SQLite cannot wait later.
        """
        if self._connection.in_transaction:
            yield
            return
        self.rows("BEGIN IMMEDIATE" if writes else "BEGIN")
        try:
            yield
            self.rows("COMMIT")
        finally:
            self._connection.rollback()

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _explaining(self, path: Path | None = None) -> Iterator[None]:
        name = path or self.path or "A database"
        try:
            yield
        except sqlite3.OperationalError as error:  # such as a full disk
            raise SparsefedError(f"{name} cannot be used: {error}.") from None
        except sqlite3.DatabaseError as error:
            raise DataError(f"{name} is damaged: {error}.") from None


def check_writable(folder: Path) -> None:
    """Raise SparsefedError unless the folder takes a small commit's worth of bytes."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(PROBE_BYTES))  # a file system may store zeros in no room
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        raise SparsefedError(f"{folder} cannot be written: {error.strerror}.") from None
