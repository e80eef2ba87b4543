"""Adjacency lists: on each line a user, and then all of its friends or liked items."""

import logging
import re
from collections import Counter
from itertools import islice

from sparsefed.data.faults import EmptyFileError, Public, row_error
from sparsefed.data.reading.grid import heads_users
from sparsefed.data.reading.header import find_named_header, resembles_ids
from sparsefed.data.reading.numbers import is_number
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import SAMPLE_ROWS, Growing, SampleRow, Table, as_text, preview
from sparsefed.data.reading.text.lines import Blocks, each_line
from sparsefed.data.reading.times import is_time
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

NETWORKX_HEADER = rb"#.*\n# GMT .*\n#.*\n"
# So many rows of a shuffled list of links name some user twice.
_TELLING_ROWS = 20_000
_AFTER_USER = re.compile(rb":(?:\s|$)|(?<=\d):(?=\d+[ ,])|\t")
_MARKS = re.compile(rb"[\t,;|]")
_MARKS_AND_SPACES = re.compile(rb"[\s,;|]+")
# A table's cell that holds a separator, which only the reader of tables cuts rightly.
_QUOTED_LIST = re.compile(rb'(?:^|[\s,;|])"[^"\s,;|]+[\s,;|]')
_WRAPPING = b" \t\"'[]"


def holds_adjacency(name: str, first: bytes, kind: Kind) -> bool:
    """Whether a file's first block is plainly adjacency lists. If it only may be, it is refused."""
    if kind.format == "adjacency" and not kind.listed:
        raise DataError(
            f"{name}: a user and its items has no ratings. Set model.feedback=implicit without "
            f"data.min_rating, or leave {kind.format_key} out."
        )
    if not kind.listed or kind.format != "auto" or kind.columns:
        return kind.format == "adjacency"
    if re.match(NETWORKX_HEADER, first):
        return True
    for size in (SAMPLE_ROWS, _TELLING_ROWS):
        lines = _first_lines(first, size)
        separator, rows = _sample(lines)
        if not rows or len({row.cells[0] for row in rows}) < len(rows):
            return False
        is_quoted = any(map(_QUOTED_LIST.search, (text for _, text in lines)))
        if is_quoted or find_named_header(rows, kind) is not None:
            return False
        top = rows[0]
        is_user = bool(top.cell(0)) and resembles_ids(top, rows[1:])  # such as `user1`
        if len(top.cells) > 2 and heads_users(top.cell(0), kind) and not is_user:
            return False  # the header of a grid
    if all(re.match(rb"[^\s,;]+:(\s|$)", text) for _, text in lines):
        return True
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    # `ann<TAB>Green Mug` is one item.
    may_be_titles = separator != _MARKS and any(_MARKS.search(text) for _, text in lines)
    lists = [row.cells for row in rows if len(row.cells) > 1]
    if not _further_cells_are_ids(lists, kind.listed == "item", may_be_titles):
        return False
    key, meaning = Public(kind.format_key), Public(f"a user and then its {kind.listed}s")
    if len(widths) > 2:
        log.warning("%s: each row is read as %s. If it is not, set %s=table.", name, meaning, key)
        return True
    choice = f"Set {key}=adjacency if each row is {meaning}, or {key}=table if it is one pair"
    if len(widths) == 2:
        odd = next(row for row in rows if len(row.cells) == widths.most_common()[1][0])
        raise row_error(
            f"{name}, line {odd.line}",
            f" has {len(odd.cells)} fields, unlike others, so the rows look "
            f"like adjacency lists. {choice}.{preview(rows)}",
        )
    if len(rows) > 4:
        log.warning(
            "%s: each user has one row, as in adjacency lists. %s, as assumed.",
            name,
            Public(choice),
        )
    return False


def _further_cells_are_ids(rows: list[list[str]], items: bool, may_be_titles: bool) -> bool:
    """Whether what follows a row's first friend is more friends, and not a weight, time or note."""
    thirds = [cells[2] for cells in rows if len(cells) > 2]
    further = [cell for cells in rows for cell in cells[2:]]
    friends, known = [cells[1] for cells in rows], {id_ for cells in rows for id_ in cells[:2]}
    if not further or (set(thirds) <= {"0", "1"} and len(further) == len(thirds)):
        return False
    if all(map(str.isdigit, friends)):
        times = any(map(is_time, further)) and not any(map(is_time, friends))
        varied = 4 * len(set(further)) >= len(set(friends))  # weights take few values
        return all(map(str.isdigit, further)) and varied and not times
    if items:  # they are no users, so only their form can tell
        are_codes = all(re.search(r"\d", cell) for cell in friends + further)
        is_ragged = len(set(map(len, rows))) > 2 and not may_be_titles
        return (are_codes or is_ragged) and not any(is_number(c) or is_time(c) for c in further)
    named = sum(cell in known for cell in further)
    return 2 * named >= len(further) and not all(map(is_number, thirds))


def read_adjacency(name: str, first: bytes, blocks: Blocks, kind: Kind) -> Growing:
    """One row for each id after the first of a line. ``blocks`` begins with ``first``."""
    lines, table = _first_lines(first, SAMPLE_ROWS), Table(name)
    if not lines:
        raise EmptyFileError.of(name, kind.noun)
    separator, rows = _sample(lines)
    header = rows[0].line if find_named_header(rows, kind) == 0 else None
    for block in blocks:
        pairs, numbers = [], []
        for line, text in each_line(iter([block])):
            user, *others = _ids(text, separator)
            if line != header:
                pairs += [(user, other) for other in others]
                numbers += [line] * len(others)
        table.append_rows(kind.ids, pairs, numbers)
        yield table


def _first_lines(first: bytes, count: int) -> list[tuple[int, bytes]]:
    lines = (row for row in each_line(iter([(1, first)])) if row[1].strip(b",;|" + _WRAPPING))
    return list(islice(lines, count))


def _sample(lines: list[tuple[int, bytes]]) -> tuple[re.Pattern[bytes], list[SampleRow]]:
    """The separator, and the lines cut at it: spaces, unless marks part ids that are names."""
    lists = b"\n".join(_AFTER_USER.split(text, 1)[-1] for _, text in lines)
    are_names = _MARKS.search(lists) and re.search(rb"[^\W\d]|[^\0-\x7f]", lists)
    separator = _MARKS if are_names else _MARKS_AND_SPACES
    rows = [SampleRow(line, list(map(as_text, _ids(text, separator)))) for line, text in lines]
    return separator, rows


def _ids(text: bytes, separator: re.Pattern[bytes]) -> list[bytes]:
    parts = _AFTER_USER.split(text.strip(b" "), 1)
    user, *friends = [*parts[:-1], *separator.split(parts[-1])]
    return [user.strip(_WRAPPING), *filter(None, (id_.strip(_WRAPPING) for id_ in friends))]
