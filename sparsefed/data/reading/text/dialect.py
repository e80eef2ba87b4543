"""Telling a text table's separator from its first lines."""

import re
from collections.abc import Sequence
from contextlib import suppress

from sparsefed.data import limits
from sparsefed.data.reading.header import find_named_header, usual_width
from sparsefed.data.reading.numbers import is_number
from sparsefed.data.reading.roles import Kind, columns_named
from sparsefed.data.reading.table import SAMPLE_ROWS, SampleRow, as_text, mostly, preview
from sparsefed.data.reading.text.fields import NO_SEPARATOR, SPACES, Dialect, split_rows
from sparsefed.errors import DataError

# In order of preference: each is less likely than the next to stand inside an id.
SEPARATORS = (b"\t", b";", b",", b"|", b"::", SPACES)
_LIST_SEPARATORS = SEPARATORS[:3]
_ANY_SEPARATOR = re.compile(r"[\t;,|]|::")
_PHONE_NUMBER = re.compile(r"[+(].*|0\d.*|(1 )?\d{3} \d{3} \d{4}")
_EXCEL_SEPARATOR_LINE = re.compile(rb'"?sep=([^"\n])"?[ ,;\t]*\n', re.I)
_OPENING_COMMENTS = re.compile(rb"(?:[#%].*\n){1,20000}")
_SAMPLE_LINES = 2000  # room for comments and for fields of several lines


def find_dialect(name: str, block: bytes, kind: Kind) -> tuple[Dialect, list[SampleRow]]:
    """The dialect that makes most sense of a file's first block, and the first rows in it."""
    opening = _OPENING_COMMENTS.match(block)
    lines = _SAMPLE_LINES + (opening[0].count(b"\n") if opening else 0)
    block = b"\n".join(block.split(b"\n", lines)[:-1]) + b"\n"
    separators: Sequence[bytes] = [sep for sep in SEPARATORS[:-1] if sep in block] + [SPACES]
    if stated := _EXCEL_SEPARATOR_LINE.match(block):
        block, separators = block[stated.end() - 1 :], [stated[1]]
    elif kind.is_list:
        separators = [NO_SEPARATOR, *separators[: -1 if kind.is_first_edition else None]]
    quote = b"'" if _uses_single_quotes(block) else b'"'
    dialects = [Dialect(separator, quote) for separator in separators]
    samples = {dialect: _sample(block, dialect, kind) for dialect in dialects}
    rank = _rank_for_list if kind.is_list else _rank
    best = max(dialects, key=lambda d: rank([r for r in samples[d] if not r.comment], d, kind))
    if not samples[best]:
        next(split_rows(1, block, iter(()), best, name), None)  # raises if a quote is to blame
    if kind.is_list and best.separator == NO_SEPARATOR and not kind.is_first_edition:
        _refuse_unclear_list(name, samples[best], samples[dialects[-1]], kind)
    return best, samples[best]


def _uses_single_quotes(block: bytes) -> bool:
    lines = [line for line in block.split(b"\n")[1:SAMPLE_ROWS] if line.strip()]
    quoted = sum(bool(re.match(rb"\s*'[^']*'(\s|[,;|]|$)", line)) for line in lines)
    return 2 * quoted > len(lines)


def _sample(block: bytes, dialect: Dialect, kind: Kind) -> list[SampleRow]:
    rows: list[SampleRow] = []
    data_rows = 0
    with suppress(DataError):  # the real reading reports it, if this dialect wins
        for line, text, fields in split_rows(1, block, iter(()), dialect, ""):
            comment = fields is None
            if fields is None:
                fields = dialect.split(text.lstrip(b"#%/ \t").replace(dialect.quote, b"")) or [b""]
            cells = [as_text(f, kind.encoding) for f in fields[: limits.MAX_COLUMNS + 1]]
            rows.append(SampleRow(line, cells, comment, text.startswith(dialect.quote)))
            if (data_rows := data_rows + (not comment)) == SAMPLE_ROWS:
                break
    # `#note` at the top is a comment, unless it has the shape of the rows below it.
    width = usual_width([row for row in rows if not row.comment])
    for at, row in enumerate(rows):
        if not row.comment and not row.cells[0].startswith(("#", "%", "//")):
            break
        if len(row.cells) != width:
            rows[at] = row._replace(comment=True)
    return rows


