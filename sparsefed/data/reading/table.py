"""What every reader returns: the wanted columns, and where each row came from."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data import limits
from sparsefed.data.faults import Public, row_error
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

SAMPLE_ROWS = 200  # from which a layout is told
_PREVIEW_ROWS = 4
_PREVIEW_WIDTH = 96

Lines = Sequence[int] | np.ndarray
Refuse = Callable[[int, str], DataError]  # from the position of a distinct value, and the cause


class SampleRow(NamedTuple):
    """One of the first rows of a table, from which its layout is told."""

    line: int
    cells: list[str]
    comment: bool = False
    quoted: bool = False  # its first cell is in quotes

    def cell(self, at: int) -> str:
        """A cell without its padding. One past the row's end is empty."""
        return self.cells[at].strip() if at < len(self.cells) else ""


@dataclass
class Settled:
    """What the first pieces of a file have settled, so that the later ones are read alike."""

    warnings: set[tuple[str, str]] = field(default_factory=set)  # each one's text and role
    id_separator: dict[str, str | None] = field(default_factory=dict)  # by role, once looked for
    is_utf8: dict[str, bool] = field(default_factory=dict)  # by role, once an id was not ASCII


@dataclass
class Table:
    """Cells by role. Those of a text file are bytes, since its encoding is not yet known."""

    name: str
    unit: str = "line"
    guessed: bool = False  # the roles come from the columns' order alone
    preview: str = ""
    is_sheet: bool = False  # a text table or a workbook, whose ids may be escaped by ``safe_cell``
    labels: dict[str, str] = field(default_factory=dict)  # the header's name for each role
    positions: dict[str, int] = field(default_factory=dict)
    grid: Sequence[str | bytes] = ()  # the header, where each item or friend has a column
    unread: Sequence[tuple[int, str | None, list[str]]] = ()  # see ``sample.unread_columns``
    is_ordered: bool = True  # a query's rows come in any order, so nothing may depend on it
    is_last_piece: bool = True
    settled: Settled = field(default_factory=Settled)  # shared by all pieces of a file
    _chunks: dict[str, list[pa.Array]] = field(default_factory=dict)
    _lines: list[tuple[str, Lines]] = field(default_factory=list)  # like "a.csv, line", and which

    def __post_init__(self) -> None:
        self.name = Public(self.name)

    def append(self, columns: dict[str, pa.Array | pa.ChunkedArray], lines: Lines) -> None:
        for role, cells in columns.items():
            self._chunks.setdefault(role, []).extend(getattr(cells, "chunks", [cells]))
        self._lines.append((f"{self.name}, {self.unit}", lines))
        limits.check_memory(len(self))

    def append_rows(
        self, roles: Iterable[str], rows: Sequence[Sequence[bytes]], lines: Sequence[int]
    ) -> None:
        cells = {role: [row[at] for row in rows] for at, role in enumerate(roles)}
        arrays = {role: pa.array(column, pa.binary()) for role, column in cells.items()}
        self.append(arrays, np.array(lines, dtype=np.int64))

    def __len__(self) -> int:
        return sum(len(lines) for _, lines in self._lines)

    def __contains__(self, role: str) -> bool:
        return role in self._chunks

    def column(self, role: str) -> pa.ChunkedArray:
        """A role's cells. If their types differ, as between two files, all become text."""
        chunks = self._chunks.get(role, [])
        if len({chunk.type for chunk in chunks}) > 1:
            texts = (c if c.type == pa.binary() else c.cast(pa.string()) for c in chunks)
            chunks = [text.cast(pa.binary()) for text in texts]
        column = pa.chunked_array(chunks, type=chunks[0].type if chunks else pa.binary())
        return (
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        )

    def pop(self, role: str) -> pa.ChunkedArray:
        """Hand over a column, so that its memory is freed once it is converted."""
        column = self.column(role)
        self._chunks.pop(role, None)
        return column

    def cut_piece(self, count: int) -> "Table":
        """Hand over the first ``count`` rows as a table of their own."""
        piece = replace(self, is_last_piece=False, _chunks={}, _lines=[])
        for role in self._chunks:
            column = self.column(role)
            piece._chunks[role], self._chunks[role] = column[:count].chunks, column[count:].chunks
        rest = []
        for origin, lines in self._lines:
            piece._lines += [(origin, lines[:count])] if count else []
            rest += [(origin, lines[count:])] if count < len(lines) else []
            count = max(count - len(lines), 0)
        self._lines = rest
        return piece

    def warn_once(self, role: str, message: str, *arguments: object) -> None:
        """Warn of a column, unless an earlier piece of the file has had the same warning."""
        if (message, role) not in self.settled.warnings:
            self.settled.warnings.add((message, role))
            log.warning(message, *arguments)

    def without_totals(self) -> "Table":
        """The table without its last row, which holds totals."""
        log.warning("%s is a row of totals, and was skipped.", self.place(len(self) - 1))
        return self.repeated(pa.array(np.arange(len(self) - 1)))

    def repeated(self, rows: pa.Array, **columns: pa.Array) -> "Table":
        """A table of these rows, in which ``columns`` take the place of its own."""
        table = replace(self, _chunks={}, _lines=[])
        kept = {role: self.column(role).take(rows) for role in self._chunks if role not in columns}
        lines = np.concatenate([[], *(lines for _, lines in self._lines)]).astype(np.int64)
        table.append(kept | columns, lines[to_numpy(rows)])
        return table

    @classmethod
    def joined(cls, tables: Sequence["Table"], role: str) -> "Table":
        """One column of several files."""
        chunks = {role: [chunk for table in tables for chunk in table.column(role).chunks]}
        lines = [lines for table in tables for lines in table._lines]
        return cls(tables[0].name, _chunks=chunks, _lines=lines)

    def refusal(self, is_bad: np.ndarray, cause: str) -> DataError:
        """An error that names the file and line of the first bad row."""
        return row_error(self.place(is_bad.argmax()), f": {cause}")

    def place(self, row: int | np.integer) -> str:
        """The file and line of a row, for a message."""
        row = int(row)
        for origin, lines in self._lines:
            if row < len(lines):
                return Public(f"{origin} {lines[row]}")
            row -= len(lines)
        return self.name


