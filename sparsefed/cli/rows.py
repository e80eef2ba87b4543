"""Printing rows as CSV or JSON lines, so that every id in them can be read back."""

import csv
import json
import re
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Annotated

import typer

from sparsefed.data.cells import safe_cell

_DECIMALS = 6
# A spreadsheet may split at the first three, and the part after one could start a formula.
# Unquoted, a row that begins like the others would be read as a comment, or as quoted by '.
_NEEDS_QUOTES = re.compile(r"[\r;\t]|\A(?:#|%|//|```|'.*')", re.DOTALL)


class RowFormat(StrEnum):
    CSV = "csv"
    JSONL = "jsonl"


FormatOption = Annotated[
    RowFormat,
    typer.Option("--format", help="csv, or jsonl: one object a row, with the ids unchanged."),
]


def write_rows(
    header: Sequence[str], rows: Iterable[Sequence[str | int | float]], form: RowFormat
) -> None:
    """Print the rows. In CSV, text that a spreadsheet would run gets an apostrophe before it."""
    if form == RowFormat.JSONL:
        for row in rows:
            values = (round(cell, _DECIMALS) if isinstance(cell, float) else cell for cell in row)
            print(json.dumps(dict(zip(header, values, strict=True))))
        return
    plain = csv.writer(sys.stdout, lineterminator="\n")
    quoted = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for part in ([header], rows):
        for row in part:
            cells = list(map(_cell, row))
            (quoted if _NEEDS_QUOTES.search(",".join(cells)) else plain).writerow(cells)


def _cell(value: str | int | float) -> str:
    if isinstance(value, str):
        return safe_cell(value)
    return f"{value:.{_DECIMALS}f}" if isinstance(value, float) else str(value)
