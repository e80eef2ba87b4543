"""From a table's cells to entries."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sparsefed.data.entries import Entries
from sparsefed.data.faults import blaming, row_error
from sparsefed.data.reading.columns import ambiguous
from sparsefed.data.reading.events import event_columns
from sparsefed.data.reading.grid import one_row_a_cell
from sparsefed.data.reading.id_lists import one_row_an_id
from sparsefed.data.reading.ids import EncodedIds, encoded_ids
from sparsefed.data.reading.numbers import is_number, read_numbers
from sparsefed.data.reading.roles import Kind, meaning_of, names_a_product, names_a_total
from sparsefed.data.reading.sample import unread_columns
from sparsefed.data.reading.table import Table, shown
from sparsefed.data.reading.times import read_times
from sparsefed.errors import DataError

_MOST_STARS = 10
_MOST_STAR_VALUES = 2 * _MOST_STARS + 1
_MOST_POINTS = 100


class Cells(NamedTuple):
    """A table's ids and values, checked, and still without a Python object for each id."""

    table: Table
    first: EncodedIds
    second: EncodedIds
    value: np.ndarray
    has_values: bool  # otherwise all are 1


def to_entries(tables: Iterable[Table], kind: Kind) -> Entries:
    """The rows of one or more files as one. Without a column of values, every value is 1."""
    parts = [_as_entries(read_cells(table, kind)) for table in tables]
    parts = [part for part in parts if len(part[0])] or parts[:1]
    first, entries = parts[0]
    for table, _ in parts[1:]:
        check_alike(first, table, kind)
    if len(parts) > 1:
        entries = Entries.joined([part for _, part in parts])
    if "time" in first:
        timed = [table for table, _ in parts]
        entries = replace(entries, times=cache(lambda: read_times(Table.joined(timed, "time"))))
    return entries


def _as_entries(cells: Cells) -> tuple[Table, Entries]:
    table, first, second = cells.table, cells.first.as_texts(), cells.second.as_texts()
    meaning = meaning_of(table.labels.get("rating", ""))
    entries = Entries(
        table.name,
        first,
        second,
        cells.value,
        meaning=meaning,
        has_values=cells.has_values,
        is_ordered=table.is_ordered,
        labels=table.labels,
        event_columns=list(event_columns(table)),
    )
    return table, entries


def check_alike(first: Table, other: Table, kind: Kind) -> None:
    """Refuse a file with other columns than the first, such as a stray one in a folder."""
    extras = [{kind.value, "time"} & set(table.positions) for table in (first, other)]
    same_names = first.labels == other.labels or not (first.labels and other.labels)
    same_places = same_names and first.positions == other.positions
    if extras[0] != extras[1] or ((first.guessed or other.guessed) and not same_places):
        raise row_error(
            other.name,
            f" has other columns than {first.name}, so they cannot be read as one. "
            f"Give all the same header, or name only the {kind.noun}, with a pattern such as "
            f"part-*.csv.{other.preview}",
        )


def read_cells(table: Table, kind: Kind) -> Cells:
    """Convert and check a whole table, or one piece of it."""
    with blaming(table.name):
        table = one_row_a_cell(table, kind) if table.grid else one_row_an_id(table, kind)
        first, second = (encoded_ids(table, role, kind) for role in kind.ids)
        role, are_labels = str(kind.value), meaning_of(table.labels.get("rating", "")) == "labels"
        has_values = role in table
        value = read_numbers(table, role, are_labels) if has_values else np.ones(len(table))
        cells = Cells(table, first, second, value, has_values)
        if table.is_last_piece and table.is_ordered and _ends_in_total(cells):
            first, second = (ids._replace(codes=ids.codes[:-1]) for ids in (first, second))
            cells = Cells(table.without_totals(), first, second, value[:-1], has_values)
        if table.guessed and kind.value_required and _stars_among_ids(cells):
            cause = "its third column looks like ids, and an earlier one like ratings"
            raise ambiguous(table, cause, kind)
        if kind.columns_key == "data.columns" and kind.is_current_edition:
            _refuse_line_numbers(cells, kind)
        if kind.columns_key is None and (empty := (first.codes < 0) | (second.codes < 0)).any():
            raise table.refusal(empty, "an id is empty. Fill or delete it.")
        return cells


def _refuse_line_numbers(cells: Cells, kind: Kind) -> None:
    """Refuse an ``item_id`` that differs in every row, beside a ``sku`` that does not."""
    table, name = cells.table, cells.table.labels.get("item", "item")
    if "item" in kind.columns or name == "item" or len(cells.second.distinct) < len(table):
        return
    repeating = (c for c in unread_columns(table) if len(set(c.cells)) < len(c.cells))
    if rivals := [str(column) for column in repeating if names_a_product(column.name or "")]:
        raise DataError(
            f"{table.name}: no two rows have the same '{shown(name)}', so it may number the lines "
            f"of orders, and the product may be {' or '.join(rivals)}. Say which is the item with "
            f"data.columns={{item: NAME}}.{table.preview}"
        )


def _ends_in_total(cells: Cells) -> bool:
    users = cells.first
    if len(cells.value) < 2 or (code := users.codes[-1]) < 0:
        return False
    if not names_a_total(users.distinct[code].as_py()) or code in users.codes[:-1]:
        return False
    above = cells.value[:-1][np.isfinite(cells.value[:-1])]
    if cells.second.codes[-1] < 0:
        return True
    summaries = [above.sum(), above.mean()] if cells.has_values and len(above) else []
    return bool(np.isclose(cells.value[-1], summaries, rtol=0.005).any())


def _stars_among_ids(cells: Cells) -> bool:
    """Whether the columns of a file without a header seem to be in another order."""
    value = cells.value[np.isfinite(cells.value)]
    for stars in filter(None, map(_as_stars, (cells.first, cells.second))):
        if not len(value) or (value % 1).any():
            return False
        if value.max() > _MOST_POINTS or any(star % 1 for star in stars):
            return True
    return False


def _as_stars(ids: EncodedIds) -> list[float]:
    """The ids as numbers, if all could be ratings."""
    texts = ids.distinct[: _MOST_STAR_VALUES + 1].to_pylist()
    if len(texts) > _MOST_STAR_VALUES or not all(map(is_number, texts)):
        return []
    try:
        stars = [float(text.replace(",", ".")) for text in texts]
    except ValueError:
        return []
    return stars if all(0 <= star <= _MOST_STARS for star in stars) else []
