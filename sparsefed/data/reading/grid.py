"""Grids: a row for each user, and a column for each item or friend."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sparsefed.data.faults import Public
from sparsefed.data.reading import roles
from sparsefed.data.reading.numbers import is_number, read_numbers
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.sample import SampleColumn, sample_columns
from sparsefed.data.reading.table import SampleRow, Table, as_text

log = logging.getLogger(__name__)

_STARS = re.compile(r"-?(\d|10)([.,]\d*)?([eE]\+?0+)?")
_NAME_OF_IDS = re.compile(r"(?i:[\W_](id|no|nr|code))$|[a-z]I[dD]$")


def heads_users(name: str, kind: Kind) -> bool:
    """Whether a cell could be the top left corner of a grid."""
    return roles.is_index_name(name) or bool(roles.columns_named("user", [name], kind))


def is_grid(header: Sequence[str], body: Sequence[SampleRow], kind: Kind) -> bool:
    """Whether the header names items or friends, and not roles."""
    if kind.format != "auto" or kind.value is None or kind.columns or kind.is_first_edition:
        return kind.format == "grid"
    body = [row for row in body if not roles.names_a_total(row.cells[0])]
    users = [row.cell(0) for row in body]
    if len(header) < 3 or not 1 < len(set(users)) == len(users) or not heads_users(header[0], kind):
        return False
    columns = _value_columns(header, body)
    names = [str(column.name).strip() for column in columns]
    if len(names) < 2:
        return False
    if "friend" in kind.ids:
        diagonal = "".join(row.cell(at) for at, row in enumerate(body, 1))
        return names[: len(users)] == users and not diagonal.strip("0.,")
    if roles.is_index_name(header[0]) and len(names) <= 4 and names[0] in ("0", "V1", "X1"):
        return False  # the columns of a table, as pandas and R number them
    if any(roles.columns_named(role, list(header[1:]), kind) for role in ("user", "item", "time")):
        return False
    if not all(names) or any(roles.meaning_of(n) or _NAME_OF_IDS.search(n) for n in names):
        return False
    numbers = {cell for column in columns for cell in column.cells if is_number(cell)}
    has_text = any(column.holds_text() for column in columns)
    return bool(numbers) and all(map(_STARS.fullmatch, numbers)) and not has_text


def grid_positions(header: Sequence[str], body: Sequence[SampleRow]) -> dict[str, int]:
    return {"user": 0} | {f"value in column {c.at}": c.at for c in _value_columns(header, body)}


def _value_columns(header: Sequence[str], body: Sequence[SampleRow]) -> list[SampleColumn]:
    """The columns after the first, without any notes or unnamed columns at the end."""
    columns = sample_columns(header, body)[1:]
    while len(columns) > 1 and (not str(columns[-1].name).strip() or columns[-1].holds_text()):
        columns.pop()
    return columns


def one_row_a_cell(table: Table, kind: Kind) -> Table:
    """A grid as a table of its filled cells. Of links and likings, 0 means none."""
    if kind.format == "auto":
        log.warning(
            "%s: read as a grid, with a column for each %s. If it is not, set %s=table.",
            *(table.name, Public(kind.ids[1]), Public(kind.format_key)),
        )
    if len(table) and roles.names_a_total(as_text(table.column("user")[-1].as_py())):
        table = table.without_totals()
    values = np.column_stack([read_numbers(table, role) for role in list(table.positions)[1:]])
    rows, columns = np.nonzero(~np.isnan(values) & (kind.value_required | (values != 0)))
    cells = {
        kind.ids[1]: pa.array(table.grid[1:]).take(columns),
        str(kind.value): pa.array(values[rows, columns]),
    }
    return table.repeated(pa.array(rows), **cells)
