"""Naming, creating and opening an MLflow store, quietly and with its telemetry off."""

import logging
import os
import secrets
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from sparsefed.files import atomic_write

ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",  # the URL may hold a password
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
RETRIES = "MLFLOW_HTTP_REQUEST_MAX_RETRIES"
SQLITE = "sqlite:///"
DATABASE_SUFFIXES = (".db", ".sqlite", ".sqlite3")


def import_mlflow() -> Any:
    """Import MLflow with our settings, which it reads from the environment as it is imported."""
    os.environ.update(ENVIRONMENT)
    import mlflow

    logging.getLogger("mlflow.store.db.utils").setLevel(logging.ERROR)
    return mlflow


def preload(uri: str) -> None:
    """Import all that MLflow would while it sends to ``uri``, in the thread that calls this.

    Imports that race in two threads can see half a module.
    """
    import_mlflow()
    with suppress(ImportError):  # a request to a server looks for IPython, as matplotlib does
        import_module("mlflow.store.tracking.sqlalchemy_store" if sqlite_file(uri) else "IPython")


@contextmanager
def without_mlflow_retries() -> Iterator[None]:
    """Have MLflow report a server's error at once. It would retry for minutes, saying nothing."""
    added = RETRIES not in os.environ
    os.environ.setdefault(RETRIES, "0")
    try:
        yield
    finally:
        if added:
            os.environ.pop(RETRIES, None)


def sqlite_uri(database: Path) -> str:
    """Return the URI of a database, with the two characters escaped that SQLAlchemy interprets."""
    return SQLITE + str(database).replace("%", "%25").replace("?", "%3F")


def sqlite_file(uri: str) -> Path | None:
    """Return the database that a SQLite URI names, or None for any other kind of store."""
    if not uri.startswith(SQLITE):
        return None
    return Path(unquote(uri.removeprefix(SQLITE).partition("?")[0])).expanduser().absolute()


def absolute_uri(uri: str) -> str:
    """Make a SQLite URI absolute. MLflow caches stores by URI, whatever the working folder."""
    database = sqlite_file(uri)
    return uri if database is None else sqlite_uri(database) + "".join(uri.partition("?")[1:])


def database_for(uri: str) -> str | None:
    """For a ``file:`` URI or a bare path, which MLflow has retired, a SQLite URI to use instead."""
    if uri.startswith("file:"):
        path = Path(url2pathname(urlsplit(uri).path))
    elif ":" in uri or "@" in uri or uri.startswith("databricks"):
        return None
    else:
        path = Path(uri)
    is_database = path.suffix in DATABASE_SUFFIXES and not path.is_dir()
    return sqlite_uri(path if is_database else path.parent / "mlflow.db")


def open_client(uri: str) -> Any:
    """Return an MlflowClient, after creating a SQLite store that does not exist yet."""
    database = sqlite_file(uri)
    if database is not None and not database.exists():
        _create(database)
    return import_mlflow().MlflowClient(uri)


def all_pages(search: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Return every result of one of MlflowClient's searches."""
    pages = [search(*arguments)]
    while pages[-1].token:
        pages.append(search(*arguments, page_token=pages[-1].token))
    return [result for page in pages for result in page]


def _create(database: Path) -> None:
    """Make an empty store, whole or not at all. If another run was quicker, its store stands."""
    database = database.resolve()
    draft = database.with_name(f".{database.name}.{secrets.token_hex(4)}.new")
    database.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(draft) as file:
        file.write(_empty_store())
    try:
        os.link(draft, database)  # unlike a rename, this never replaces a file
    except OSError:
        if not database.exists():  # a file system without hard links
            draft.rename(database)
    finally:
        draft.unlink(missing_ok=True)


def _empty_store() -> bytes:
    """Return the bytes of an empty store, from the user's cache: MLflow takes seconds for one."""
    mlflow = import_mlflow()
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    kept = Path(cache, "sparsefed", f"empty-mlflow-{mlflow.__version__}.db")
    read_only = f"{kept.absolute().as_uri()}?mode=ro"
    with suppress(OSError, sqlite3.Error), closing(sqlite3.connect(read_only, uri=True)) as cached:
        if cached.execute("PRAGMA quick_check").fetchone() == ("ok",):
            cached.execute("SELECT version_num FROM alembic_version")
            return kept.read_bytes()
    with tempfile.TemporaryDirectory(prefix="sparsefed-store-") as folder:
        draft = Path(folder, "mlflow.db")
        mlflow.MlflowClient(sqlite_uri(draft))
        # The default experiment names the working folder. MLflow adds it again on opening.
        with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            connection.executescript("DELETE FROM experiments; VACUUM")
        tables = draft.read_bytes()
    with suppress(OSError):
        if kept.is_absolute():  # a user with no home has no cache
            kept.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(kept) as file:
                file.write(tables)
    return tables
