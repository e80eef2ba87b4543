"""A SQLite file that its owner alone can read, and from which deleted rows really go.

It keeps SQLite's default rollback journal. So between transactions a database is one file, and no
log holds what was deleted.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self

from sparsefed.errors import DataError, SparsefedError
from sparsefed.files import atomic_write
from sparsefed.spans import chunks

WAIT_SECONDS = 60.0  # for another process's commit
KEYS_PER_QUERY = 500
_PRAGMAS = "PRAGMA secure_delete = ON; PRAGMA cache_spill = OFF; PRAGMA synchronous = EXTRA"
_FACTS = "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);"


class Database:
    """The tables of ``SCHEMA``, and single JSON values under names, as in ``database["name"]``."""

    SCHEMA: ClassVar[str]
    FORMAT: ClassVar[int]

    def __init__(self, path: Path | None) -> None:
        """Open an existing file, or for None an empty database in memory."""
        self.path = path
        uri = f"{path.absolute().as_uri()}?mode=rw" if path else ":memory:"
        with self._explaining():
            self._connection = sqlite3.connect(uri, WAIT_SECONDS, isolation_level=None, uri=True)
            self._connection.executescript(_PRAGMAS)
        if path and (found := self.value("PRAGMA user_version")) != self.FORMAT:
            self.close()
            mend = "Upgrade sparsefed" if found > self.FORMAT else "It is damaged"
            raise DataError(f"{path} has format {found}, in place of {self.FORMAT}. {mend}.")

    @classmethod
    def in_memory(cls, **facts: Any) -> Self:
        database = cls(None)
        database._connection.executescript(
            f"{_FACTS} {cls.SCHEMA}; PRAGMA user_version = {cls.FORMAT}"
        )
        database.set(**facts)
        return database

    def copy_in_memory(self) -> Self:
        copy = type(self)(None)
        with self._explaining():
            self._connection.backup(copy._connection)
        return copy

    def save_as(self, path: Path) -> None:
        """Write a compact copy that replaces ``path`` whole, or not at all."""
        with atomic_write(path, 0o600) as file:
            self.rows("VACUUM INTO ?", Path(file.name).absolute().as_uri())

    def __getitem__(self, name: str) -> Any:
        """A fact, or None if it was never set."""
        return json.loads(self.value("SELECT value FROM facts WHERE name = ?", name) or "null")

    def set(self, **facts: Any) -> None:
        encoded = [(name, json.dumps(value)) for name, value in facts.items()]
        self.each("REPLACE INTO facts VALUES (?, ?)", encoded)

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
    def transaction(self) -> Iterator[None]:
        """Let the block see one state, and make all its changes durable or none. It may nest."""
        if self._connection.in_transaction:
            yield
            return
        self.rows("BEGIN")
        try:
            yield
            self.rows("COMMIT")
        finally:
            self._connection.rollback()

    def close(self) -> None:
        self._connection.close()

    @classmethod
    def opened(cls, path: Path) -> "closing[Self]":
        return closing(cls(path))

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:  # such as a full disk
            raise SparsefedError(f"{self.path or 'A database'} cannot be used: {error}.") from None
        except sqlite3.DatabaseError as error:
            raise DataError(f"{self.path} is damaged: {error}.") from None
