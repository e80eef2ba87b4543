"""The layout of a table of text cells: its titles, its header, and where its data begins."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from sparsefed.data.faults import EmptyFileError, Public
from sparsefed.data.reading import roles
from sparsefed.data.reading.columns import place_columns
from sparsefed.data.reading.grid import is_grid
from sparsefed.data.reading.numbers import is_missing, is_number
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.sample import counts_rows
from sparsefed.data.reading.table import SampleRow, Table, mostly, shown
from sparsefed.data.reading.times import are_dates
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

_MAX_ROWS_ABOVE = 50
# With this many rows of numeric ids below it, a row of words is a header and not a user's name.
_CONVINCING_ROWS = 5


@dataclass(frozen=True)
class HeaderLayout:
    header: list[str] | None
    first_line: int
    width: int  # cells past these must be empty
    least: int  # a row may leave out the cells past these


def find_layout(
    table: Table, sample: Sequence[SampleRow], kind: Kind, spaced: bool = False
) -> HeaderLayout:
    """Find the header and the first row of data, and note the columns' roles on the table.

    ``spaced`` says that spaces part the cells, so that a title has several.
    """
    if all(row.comment for row in sample):
        raise EmptyFileError.of(table.name, kind.noun)
    header, line, body = _find_start(table.name, sample, kind, spaced)
    table.is_sheet = True
    width = len(header) if header else usual_width(body)
    place_columns(table, header, body, width, kind)
    positions = table.positions
    optional = None if kind.value_required else positions.get(str(kind.value))
    filled = {at for at in range(width) if mostly(any(row.cells[at : at + 1]) for row in body)}
    least = 1 + max(filled - {optional} | {positions.get(role, 0) for role in kind.required})
    return HeaderLayout(header, line, width, least)


def _lacks_corner(rows: Sequence[SampleRow]) -> bool:
    """Whether R's ``write.table`` has numbered the rows, in a column that the header leaves out."""
    is_short = len(rows[0].cells) + 1 == usual_width(rows[1:]) > 2
    return is_short and all(row.quoted for row in rows) and counts_rows(rows[1:])


