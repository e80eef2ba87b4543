"""Lists of users, items, pairs and segments, in any form that ratings can take.

They may be our own output, so an id loses the apostrophe that kept a spreadsheet from running it.
``known`` are the ids that a list refers to, which may begin with an apostrophe of their own.
"""

import logging
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.data.cells import unescaped
from sparsefed.data.entries import Entries, IdColumn
from sparsefed.data.faults import EmptyFileError, row_error
from sparsefed.data.reading import roles
from sparsefed.data.reading.convert import to_entries
from sparsefed.data.reading.formats import read_tables
from sparsefed.data.reading.ids import read_ids
from sparsefed.data.reading.numbers import is_label
from sparsefed.data.reading.query.statement import Query
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.sample import SampleColumn, unread_columns
from sparsefed.data.reading.sources import sources_of
from sparsefed.data.reading.table import Table
from sparsefed.data.reading.times import is_time
from sparsefed.data.sets.locate import Source, locate
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

_PLAIN = IdRule()
_LETTERS = ("y", "n", "t", "f")
_NAMES_AN_ANSWER = re.compile(r"consent|^opt|opt(ed)?(in|out)|accept|agree|allow|status|subscri")
_NAMES_A_WITHDRAWAL = re.compile(r"revo[kc]|withdr|opt(ed)?out|unsubscri|expir")

Known = Container[str]
Columns = Mapping[str, int | str | None] | None


def read_users(
    path: str | Path, encoding: str | None = None, known: Known = (), rule: IdRule = _PLAIN
) -> list[str]:
    """The ids as they are written, in the file's order, each once. ``rule`` helps find them."""
    kind = replace(roles.USERS, encoding=encoding, id_rule=rule, echoes_ids=True)
    return read_list(locate(Path(path)), kind, known)


def read_segments(config: Config) -> dict[str, str]:
    """The segment of each user of ``data.segments`` who has one. Of several, the last counts."""
    data = config.data
    kind = replace(roles.SEGMENTS, encoding=data.encoding, id_rule=IdRule.of(data))
    rows: list[tuple[str, str]] = []
    for table in read_tables(sources_of(data, "segments"), kind):
        users, segments = (read_ids(table, role, kind) for role in kind.ids)
        filled = (users.codes >= 0) & (segments.codes >= 0)
        rows += zip(*(_each_row(ids[filled], False, ()) for ids in (users, segments)), strict=True)
        if not table.is_ordered:
            rows.sort()
    segment_of = dict(rows)
    if not segment_of:
        raise DataError(f"data.segments ({data.segments}) gives no user a segment. Check the file.")
    if moved := {user for user, segment in rows if segment_of[user] != segment}:
        log.warning(
            "%s: %d users have several segments. The last counts.", data.segments, len(moved)
        )
    return segment_of


def read_items(
    path: str | Path, encoding: str | None = None, known: Known = (), may_be_empty: bool = False
) -> list[str]:
    """The ids in the file's order, each once. A file without any text is refused by default."""
    try:
        return read_list(locate(Path(path)), replace(roles.ITEMS, encoding=encoding), known)
    except EmptyFileError:
        if may_be_empty:
            return []
        raise


def read_list(sources: Sequence[Source | Query], kind: Kind, known: Known = ()) -> list[str]:
    tables = read_tables(sources, kind)
    return list(dict.fromkeys(id_ for table in tables for id_ in _listed_ids(table, kind, known)))


def _listed_ids(table: Table, kind: Kind, known: Known = ()) -> list[str]:
    """The ids of a list, in its order and with its repeats."""
    column = read_ids(table, kind.ids[0], kind)
    return _each_row(column[column.codes >= 0], table.is_sheet and not kind.is_first_edition, known)


def read_consenting(sources: Sequence[Source | Query], kind: Kind) -> set[str]:
    """The ids of a list of consent. A table that also has each user's answer is refused."""
    kind, ids = replace(kind, file_words=("consent",)), set[str]()
    for table in read_tables(sources, kind):
        for column in filter(_could_say_no, unread_columns(table)):
            raise row_error(
                table.name,
                f": everyone in data.consent counts as having agreed, and {column} may say "
                "otherwise. Give only the ids of those who agreed, as with "
                "data.consent=\"sql: SELECT user FROM 'FILE' WHERE agreed = 'yes'\".",
            )
        ids.update(_listed_ids(table, kind))
    return ids


def _could_say_no(column: SampleColumn) -> bool:
    """Whether a column beside the ids looks like each user's answer, or a date of withdrawal."""
    name = roles.plain_name(column.name or "")
    if _NAMES_A_WITHDRAWAL.search(name):
        return True
    if column.cells and all(map(is_time, column.cells)):
        return False
    is_yes_or_no = all(is_label(cell) or cell.lower() in _LETTERS for cell in column.cells)
    return bool(_NAMES_AN_ANSWER.search(name) or (column.cells and is_yes_or_no))


def read_pairs(
    path: str | Path,
    columns: Columns = None,
    encoding: str | None = None,
    known: tuple[Known, Known] = ((), ()),
    rule: IdRule = _PLAIN,
) -> tuple[list[str], list[str]]:
    """The users and the items, in the file's order and with its repeats."""
    wanted = {role: at for role, at in (columns or {}).items() if role in roles.PAIRS.ids}
    kind = replace(roles.PAIRS, format="table", id_rule=rule, echoes_ids=True).given(
        wanted, encoding
    )
    users: list[str] = []
    items: list[str] = []
    for table in read_tables(locate(Path(path)), kind):
        for role, ids, own in zip(kind.ids, (users, items), known, strict=True):
            column = read_ids(table, role, kind)
            if (empty := column.codes < 0).any():
                raise table.refusal(empty, f"the {role} is empty. Fill or delete it.")
            ids += _each_row(column, table.is_sheet, own)
    return users, items


def read_history(
    path: str | Path,
    columns: Columns,
    encoding: str | None,
    known: tuple[Known, Known],
    rule: IdRule = _PLAIN,
) -> tuple[list[str], list[str], Entries]:
    """The user and the item of each row, and the rows."""
    kind = replace(roles.PAIRS, noun="history", id_rule=rule, echoes_ids=True).given(
        columns, encoding
    )
    tables = list(read_tables(locate(Path(path)), kind))
    rows = to_entries(tables, kind)
    is_escaped = tables[0].is_sheet
    users = _each_row(rows.first, is_escaped, known[0])
    return users, _each_row(rows.second, is_escaped, known[1]), rows


def _each_row(column: IdColumn, is_escaped: bool, known: Known) -> list[str]:
    texts = [unescaped(text, known) for text in column.texts] if is_escaped else column.texts
    return [texts[code] for code in column.codes.tolist()]
