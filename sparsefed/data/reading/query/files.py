"""Running a query in DuckDB, which may read the files in ``data.dir`` and do nothing else."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

import duckdb
import pyarrow as pa

from sparsefed.compute.host import memory_bytes
from sparsefed.data.faults import FileError
from sparsefed.data.reading.query.column_types import ColumnTypes
from sparsefed.data.reading.query.file_names import find_files
from sparsefed.data.reading.query.rows import filled_within_limit, result_table
from sparsefed.data.reading.query.statement import Query, identifier, quoted
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import SAMPLE_ROWS, Growing
from sparsefed.data.reading.typed.frames import BATCH_ROWS

# Extensions are how DuckDB reaches the network. Those for JSON and Parquet are built in.
SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,
    "enable_external_file_cache": False,
}
# In this order, after the folder has been allowed: neither can be undone.
LOCKS = ("SET enable_external_access = false", "SET lock_configuration = true")
# The rest is for the rows that it hands over. A larger sort or join spills to a temporary folder.
_MEMORY_SHARE = 0.25
_LEAST_MEMORY = 2**28
# Arrow would round these, or hand them over in a form that the checks do not know.
_TYPES_READ_AS_TEXT = ("HUGEINT", "UHUGEINT", "BIGNUM", "DECIMAL", "UUID", "ENUM")
_TYPES_THAT_RESPELL = ("DOUBLE", "BOOLEAN", "DATE", "TIME")


def query_files(query: Query, kind: Kind) -> Growing:
    """The rows of a query on files, as they arrive."""
    with _reporting_failures(query), _connection(query) as connection:
        types = ColumnTypes(connection, find_files(connection, query))
        while True:
            result = connection.sql(types.statement())
            with closing(_batches(result)) as batches:
                first = next(batches, None) or pa.RecordBatch.from_pylist([], batches.schema)
                sample = [_first_cells(column) for column in first.columns]
                table = result_table(query, result.columns, sample, kind)
                places = list(table.positions.values())
                id_places = (at for role, at in table.positions.items() if role in kind.ids)
                respelt = [at for at in id_places if _is_one_of(result, at, _TYPES_THAT_RESPELL)]
                if not any(map(types.keep_as_text, respelt)):
                    rest = (batch.select(places).columns for batch in batches)
                    yield from filled_within_limit(table, first.select(places).columns, rest)
                    return


@contextmanager
def _connection(query: Query) -> Iterator[duckdb.DuckDBPyConnection]:
    if not query.folder.is_dir():
        raise FileError(f"{query.name} needs the folder {query.folder}. Check data.dir.")
    memory = max(int(memory_bytes() * _MEMORY_SHARE), _LEAST_MEMORY)
    with tempfile.TemporaryDirectory(prefix="sparsefed-query-") as spill:
        settings = SETTINGS | {"temp_directory": spill, "memory_limit": f"{memory}B"}
        with duckdb.connect(config=settings) as connection:
            connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
            connection.execute(f"SET allowed_directories = [{quoted(str(query.folder))}]")
            for lock in LOCKS:
                connection.execute(lock)
            yield connection


@contextmanager
def _reporting_failures(query: Query) -> Iterator[None]:
    try:
        yield
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except duckdb.PermissionException as error:
        reason = f"{error}\nA query reads only the files in data.dir, which is {query.folder}."
        raise query.failure(reason) from None
    except (duckdb.Error, pa.ArrowInvalid, OSError, UnicodeError) as error:
        # What goes wrong after the first rows comes through Arrow, as one of the others.
        raise query.failure(str(error)) from None


def _batches(result: duckdb.DuckDBPyRelation) -> pa.RecordBatchReader:
    columns = []
    for at, name in enumerate(result.columns):
        column = f"#{at + 1}"
        if _is_one_of(result, at, ("JSON",)):
            column = f"json_extract_string({column}, '$')"
        elif _is_one_of(result, at, _TYPES_READ_AS_TEXT):
            column = f"CAST({column} AS VARCHAR)"
        columns.append(f"{column} AS {identifier(name)}")
    return result.project(", ".join(columns)).arrow(BATCH_ROWS)


def _is_one_of(result: duckdb.DuckDBPyRelation, at: int, types: tuple[str, ...]) -> bool:
    """Whether a column has one of these types, and is not a list of them."""
    name = str(result.types[at])
    return name.startswith(types) and not name.endswith("]")


def _first_cells(column: pa.Array) -> list[object]:
    """A column's first cells. One that Python cannot hold matters only if it is used."""
    with suppress(pa.ArrowException, ValueError, OverflowError):
        return list(column[:SAMPLE_ROWS].to_pylist())
    return ["unreadable"]
