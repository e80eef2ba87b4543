"""From a table's cells to entries."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from sparsefed.data.entries import Entries, IdColumn
from sparsefed.data.reading.columns import ambiguous
from sparsefed.data.reading.grid import one_row_a_cell
from sparsefed.data.reading.id_lists import one_row_an_id
from sparsefed.data.reading.ids import read_ids
from sparsefed.data.reading.numbers import is_number, read_numbers
from sparsefed.data.reading.roles import Kind, meaning_of, names_a_total
from sparsefed.data.reading.table import Table
from sparsefed.data.reading.times import read_times
from sparsefed.errors import DataError

_MOST_STARS = 10
_MOST_STAR_VALUES = 2 * _MOST_STARS + 1
_MOST_POINTS = 100


def to_entries(tables: Iterable[Table], kind: Kind) -> Entries:
    """The rows of one or more files as one. Without a column of values, every value is 1."""
    parts: list[tuple[Table, Entries]] = []
    for table in tables:
        table = one_row_a_cell(table, kind) if table.grid else one_row_an_id(table, kind)
        parts.append(_converted(table, kind))
    parts = [part for part in parts if len(part[0])] or parts[:1]
    first, entries = parts[0]
    for table, _ in parts[1:]:
        _check_alike(first, table, kind)
    if len(parts) > 1:
        entries = Entries.joined([part for _, part in parts])
    if "time" in first:
        timed = [table for table, _ in parts]
        entries = replace(entries, times=cache(lambda: read_times(Table.joined(timed, "time"))))
    return entries


def _check_alike(first: Table, other: Table, kind: Kind) -> None:
    """Refuse a file with other columns than the first, such as a stray one in a folder."""
    extras = [{kind.value, "time"} & set(table.positions) for table in (first, other)]
    same_names = first.labels == other.labels or not (first.labels and other.labels)
    same_places = same_names and first.positions == other.positions
    if extras[0] != extras[1] or ((first.guessed or other.guessed) and not same_places):
        raise DataError(
            f"{other.name} has other columns than {first.name}, so they cannot be read as one. "
            f"Give all the same header, or name only the {kind.noun}, with a pattern such as "
            f"part-*.csv.{other.preview}"
        )


def _converted(table: Table, kind: Kind) -> tuple[Table, Entries]:
    first, second = (read_ids(table, role, kind) for role in kind.ids)
    role, meaning = str(kind.value), meaning_of(table.labels.get("rating", ""))
    has_values = role in table
    value = read_numbers(table, role, meaning == "labels") if has_values else np.ones(len(table))
    entries = Entries(table.name, first, second, value, None, meaning, has_values)
    if _ends_in_total(entries):
        table, entries = table.without_totals(), entries[np.arange(len(entries) - 1)]
    if table.guessed and kind.value_required and _stars_among_ids(entries):
        cause = "its third column looks like ids, and an earlier one like ratings"
        raise ambiguous(table, cause, kind)
    if kind.columns_key is None and (empty := entries.lacks_id()).any():
        raise table.refusal(empty, "an id is empty. Fill or delete it.")
    return table, entries


def _ends_in_total(entries: Entries) -> bool:
    users = entries.first
    if len(entries) < 2 or (code := users.codes[-1]) < 0:
        return False
    if not names_a_total(users.texts[code]) or code in users.codes[:-1]:
        return False
    above = entries.value[:-1][np.isfinite(entries.value[:-1])]
    if entries.second.codes[-1] < 0:
        return True
    summaries = [above.sum(), above.mean()] if entries.has_values and len(above) else []
    return bool(np.isclose(entries.value[-1], summaries, rtol=0.005).any())


def _stars_among_ids(entries: Entries) -> bool:
    """Whether the columns of a file without a header seem to be in another order."""
    value = entries.value[np.isfinite(entries.value)]
    for stars in filter(None, map(_as_stars, (entries.first, entries.second))):
        if not len(value) or (value % 1).any():
            return False
        if value.max() > _MOST_POINTS or any(star % 1 for star in stars):
            return True
    return False


def _as_stars(column: IdColumn) -> list[float]:
    """The ids as numbers, if all could be ratings."""
    if len(column.texts) > _MOST_STAR_VALUES or not all(map(is_number, column.texts)):
        return []
    try:
        stars = [float(text.replace(",", ".")) for text in column.texts]
    except ValueError:
        return []
    return stars if all(0 <= star <= _MOST_STARS for star in stars) else []