def _rank(rows: list[SampleRow], dialect: Dialect, kind: Kind) -> tuple[float, ...]:
    """How well a dialect makes a table of the rows. Of equals, ``max`` takes the first."""
    header = find_named_header(rows, kind)
    rows = rows[header or 0 :]
    width = usual_width([row for row in rows if len(row.cells) > 1])
    fitting = [row.cells for row in rows if len(row.cells) == width]
    if not fitting:
        return (bool(rows) - 1,)
    clean = mostly([all(map(_could_be_id, cells[:2])) for cells in fitting])
    share = len(fitting) / len(rows)
    return (
        share >= 0.5,
        header is not None,
        header is not None and dialect.separator != SPACES,
        clean,
        clean and dialect.separator == b"\t" and width >= len(kind.required),
        clean and mostly([any(map(is_number, cells[2:3])) for cells in fitting]),
        share,
    )


def _could_be_id(cell: str) -> bool:
    return is_number(cell) or (bool(cell.strip()) and not _ANY_SEPARATOR.search(cell))


def _rank_for_list(rows: list[SampleRow], dialect: Dialect, kind: Kind) -> tuple[float, ...]:
    """``_rank`` for a list, where a whole line is an id unless the header or most lines differ."""
    header, separator = find_named_header(rows, kind), dialect.separator
    body = rows if header is None else rows[header + 1 :]
    if separator == SPACES:  # `User ID` is one name, and `Ann Lee` one id
        named = [] if header is None else columns_named(kind.ids[0], rows[header].cells, kind)
        if not named and kind.id_rule.kind == "phone":
            return (-1,)
        return (1.5 if named else 0.5,) if _are_columns(body, True, *named[:1]) else (-1,)
    if header is not None:
        return (2, len(rows[header].cells))
    if separator in _LIST_SEPARATORS:
        return (_nearly_all_parted(rows),)
    return (not kind.is_first_edition and _are_columns(rows, spaced=False),)


def _nearly_all_parted(rows: list[SampleRow]) -> bool:
    return bool(rows) and sum(len(row.cells) > 1 for row in rows) >= 0.9 * len(rows)


def _are_columns(rows: list[SampleRow], spaced: bool, id_column: int | None = None) -> bool:
    """Whether lines like ``1 30`` or ``ann|41`` are an id and more, unlike ``Item 7``."""
    if len(rows) > 2 and id_column is None:
        rows = rows[1:]  # perhaps a title, or a header of unknown names
    cells = [row.cells for row in rows]
    if not _nearly_all_parted(rows) or all(_PHONE_NUMBER.fullmatch(" ".join(c)) for c in cells):
        return False
    if all(is_number(cell) for row in cells for cell in row):
        return True
    ids = {"".join(row[id_column or 0 :][:1]) for row in cells}
    has_ids = 2 * len(ids) > len(cells) > (id_column is None)
    ends = ([row[at] for row in cells] for at in (0, -1))
    are_no_words = (mostly([bool(re.search(r"[\d@]", cell)) for cell in end]) for end in ends)
    return has_ids and (not spaced or any(are_no_words))


def _refuse_unclear_list(
    name: str, whole: list[SampleRow], spaced: list[SampleRow], kind: Kind
) -> None:
    """Refuse a list whose lines may be ids that hold spaces, or several columns.

    ``user city`` above ``ann Paris`` is a header, but ``Customer list`` above names is not.
    """
    rows = [row for row in spaced if not row.comment]
    at = find_named_header(rows, kind)
    if at is None or find_named_header([row for row in whole if not row.comment], kind) is not None:
        return
    header, body = rows[at], rows[at + 1 :]
    if _nearly_all_parted([header, *body]) and body and body[0].line == header.line + 1:
        raise DataError(
            f"{name}: its lines may be ids that hold spaces, or several columns. Part columns with "
            f"commas or tabs, or make the first line just '{kind.ids[0]}'.{preview(rows)}"
        )