# A reader yields its one table again each time that it has added rows, and at least once.
Growing = Iterator[Table]


def to_numpy(numbers: pa.Array | pa.ChunkedArray, null: float = np.nan) -> np.ndarray:
    """A NumPy copy, made without Arrow's own method, whose import of pandas is slow."""
    if not len(numbers):
        return np.empty(0, numbers.type.to_pandas_dtype())
    if numbers.null_count:
        return numbers.fill_null(null).to_numpy()
    chunks = getattr(numbers, "chunks", [numbers])
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks if len(chunk)])


def matching(texts: pa.Array, pattern: str) -> np.ndarray:
    """Which of these texts, none of them null, hold a match of an RE2 pattern."""
    return to_numpy(pc.match_substring_regex(texts, pattern).cast(pa.uint8())).astype(bool)


def as_text(cell: object, encoding: str | None = None) -> str:
    """A cell of any type as text, by best guess: to tell what it holds, or for a message."""
    if not isinstance(cell, bytes):
        return "" if cell is None or str(cell) == "NaT" else str(cell)
    try:
        return cell.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        return cell.decode(encoding or "cp1252", errors="replace")


def shown(text: str, width: int = 60) -> str:
    """Text from a file, made short and harmless to a terminal."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: width + 1])
    return text if len(text) <= width else text[:width] + "..."


def preview(rows: Sequence[SampleRow]) -> str:
    lines = (shown(" | ".join(row.cells), _PREVIEW_WIDTH) for row in rows[:_PREVIEW_ROWS])
    return "\nIts first rows:" + "".join(f"\n  {line}" for line in lines)


def mostly(flags: Iterable[object]) -> bool:
    """Whether more than half are true."""
    return sum(1 if flag else -1 for flag in flags) > 0
