"""Running a query on ``data.database`` through SQLAlchemy, in a transaction that only reads."""

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlalchemy
from sqlalchemy import exc

from sparsefed.config.redaction import HIDDEN, public_uri, without_credentials
from sparsefed.data.faults import FileError, row_error
from sparsefed.data.reading.id_lists import LIST_MARK
from sparsefed.data.reading.query.rows import Batch, filled_within_limit, result_table
from sparsefed.data.reading.query.statement import Query, only_statement
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import SAMPLE_ROWS, Growing, Table
from sparsefed.data.typed_ids import id_text
from sparsefed.errors import ConfigError

# The first statement of a transaction. Other databases have none, and are only rolled back.
READ_ONLY = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "START TRANSACTION READ ONLY",
    "mariadb": "START TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
    "sqlite": "PRAGMA query_only = ON",
}
# What to install, where that is not the name of the missing module or sqlalchemy-NAME.
_PACKAGES = {
    "psycopg": "'psycopg[binary]'",
    "psycopg2": "psycopg2-binary",
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
    "snowflake": "snowflake-sqlalchemy",
    "clickhouse": "clickhouse-sqlalchemy",
    "databricks": "databricks-sqlalchemy",
    "duckdb": "duckdb-engine",
    "trino": "trino",
}
_FETCHED_ROWS = 10_000


def query_database(query: Query, kind: Kind) -> Growing:
    """The rows of a query on a database, as they arrive."""
    statement = only_statement(query)
    with _transaction(query) as connection:
        # Without parameters, a % or a colon in the query is its own.
        options = {"stream_results": True, "no_parameters": True}
        with connection.exec_driver_sql(statement, execution_options=options) as result:
            names, first = list(result.keys()), result.fetchmany(_FETCHED_ROWS)
            sample = [[row[at] for row in first[:SAMPLE_ROWS]] for at in range(len(names))]
            table = result_table(query, names, sample, kind)
            rest = (_as_batch(rows, table, kind) for rows in _later_rows(result))
            yield from filled_within_limit(table, _as_batch(first, table, kind), rest)


@contextmanager
def _transaction(query: Query) -> Iterator[sqlalchemy.Connection]:
    """A connection that is never committed. Its errors lose the password, and their traceback."""
    uri = str(query.database)
    engine = _engine(uri)
    try:
        connection = engine.connect()
    except Exception as error:  # each driver has its own
        reason = without_credentials(_reason(error), uri)
        raise FileError(f"Cannot connect to data.database, {public_uri(uri)}: {reason}") from None
    try:
        with connection:
            if read_only := READ_ONLY.get(engine.dialect.name):
                connection.exec_driver_sql(read_only)
            yield connection
    except (exc.SQLAlchemyError, engine.dialect.loaded_dbapi.Error) as error:
        reason, password = _reason(error), engine.url.password
        raise query.failure(reason.replace(password, HIDDEN) if password else reason) from None


def _reason(error: Exception) -> str:
    return str(getattr(error, "orig", None) or error).strip()


def _engine(uri: str) -> sqlalchemy.Engine:
    if HIDDEN in uri and public_uri(uri) == uri:
        raise ConfigError(
            f"data.database is {uri}, since a run stores no password. Give the whole URL again, "
            "as in data.database=URL, or use the config that the run was made with."
        )
    try:
        url = sqlalchemy.make_url(uri)
        if url.drivername == "postgres":  # as hosting services write it
            url = url.set(drivername="postgresql")
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    except ImportError as error:
        module = (error.name or url.get_driver_name()).partition(".")[0]
        raise _missing_driver(_PACKAGES.get(module, module)) from None
    except exc.NoSuchModuleError:
        backend = url.get_backend_name()
        raise _missing_driver(_PACKAGES.get(backend, f"sqlalchemy-{backend}")) from None
    except (exc.SQLAlchemyError, ValueError, TypeError):
        raise ConfigError(
            "data.database is no URL like postgresql://user:password@host:5432/name. In a "
            "password, write @ as %40, and / as %2F."
        ) from None
    file = Path((url.database or "").removeprefix("file:")).absolute()
    if engine.dialect.name == "sqlite" and not file.is_file():  # SQLite would make an empty one
        raise FileError(f"There is no file {file}. Check data.database.")
    return engine


def _missing_driver(package: str) -> ConfigError:
    return ConfigError(
        "data.database needs a driver that is not installed. Check how its URL begins, or run: "
        f"pip install {package}"
    )


def _later_rows(result: sqlalchemy.CursorResult[Any]) -> Iterator[Sequence[Sequence[Any]]]:
    """The rest of a result, from the driver's cursor, since SQLAlchemy's rows are much slower.

    SQLAlchemy holds back one row at the start, which the first ``fetchmany`` must have taken.
    """
    while result.cursor and (rows := result.cursor.fetchmany(_FETCHED_ROWS)):
        yield rows


def _as_batch(rows: Sequence[Sequence[Any]], table: Table, kind: Kind) -> Batch:
    """The wanted columns of some rows."""
    batch = []
    for role, at in table.positions.items():
        try:
            batch.append(_as_array(list(map(itemgetter(at), rows)), role in kind.ids))
        except ValueError as error:
            raise row_error(table.name, f": the {role} id {error}.") from None
    return batch


def _as_array(cells: list[Any], are_ids: bool) -> pa.Array:
    """The cells in their own type if it is a plain one, and otherwise as a file would hold them."""
    with suppress(pa.ArrowException, OverflowError):  # mixed types, or integers past 64 bits
        array = pa.array(cells)
        if array.type in (pa.int64(), pa.string()) or (array.type == pa.float64() and not are_ids):
            return array
    return pa.array([_as_text(cell, are_ids) for cell in cells], pa.binary())


def _as_text(cell: Any, is_id: bool) -> bytes | None:
    if cell is None or isinstance(cell, bytes):
        return cell
    if is_id and isinstance(cell, list):
        return LIST_MARK + LIST_MARK.join(id_text(each).encode() for each in cell)
    if is_id:
        return id_text(cell).encode()
    if isinstance(cell, datetime.date):
        return cell.isoformat().encode()
    return str(int(cell) if isinstance(cell, bool) else cell).encode()
