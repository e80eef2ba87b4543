"""A sheet of an xlsx workbook, read by the same rules as a text table."""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from sparsefed.data.faults import row_error
from sparsefed.data.reading.header import find_layout, find_named_header
from sparsefed.data.reading.roles import Kind, columns_named
from sparsefed.data.reading.streams import Opened, choose_member
from sparsefed.data.reading.table import SAMPLE_ROWS, SampleRow, Table
from sparsefed.data.reading.text.lines import COMMENT

_EXACT_BELOW = 10**15  # a spreadsheet keeps 15 digits of a number

_SheetRow = tuple[int, list[str], Sequence[Any]]  # its number, its texts and its cells


def read_workbook(opened: Opened, kind: Kind) -> Table:
    import openpyxl

    file = opened.seekable()
    with opened.blamed_as("xlsx"), warnings.catch_warnings(action="ignore"):  # of styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        title = choose_member(_likely_sheets(sheets, opened, kind), opened, kind, "sheet")
        return _read_sheet(f"{opened.name}/{title}", _rows(sheets[title]), kind)


def _likely_sheets(sheets: dict[str, Any], opened: Opened, kind: Kind) -> list[str]:
    """The sheets that may hold the table: those with a fitting header, else those wide enough."""
    samples = {title: _sample(list(islice(_rows(s), SAMPLE_ROWS))) for title, s in sheets.items()}
    filled = [title for title, rows in samples.items() if rows]
    if opened.source and opened.source.member_required:
        return filled
    headed = [title for title in filled if _has_header(samples[title], kind)]
    wide = [title for title in filled if len(samples[title][0].cells) >= len(kind.required)]
    named = [title for title in wide if any(word in title.lower() for word in kind.file_words)]
    return [title for title in filled if title in headed + named] or wide or filled


def _has_header(sample: list[SampleRow], kind: Kind) -> bool:
    at = find_named_header(sample, kind)
    return at is not None and all(columns_named(r, sample[at].cells, kind) for r in kind.ids)


def _sample(first: list[_SheetRow]) -> list[SampleRow]:
    width = max((len(texts) for _, texts, _ in first), default=0)
    return [SampleRow(number, texts + [""] * (width - len(texts))) for number, texts, _ in first]


def _rows(sheet: Any) -> Iterator[_SheetRow]:
    sheet.reset_dimensions()  # some programs state a size that hides rows
    for number, cells in enumerate(sheet.iter_rows(), 1):
        texts = [_text(cell) for cell in cells]
        if any(text.strip() for text in texts) and not COMMENT.match(texts[0].encode()):
            yield number, texts, cells


def _text(cell: Any) -> str:
    """What the sheet shows: a number formatted as ``00000`` has its leading zeros."""
    value = cell.value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


def _read_sheet(name: str, rows: Iterator[_SheetRow], kind: Kind) -> Table:
    table, first = Table(name, "row"), list(islice(rows, SAMPLE_ROWS))
    layout = find_layout(table, _sample(first), kind)
    wanted, numbers = [], []
    for number, texts, cells in chain(first, rows):
        if number >= layout.first_line:
            numbers.append(number)
            wanted.append(["".join(texts[at : at + 1]).encode() for at in table.positions.values()])
            for role, at in table.positions.items():
                if role in kind.ids and at < len(cells):
                    subject = f": the {role} id {texts[at]}"
                    _check_id(f"{name}, row {number}", subject, cells[at].value)
    table.append_rows(table.positions, wanted, numbers)
    return table


def _check_id(place: str, subject: str, value: Any) -> None:
    mend = "Format the column as text and enter the ids again."
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise row_error(place, f"{subject} is stored as a date. {mend}")
    if isinstance(value, int | float) and abs(value) >= _EXACT_BELOW:
        raise row_error(
            place, f"{subject} is stored as a number, which is rounded to 15 digits. {mend}"
        )
