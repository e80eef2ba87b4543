"""Tables whose columns have types: DataFrames and Parquet files."""

from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any

import pyarrow as pa

from sparsefed.data import limits
from sparsefed.data.reading.columns import place_columns
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.streams import Opened
from sparsefed.data.reading.table import SAMPLE_ROWS, Growing, SampleRow, Table, as_text
from sparsefed.data.typed_ids import id_text
from sparsefed.errors import DataError

LEAST_ROW_BYTES = 8  # two 32-bit ids
BATCH_ROWS = 100_000


def read_frame(frame: Any, name: str, kind: Kind) -> Table:
    """Read a DataFrame, with its named index levels as columns. Rows count from 0."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"The {kind.noun} must be a pandas DataFrame, not {type(frame).__name__}.")
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        index = frame.index.to_frame(index=False)[levels]
        frame = pd.concat([frame.reset_index(drop=True), index], axis=1)

    def column(role: str, at: int) -> pa.Array:
        series = frame.iloc[:, at]
        if isinstance(series.dtype, pd.PeriodDtype) and role == "time":
            series = series.dt.to_timestamp()
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # mixed types, or integers past 64 bits
            cells = []
            for row, cell in enumerate(series):
                try:
                    cells.append(id_text(cell) if role in kind.ids else as_text(cell))
                except ValueError as error:
                    raise DataError(f"{name}, row {row}: the {role} id {error}.") from None
            return pa.array([cell.encode(errors="replace") for cell in cells], pa.binary())

    def first_cells(at: int) -> list[Any]:
        return list(frame.iloc[:SAMPLE_ROWS, at].to_numpy(dtype=object))

    table = typed_table(name, list(map(str, frame.columns)), first_cells, kind)
    table.append(
        {role: column(role, at) for role, at in table.positions.items()}, range(len(frame))
    )
    return table


def read_parquet(opened: Opened, kind: Kind) -> Growing:
    from pyarrow import parquet

    content = opened.seekable()
    with opened.blamed_as("Parquet"):
        file = parquet.ParquetFile(content, pre_buffer=False)  # Arrow's threads can hang the exit
        # Sorted ids shrink to almost nothing here, so the limit on the ratio does not apply.
        opened.allowance = limits.MAX_UNPACKED_BYTES
        opened.check_size(LEAST_ROW_BYTES * file.metadata.num_rows)
        names = file.schema_arrow.names

        def first_cells(at: int) -> list[Any]:
            batches = file.iter_batches(SAMPLE_ROWS, columns=[names[at]], use_threads=False)
            return next((batch[0].to_pylist() for batch in batches), [])

        table = typed_table(opened.name, names, first_cells, kind)
        wanted = [names[at] for at in table.positions.values()]
        batches = file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False)
        columns = ([batch[batch.schema.names.index(name)] for name in wanted] for batch in batches)
        yield from filled(table, columns)


def typed_table(
    name: str, names: list[str], first_cells: Callable[[int], Sequence[Any]], kind: Kind
) -> Table:
    """An empty table that knows its roles' columns, from their names and their ``first_cells``."""
    header = None if all(label.isdigit() for label in names) else names
    sample = (_sample(first_cells, at) for at in range(min(len(names), limits.MAX_COLUMNS)))
    body = [SampleRow(0, list(cells)) for cells in zip_longest(*sample, fillvalue="")]
    table = Table(name, "row")
    place_columns(table, header, body, len(names), kind)
    return table


def filled(table: Table, batches: Iterable[Sequence[pa.Array]]) -> Growing:
    """Add batches to a table, each with one array for each of its roles. Rows count from 1."""
    row = 1
    for arrays in batches:
        rows = range(row, row + len(arrays[0]))
        table.append(dict(zip(table.positions, arrays, strict=True)), rows)
        row = rows.stop
        yield table
    yield table


def _sample(first_cells: Callable[[int], Sequence[Any]], at: int) -> list[str]:
    """A column's first cells as text. One that cannot be converted matters only if it is used."""
    try:
        return list(map(as_text, first_cells(at)))
    except (pa.ArrowException, OSError, ValueError, OverflowError, KeyError):
        return ["unreadable"]
