"""Grids: a row for each user, and a column for each item or friend."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sparsefed.data.reading import roles
from sparsefed.data.reading.numbers import filled_cells, is_number, is_text, read_numbers
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import Row, Table, as_text

log = logging.getLogger(__name__)

_STARS = re.compile(r"-?(\d|10)([.,]\d*)?([eE]\+?0+)?")
_NAME_OF_IDS = re.compile(r"(?i:[\W_](id|no|nr|code))$|[a-z]I[dD]$")


def heads_users(name: str, kind: Kind) -> bool:
    """Whether a cell could be the top left corner of a grid."""
    return roles.is_index_name(name) or bool(roles.columns_named("user", [name], kind))


def is_grid(header: Sequence[str], body: Sequence[Row], kind: Kind) -> bool:
    """Whether the header names items or friends, and not roles."""
    if kind.format != "auto" or kind.value is None or kind.columns or kind.as_released:
        return kind.format == "grid"
    body = [row for row in body if not roles.names_a_total(row.cells[0])]
    names = [name.strip() for name in header[1 : _width(header, body)]]
    users = [row.cells[0].strip() for row in body]
    if len(names) < 2 or not 1 < len(set(users)) == len(users) or not heads_users(header[0], kind):
        return False
    if "friend" in kind.ids:
        diagonal = ("".join(row.cells[at : at + 1]).strip() for at, row in enumerate(body, 1))
        return names[: len(users)] == users and not "".join(diagonal).strip("0.,")
    if roles.is_index_name(header[0]) and len(names) <= 4 and names[0] in ("0", "V1", "X1"):
        return False  # the columns of a table, as pandas and R number them
    if any(roles.columns_named(role, list(header[1:]), kind) for role in ("user", "item", "time")):
        return False
    if not all(names) or any(roles.meaning_of(n) or _NAME_OF_IDS.search(n) for n in names):
        return False
    columns = [filled_cells(body, at) for at in range(1, len(names) + 1)]
    numbers = {cell.strip() for cells in columns for cell in cells if is_number(cell)}
    return bool(numbers) and all(map(_STARS.fullmatch, numbers)) and not any(map(is_text, columns))


def grid_positions(header: Sequence[str], body: Sequence[Row]) -> dict[str, int]:
    return {"user": 0} | {f"value in column {at}": at for at in range(1, _width(header, body))}


def _width(header: Sequence[str], body: Sequence[Row]) -> int:
    """The columns of a grid, without any notes or unnamed columns at the end."""
    at = len(header) - 1
    while at > 1 and (not header[at].strip() or is_text(filled_cells(body, at))):
        at -= 1
    return at + 1


def one_row_a_cell(table: Table, kind: Kind) -> Table:
    """A grid as a table of its filled cells. Of links and likings, 0 means none."""
    if kind.format == "auto":
        log.warning(
            "%s: read as a grid, with a column for each %s. If it is not, set %s=table.",
            *(table.name, kind.ids[1], kind.format_key),
        )
    if len(table) and roles.names_a_total(as_text(table.column("user")[-1].as_py())):
        table.skip_totals()
    values = np.column_stack([read_numbers(table, role) for role in list(table.positions)[1:]])
    rows, columns = np.nonzero(~np.isnan(values) & (kind.value_required | (values != 0)))
    cells = {
        kind.ids[1]: pa.array(table.grid[1:]).take(columns),
        str(kind.value): pa.array(values[rows, columns]),
    }
    return table.repeated(pa.array(rows), **cells)
