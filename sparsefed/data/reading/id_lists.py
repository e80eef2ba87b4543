"""Tables that have all of a user's friends or items in one cell, turned into one row a pair."""

import logging
import re

import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data.reading.numbers import is_number
from sparsefed.data.reading.roles import Kind, names_many
from sparsefed.data.reading.table import Table, as_text
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

LIST_MARK = b"\x1f"  # stands before each id of a cell that was a list in its file
_SAMPLE_CELLS = 1000
_MARKS, _SPACES = "[,;|]", r"\s+"
_NO_FRIENDS = r"^\s*(None|null|NULL|nan|NaN)\s*$"
_BRACKETS = r"""^\s*[\[({]\s*(?:u?['"])?|['"]?\s*,?[\])}]\s*$"""


def one_row_an_id(table: Table, kind: Kind) -> Table:
    """The table itself, unless its friends or items come as lists."""
    role = kind.ids[1]
    ids = table.column(role)
    if pa.types.is_list(ids.type) or pa.types.is_large_list(ids.type):
        return _flattened(table, kind, ids, None)
    if ids.type not in (pa.binary(), pa.string(), pa.large_string()):
        return table
    sample = [as_text(cell).strip(" ") for cell in ids[:_SAMPLE_CELLS].to_pylist()]
    if any(cell.startswith(LIST_MARK.decode()) for cell in sample):
        return _flattened(table, kind, pc.split_pattern(ids, LIST_MARK), r"^$")
    if kind.format == "table" or not kind.listed:
        return table
    if role not in table.settled.id_separator:
        is_plural = kind.format == "adjacency" or names_many(table.labels.get(role, ""))
        find = _between_friends if role == "friend" else _between_items
        may_guess = is_plural or table.is_ordered  # the first rows of a query could be any
        table.settled.id_separator[role] = find(table, sample, is_plural) if may_guess else None
    if (separator := table.settled.id_separator[role]) is None:
        return table
    ids = pc.replace_substring_regex(ids, f"{_NO_FRIENDS}|{_BRACKETS}", "")
    lists = pc.split_pattern_regex(ids, rf"""['"]?{separator}(?:\s*u?['"])?""")
    return _flattened(table, kind, lists, r"^\s*$")


def _between_friends(table: Table, sample: list[str], is_plural: bool) -> str | None:
    """What parts the friends in a cell. ``Smith, Ann`` is one user, if its parts are not users."""
    for separator in (_MARKS, _SPACES):
        cells = [cell for cell in sample if re.search(separator, cell)]
        if not cells:
            continue
        users = {as_text(user).strip(" ") for user in pc.unique(table.column("user")).to_pylist()}
        if any(cell in users for cell in cells):
            continue
        parts = [part.strip(" '\"[]") for cell in cells for part in re.split(separator, cell)]
        if is_plural and (separator == _MARKS or not any(" " in user for user in users)):
            return separator
        are_users = 2 * sum(part in users for part in parts) > len(parts)
        if (are_users or all(map(str.isdigit, parts))) and not all(map(is_number, cells)):
            return separator
    if not is_plural:
        return None
    return LIST_MARK.decode() if any(re.search(_MARKS, cell) for cell in sample) else _MARKS


def _between_items(table: Table, sample: list[str], is_plural: bool) -> str | None:
    """What parts the items in a cell. Titles hold commas and spaces too, so more must tell."""
    users = table.column("user")[:_SAMPLE_CELLS]
    if len(pc.unique(users)) < len(users) or ("rating" in table and not is_plural):
        return None
    for separator in (_MARKS, _SPACES):
        lists = [re.split(separator, cell.strip("[]")) for cell in sample if cell]
        if max(map(len, lists), default=0) < 2:
            continue
        are_codes = all(re.fullmatch(r"\s*\S*\d\S*", id_) for ids in lists for id_ in ids)
        is_ragged = len(set(map(len, lists))) > 2
        if (is_plural and separator == _MARKS) or (are_codes and (is_plural or is_ragged)):
            log.warning(
                "%s: a cell is read as several items. If it is one, set data.rating_format=table.",
                table.name,
            )
            return separator
    return None


def _flattened(table: Table, kind: Kind, lists: pa.ChunkedArray, empty: str | None) -> Table:
    if not kind.listed:
        raise DataError(
            f"{table.name}: the {kind.ids[1]} ids are lists. Give one row for each, or for likings "
            "set model.feedback=implicit."
        )
    lists = lists.combine_chunks()
    rows, ids = pc.list_parent_indices(lists), pc.list_flatten(lists)
    if empty:
        filled = pc.invert(pc.match_substring_regex(ids, empty))
        rows, ids = rows.filter(filled), ids.filter(filled)
    return table.repeated(rows, **{kind.listed: ids})