def usual_width(rows: Sequence[SampleRow]) -> int:
    """The commonest number of cells. A tie goes to the later rows, which are not titles."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0] if rows else 0


def _find_start(
    name: str, sample: Sequence[SampleRow], kind: Kind, spaced: bool
) -> tuple[list[str] | None, int, Sequence[SampleRow]]:
    """The header, the first line that may hold data, and the rows from there."""
    rows = [row for row in sample if not row.comment]
    if _lacks_corner(rows):
        return ["", *rows[0].cells], rows[0].line + 1, rows[1:]
    at = find_named_header(rows, kind)
    if at is not None:
        if at:
            log.info("%s: skipped the %d rows above the header.", name, at)
        return rows[at].cells, rows[at].line + 1, rows[at + 1 :]
    at = _count_titles(rows, kind, spaced)
    _refuse_single_column(name, rows[: at + 1], kind)
    for title in rows[:at]:
        log.warning("%s, line %d was skipped as a title: %s", name, title.line, _shown(title))
    rows = rows[at:]
    first = rows[0].cells
    if (
        is_grid(first, rows[1:], kind)
        or _is_numbered_header(rows)
        or _is_unknown_header(rows, kind)
    ):
        return rows[0].cells, rows[0].line + 1, rows[1:]
    if _names_roles(first, kind) or first[:3] == ["0", "1", "2"]:
        log.warning(
            "%s, line %d (%s) was read as data. If it is a header, name the columns %s.",
            *(name, rows[0].line, _shown(rows[0]), Public(", ".join(kind.names))),
        )
    return _commented_header(sample, rows, kind, spaced), rows[0].line, rows


def _refuse_single_column(name: str, top: Sequence[SampleRow], kind: Kind) -> None:
    """Refuse a table of one named column. Under ``item``, ``Green Mug`` is no user and item."""
    for row in () if kind.is_list or kind.is_first_edition else top:
        whole = " ".join(row.cells)
        for role in kind.ids:
            if roles.columns_named(role, [whole], kind) and not roles.names_many(whole):
                raise DataError(
                    f"{name} has only the column '{shown(whole.strip())}'. Give it the columns "
                    f"{', '.join(kind.required)}."
                )


def find_named_header(rows: Sequence[SampleRow], kind: Kind) -> int | None:
    """The index of the row that gives the columns known names."""
    for at, row in enumerate(rows[:_MAX_ROWS_ABOVE]):
        if not _names_roles(row.cells, kind):
            continue
        body = [other for other in rows[at + 1 :] if other.cells != row.cells]
        known_below = len(_known(body[0].cells, kind)) if body else 0
        outdone = known_below > len(_known(row.cells, kind))
        if outdone and not _names_plainly(row, kind) and not _is_data(body[0], body[1:], kind):
            continue  # a title made of the same words as the header below it
        fits = not body or abs(usual_width(body) - len(row.cells)) <= 1
        if (fits or _all_known(row.cells, kind)) and not _is_data(row, [*rows[:at], *body], kind):
            return None if _has_data_above(rows[:at], row, body, kind) else at
    return None


def _shown(row: SampleRow) -> str:
    return shown(" ".join(row.cells).strip())


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _known(cells: list[str], kind: Kind) -> set[int]:
    return {at for role in kind.names for at in roles.columns_named(role, cells, kind)}


def _names_roles(cells: list[str], kind: Kind) -> bool:
    known = _known(cells, kind)
    given = [role for role, at in kind.columns.items() if isinstance(at, str)]
    if given and all(roles.columns_named(role, cells, kind) for role in given):
        return True
    return len(known) >= len(kind.ids) and not any(map(is_number, cells[: len(kind.names)]))


def _all_known(cells: list[str], kind: Kind) -> bool:
    known = _known(cells, kind)
    return all(at in known or not c.strip() or roles.mentions_time(c) for at, c in enumerate(cells))


def _id_patterns(body: Sequence[SampleRow]) -> set[str]:
    return {_id_pattern(cell) for row in body for cell in row.cells[:2]}


def _id_pattern(cell: str) -> str:
    """What ``user1`` shares with ``user27``, and ``user_a`` with ``user_c``."""
    return re.sub(r"\d+|(?<=[_-])[a-zA-Z]$", lambda m: "0" if m[0].isdigit() else "a", cell.strip())


def _names_plainly(row: SampleRow, kind: Kind) -> bool:
    """Whether a row has the roles' own names, as the header of our output has."""
    both = ("user", "item") if kind.is_list else kind.ids
    return set(both) <= set(map(roles.plain_name, row.cells))


def _is_data(row: SampleRow, body: Sequence[SampleRow], kind: Kind) -> bool:
    """Whether cells that could be names, such as ``user1,user2``, are ids like those below."""
    if _names_plainly(row, kind):
        return False
    patterns = _id_patterns(body)
    return all(_id_pattern(row.cells[at]) in patterns for at in _known(row.cells, kind))


def resembles_ids(row: SampleRow, body: Sequence[SampleRow]) -> bool:
    return any(_id_pattern(first) in _id_patterns(body) for first in _filled(row.cells)[:1])


def _has_data_above(
    above: Sequence[SampleRow], header: SampleRow, body: Sequence[SampleRow], kind: Kind
) -> bool:
    if above and kind.is_list and len(header.cells) == 1:
        # In a list of names, `member` may be one of them.
        return header.line == above[-1].line + 1 and not _numeric_ids(body, kind)
    return any(len(row.cells) == len(header.cells) and resembles_ids(row, body) for row in above)


def _numeric_ids(body: Sequence[SampleRow], kind: Kind) -> bool:
    cells = (cell.strip() for row in body for cell in row.cells[: len(kind.ids)])
    return len(body) >= _CONVINCING_ROWS and all(cell.isdigit() for cell in cells)


