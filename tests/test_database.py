import errno
import sqlite3
from contextlib import closing
from unittest import mock

import pytest

from sparsefed.database import Database, Fact
from sparsefed.errors import DataError, SparsefedError


class Notes(Database):
    FORMAT, SCHEMA = 2, "CREATE TABLE notes (text TEXT)"
    UPGRADES = {1: "CREATE TABLE more (text TEXT); DROP TABLE missing"}  # noqa: RUF012
    keys = Fact[list[int]]()
    owner = Fact[str]("nobody", stored_as="name")


@pytest.fixture
def path(tmp_path):
    with closing(Notes.in_memory()) as notes:
        notes.keys = [2**255 + 1]
        statements = []
        notes._connection.set_trace_callback(statements.append)
        notes.save_as(tmp_path / "notes.sqlite")
    assert not any("VACUUM INTO" in each for each in statements)  # SQLite 3.26 has none
    return tmp_path / "notes.sqlite"


def test_a_fact_has_its_type_its_default_or_an_error_that_does_not_quote_it(path):
    with Notes.opened(path) as notes:
        assert (notes.keys, notes.owner) == ([2**255 + 1], "nobody")
        notes.rows("UPDATE facts SET value = '\"a secret\"'")
        with pytest.raises(DataError, match=r"has no valid keys\.$"):
            _ = notes.keys


def test_a_read_only_database_writes_nothing(path):
    before = path.read_bytes()
    with Notes.opened(path, read_only=True) as notes:
        with pytest.raises(SparsefedError, match="readonly"):
            notes.owner = "me"
        assert notes.copy_in_memory().keys == notes.keys
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_an_upgrade_that_fails_changes_nothing(path):
    with closing(sqlite3.connect(path)) as raw:
        raw.execute("PRAGMA user_version = 1")
    with Notes.opened(path) as notes:
        with pytest.raises(SparsefedError, match="missing"):
            notes.upgrade()
        assert notes.format == 1 and not notes.rows("SELECT 1 FROM sqlite_master WHERE name='more'")


def test_the_probe_finds_a_full_disk_and_leaves_nothing(path):
    with Notes.opened(path) as notes:
        notes.check_writable()
        with (
            mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left")),
            pytest.raises(SparsefedError, match="No space left"),
        ):
            notes.check_writable()
    assert list(path.parent.iterdir()) == [path]
