"""The result of a query as a table, which then passes the same checks as a file's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa

from sparsefed.data import limits
from sparsefed.data.faults import FileError
from sparsefed.data.reading.query.statement import Query
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import Growing, Table
from sparsefed.data.reading.typed.frames import filled, typed_table

Batch = Sequence[pa.Array]  # one array for each of the table's roles


def result_table(
    query: Query, names: list[str], sample: Sequence[Sequence[Any]], kind: Kind
) -> Table:
    """An empty table for a result with these columns. ``sample`` holds the first cells of each."""
    # Whether rows look like a grid depends on which come first, so that is never guessed.
    layout = replace(kind, format="table") if kind.format == "auto" else kind
    table = typed_table(query.name, names, sample.__getitem__, layout)
    table.is_ordered = False
    return table


def filled_within_limit(table: Table, first: Batch, rest: Iterator[Batch]) -> Growing:
    """Add the batches to the table, up to as many bytes as a file may have."""

    def counted() -> Iterator[Batch]:
        size = 0
        for batch in chain([first], rest):
            size += sum(array.nbytes for array in batch)
            if size > limits.MAX_FILE_BYTES:
                raise FileError(
                    f"{table.name} gives more than {limits.size_text(limits.MAX_FILE_BYTES)}, "
                    "the limit. Select fewer rows."
                )
            yield batch

    return filled(table, counted())
