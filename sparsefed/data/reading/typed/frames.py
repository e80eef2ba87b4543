"""Tables whose columns have types: DataFrames and Parquet files."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import pyarrow as pa

from sparsefed.data import limits
from sparsefed.data.reading.columns import place_columns
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.streams import Opened
from sparsefed.data.reading.table import SAMPLE_ROWS, SampleRow, Table, as_text
from sparsefed.data.typed_ids import id_text
from sparsefed.errors import DataError

LEAST_ROW_BYTES = 8  # two 32-bit ids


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

    return typed_table(name, list(map(str, frame.columns)), first_cells, column, kind, first_row=0)


def read_parquet(opened: Opened, kind: Kind) -> Table:
    from pyarrow import parquet

    content = opened.seekable()
    with opened.blamed_as("Parquet"):
        file = parquet.ParquetFile(content, pre_buffer=False)  # Arrow's threads can hang the exit
        # Sorted ids shrink to almost nothing here, so the limit on the ratio does not apply.
        opened.allowance = limits.MAX_UNPACKED_BYTES
        opened.check_size(LEAST_ROW_BYTES * file.metadata.num_rows)
        names = file.schema_arrow.names
        limits.check_memory(file.metadata.num_rows)

        def first_cells(at: int) -> list[Any]:
            batches = file.iter_batches(SAMPLE_ROWS, columns=[names[at]], use_threads=False)
            return next((batch[0].to_pylist() for batch in batches), [])

        def column(role: str, at: int) -> pa.ChunkedArray:
            return file.read([names[at]], use_threads=False)[0]

        return typed_table(opened.name, names, first_cells, column, kind)


def typed_table(
    name: str,
    names: list[str],
    first_cells: Callable[[int], Sequence[Any]],
    column: Callable[[str, int], pa.Array | pa.ChunkedArray],
    kind: Kind,
    first_row: int = 1,
) -> Table:
    """Tell the roles from ``first_cells``, and fetch only the wanted columns with ``column``."""
    header = None if all(label.isdigit() for label in names) else names
    sample = (_sample(first_cells, at) for at in range(min(len(names), limits.MAX_COLUMNS)))
    body = [SampleRow(0, list(cells)) for cells in zip_longest(*sample, fillvalue="")]
    table = Table(name, "row")
    place_columns(table, header, body, len(names), kind)
    arrays = {role: column(role, at) for role, at in table.positions.items()}
    table.append(arrays, range(first_row, first_row + len(arrays["user"])))
    return table


def _sample(first_cells: Callable[[int], Sequence[Any]], at: int) -> list[str]:
    """A column's first cells as text. One that cannot be converted matters only if it is used."""
    try:
        return list(map(as_text, first_cells(at)))
    except (pa.ArrowException, OSError, ValueError, OverflowError, KeyError):
        return ["unreadable"]