def _count_titles(rows: Sequence[SampleRow], kind: Kind, spaced: bool) -> int:
    """How many rows stand above a table that has no known header."""
    width, titles = 1 if kind.is_list else usual_width(rows), 0
    for at, row in enumerate(rows[: min(_MAX_ROWS_ABOVE, len(rows) - 1)]):
        below = rows[at + 1 :]
        is_last = len(below) == 1
        set_apart = below[0].line > row.line + 1 and (is_last or below[1].line == below[0].line + 1)
        if resembles_ids(row, [other for other in below if len(_filled(other.cells)) >= width]):
            break
        if width == 1:
            is_title = set_apart and " " in row.cells[0].strip()
        elif len(_filled(row.cells)) == 1:
            is_title = True
        elif len(row.cells) != width:
            is_title = spaced or set_apart
        elif row.cells[0].rstrip().endswith(":") or not row.cells[-1].strip():
            is_title = set_apart
        else:
            words = not any(map(is_number, row.cells[:2]))
            named = any(roles.columns_named(role, row.cells, kind) for role in kind.ids)
            unlike_data = set_apart or (_numeric_ids(below, kind) and not named)
            return at + 1 if spaced and words and unlike_data else titles
        titles = at + 1 if is_title else titles
        if width == 1:
            break
    return titles


def _is_numbered_header(rows: Sequence[SampleRow]) -> bool:
    """Whether the first row is pandas' ``0,1,2`` or R's ``V1,V2``, for columns without names."""
    indexed, body = roles.is_index_name(rows[0].cells[0]), rows[1:]
    cells = _filled(rows[0].cells[indexed:])
    if rows[0].quoted and cells[:2] in (["V1", "V2"], ["X1", "X2"]):
        return not resembles_ids(SampleRow(0, cells), body)
    if indexed:  # as data, it would be a row without a user
        return bool(body) and cells[:2] == ["0", "1"]
    if cells != [str(at) for at in range(len(cells))]:
        return False
    # As data, it would be the only row with a plain integer in some column.
    below = (_filled([row.cell(at) for row in body]) for at in range(len(cells)))
    return any(len(ids) >= _CONVINCING_ROWS and not any(map(str.isdigit, ids)) for ids in below)


def _is_unknown_header(rows: Sequence[SampleRow], kind: Kind) -> bool:
    first, body = rows[0], rows[1:]
    cells = _filled(first.cells)
    if len(first.cells) != usual_width(rows) or resembles_ids(first, body):
        return False
    if any(is_number(cell) or is_missing(cell) for cell in cells):
        return False
    fits = kind.id_rule.fits  # `email_sha256` is no hash
    if not any(fits(cell) or "@" in cell for cell in cells) and mostly(
        fits(r.cell(0)) for r in body
    ):
        return True
    if roles.is_index_name(first.cells[0]) and len(cells) > 1 and counts_rows(body):
        return True
    if len(kind.ids) > 1 and _known(first.cells, kind) and not _is_data(first, body, kind):
        return True
    for at in range(len(kind.ids), len(first.cells)):
        if first.cell(at) and mostly(is_number(row.cell(at)) for row in body):
            return True
    return _numeric_ids(body, kind) or (kind.is_current_edition and _heads_dates(first, body))


def _heads_dates(first: SampleRow, body: Sequence[SampleRow]) -> bool:
    """Whether the row has a word above a column of dates."""
    words = (at for at, cell in enumerate(first.cells) if re.fullmatch(r"\D+", cell.strip()))
    return any(are_dates(_filled([row.cell(at) for row in body])) for at in words)


def _commented_header(
    sample: Sequence[SampleRow], body: Sequence[SampleRow], kind: Kind, spaced: bool
) -> list[str] | None:
    """A header behind a comment mark, as NumPy and the SNAP collection write it."""
    for row in reversed([row for row in sample if row.comment and row.line < body[0].line]):
        fits = len(row.cells) == usual_width(body) and _names_roles(row.cells, kind)
        if fits and (not spaced or _all_known(row.cells, kind)):
            return row.cells
    return None
