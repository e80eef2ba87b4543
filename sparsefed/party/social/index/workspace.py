"""DuckDB and a scratch folder, for the joins and sorts of one build. What does not fit spills."""

import glob
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparsefed.compute import memory
from sparsefed.config.protocol import ComputeConfig
from sparsefed.errors import SparsefedError

BATCH_ROWS = 1 << 19
USUAL_BYTES = 1500 * memory.MB  # for DuckDB, unless compute.memory_limit is set
THREAD_BYTES = 250 * memory.MB  # with less for each thread, DuckDB cannot even spill


class IndexBuildError(SparsefedError):
    """The disk or the memory did not allow a new generation. The last one stays as it was."""


class Workspace:
    """One connection to DuckDB, whose tables and files go with the scratch folder."""

    def __init__(self, scratch: Path, compute: ComputeConfig) -> None:
        self._scratch, self._numbers = scratch, count()
        third = memory.limit_bytes(compute) // 3
        room = max(third if compute.memory_limit else min(third, USUAL_BYTES), THREAD_BYTES)
        settings: dict[str, Any] = {
            "memory_limit": f"{room}B",
            "threads": min(memory.workers(compute), room // THREAD_BYTES),
            "temp_directory": str(scratch / "spill"),
            "preserve_insertion_order": False,
            "autoinstall_known_extensions": False,
        }
        self._connection = duckdb.connect(config=settings)
        self.run("SET enable_progress_bar = false")

    def run(self, statement: str, *values: object) -> list[tuple[Any, ...]]:
        """Run one statement, and return its few rows."""
        return self._connection.execute(statement, values).fetchall()

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        """The rows of a query as a stream. Other statements may run meanwhile."""
        with closing(self._connection.cursor()) as cursor:
            yield from cursor.sql(query).to_arrow_reader(BATCH_ROWS)

    def insert(self, table: str, columns: Mapping[str, np.ndarray]) -> None:
        self._connection.from_arrow(pa.table(columns)).insert_into(table)

    def stage(self, view: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        """Put a stream of rows on disk, where queries can read it as ``view``."""
        path = self._new_path()
        with pq.ParquetWriter(path, schema, use_dictionary=False, write_statistics=False) as writer:
            for batch in batches:
                writer.write_batch(batch)
        self.view_file(view, path)

    def view_file(self, view: str, path: Path) -> None:
        """Let queries read a Parquet file as ``view``."""
        self._connection.read_parquet(glob.escape(str(path)), hive_partitioning=False).create_view(
            view
        )

    def export(self, query: str) -> Path:
        """Write the rows of a query to a Parquet file in the scratch folder."""
        path = self._new_path()
        self._connection.sql(query).write_parquet(str(path))
        return path

    def close(self) -> None:
        self._connection.close()

    def _new_path(self) -> Path:
        return self._scratch / f"{next(self._numbers)}.parquet"


@contextmanager
def explaining_failures(folder: Path) -> Iterator[None]:
    """Turn a lack of disk or memory into an error that says what to do."""
    try:
        yield
    except (OSError, duckdb.IOException, duckdb.OutOfMemoryException) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise IndexBuildError(
            f"The index in {folder} could not be written ({reason.rstrip('.')}). Check that "
            "disk's free space and permissions, and compute.memory_limit."
        ) from None


def fixed_bytes(column: pa.Array, size: int) -> np.ndarray:
    """A column of blobs of one size, as an array."""
    fixed = column.cast(pa.binary(size))
    return np.frombuffer(fixed.buffers()[1], f"V{size}", len(fixed), fixed.offset * size)
