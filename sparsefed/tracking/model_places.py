"""Finding the MLflow stores that a run's models went to, also after the folders have been moved.

MLflow and a run's receipt hold absolute paths. After a move, a store or a model is looked for under
the end of its old path, and is known by the random key or id that it holds.
"""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from sparsefed.config.redaction import public_uri
from sparsefed.tracking.mlflow_store import (
    SQLITE,
    absolute_uri,
    database_for,
    sqlite_file,
    sqlite_uri,
)
from sparsefed.tracking.receipt import Receipt, journal_events
from sparsefed.tracking.sender import KEY_TAG

UNIQUE_PARTS = 3  # so many last parts of a model's path include its id, or its run's


def stores_of(run: Path) -> list[str]:
    """The stores that may hold this run's model, without their credentials."""
    events = list(journal_events(run))
    if not any(event["kind"] == "model" for event in events):
        return []
    receipt = Receipt.load(run)
    # A receipt of an older release names only the latest store, and a kill can leave none.
    settings = [event["values"] for event in events if event["kind"] == "params"]
    named = {values.get("tracking.uri", "None") for values in settings} - {"None"}
    stores = [as_first_meant(uri, receipt) for uri in sorted(named) if database_for(uri) is None]
    stores = [public_uri(absolute_uri(uri)) for uri in [*receipt.stores, *stores]]
    return [uri for uri in dict.fromkeys(stores) if uri not in receipt.retired_stores]


def as_first_meant(uri: str, receipt: Receipt) -> str:
    """The store that a relative SQLite URI named in the folder where the run was trained."""
    relative = uri.removeprefix(SQLITE).removeprefix("./")
    if sqlite_file(uri) is None or relative.startswith(("/", "~")):
        return uri
    tail = "/" + relative.rpartition("../")[2]
    return next((store for store in receipt.stores if store.endswith(tail)), uri)


def present_stores(
    uri: str, keys: Collection[str], run: Path, other_stores: Iterable[str] = ()
) -> list[str]:
    """Where the store that was at ``uri`` is now. It is empty if a SQLite file cannot be found.

    A moved file lies above ``run`` or the working folder, or is among ``other_stores``, and holds
    a run with one of the ``keys``. After a copy there are two.
    """
    old = sqlite_file(uri)
    if old is None:
        return [uri]
    roots = [*run.resolve().parents, Path.cwd()]
    guesses = [*_with_same_end(old, roots, 1), *filter(None, map(sqlite_file, other_stores))]
    moved = [path for path in dict.fromkeys(guesses) if path != old and _has_run(path, keys)]
    return [*map(sqlite_uri, moved), *([uri] if old.is_file() else [])]


def present_locations(location: str, store: str) -> list[str]:
    """Where a model's files may be: where MLflow says, and beside a store that has been moved."""
    database, parts = sqlite_file(store), urlsplit(location)
    if database is None or parts.scheme not in ("", "file"):
        return [location]
    old = Path(url2pathname(parts.path) if parts.scheme else location)
    moved = _with_same_end(old, [database.parent], UNIQUE_PARTS)
    return [location, *(path.as_uri() for path in moved if path != old)]


def _with_same_end(old: Path, roots: list[Path], fewest_parts: int) -> Iterator[Path]:
    """Yield each existing path that is one of ``roots`` followed by the last parts of ``old``."""
    for root in roots:
        for count in range(fewest_parts, len(old.parts)):
            with suppress(PermissionError):
                if (path := root.joinpath(*old.parts[-count:])).exists():
                    yield path


def _has_run(database: Path, keys: Collection[str]) -> bool:
    """Read with plain SQL, since MLflow's client would write to a store that is not ours."""
    read_only = f"{database.as_uri()}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(read_only, uri=True)) as connection:
        tags = connection.execute("SELECT value FROM tags WHERE key = ?", [KEY_TAG])
        return any(key in keys for (key,) in tags)
    return False
