"""Text tables. Arrow parses each regular block; any other is read row by row, to the same end."""

import logging
import re
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from sparsefed.data.faults import row_error
from sparsefed.data.reading.header import find_layout
from sparsefed.data.reading.numbers import is_missing, is_number
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import Growing, Table, as_text, shown
from sparsefed.data.reading.text.dialect import find_dialect
from sparsefed.data.reading.text.fields import COMMENT_MARKS, NO_SEPARATOR, SPACES, split_rows
from sparsefed.data.reading.text.lines import Blocks

log = logging.getLogger(__name__)


def read_delimited(name: str, first: bytes, more: Blocks, kind: Kind) -> Growing:
    """Read a text table from its ``first`` block and the ``more`` that follow."""
    reader = _Reader(name, first, kind)
    first_line = reader.layout.first_line
    blocks = chain([(first_line, first.split(b"\n", first_line - 1)[-1])], more)
    for line, block in blocks:
        if block and not reader.read_regular(line, block):
            reader.read_rows(line, block, blocks)
        yield reader.table


class _Reader:
    def __init__(self, name: str, first: bytes, kind: Kind) -> None:
        self.table, self._kind = Table(name), kind
        self._dialect, sample = find_dialect(name, first, kind)
        self._spaced = self._dialect.separator == SPACES
        self.layout = find_layout(self.table, sample, kind, self._spaced)
        # Files that were joined end to end repeat their header.
        above = first.split(b"\n", self.layout.first_line - 1)[:-1]
        self._header_line = above[-1] if self.layout.header and above else None
        self._warned_of_mark = False
        if self.table.grid and self._header_line:  # as bytes, to be decoded as all ids are
            names = self._dialect.split(self._header_line) or []
            self.table.grid = [b"", *names][-self.layout.width :]

    def read_regular(self, line: int, block: bytes) -> bool:
        """Read a block whose rows are all alike, or return False having read nothing."""
        regular = self._regular_form(block)
        if regular is None:
            return False
        block, separator = regular
        first_row = self._dialect.split(block.lstrip(b"\n").partition(b"\n")[0]) or []
        cells = len(first_row) if separator == self._dialect.separator else self.layout.width
        if cells < self.layout.width:
            return False
        names = [str(at) for at in range(cells)]
        surplus = names[self.layout.width :]
        wanted = {role: names[at] for role, at in self.table.positions.items()}
        try:
            parsed = csv.read_csv(
                _owned_by_arrow(block),
                csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
                csv.ParseOptions(
                    delimiter=separator.decode(), quote_char=self._dialect.quote.decode()
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.binary()),
                    include_columns=[*wanted.values(), *surplus],
                ),
            )
        except pa.ArrowInvalid:
            return False
        if any(pc.max(pc.binary_length(parsed[name])).as_py() for name in surplus):
            return False
        columns = {role: parsed[name] for role, name in wanted.items()}
        self.table.append(columns, _line_numbers(line, block, len(parsed)))
        return True

    def _regular_form(self, block: bytes) -> tuple[bytes, bytes] | None:
        """The block with a one-byte separator, if Arrow would read it as ``read_rows`` does."""
        separator, quote = self._dialect.separator, self._dialect.quote.decode()
        if self._header_line and self._header_line + b"\n" in block:
            return None
        marks = "".join(f"\\x{byte:02x}" for byte in separator)
        if _matches(block, rf"(?m)^[ \t]*(#|%|//|```)|^[ \t\f\v{quote}{marks}]+$"):
            return None
        if self._dialect.quote in block:
            quoted = rf"{quote}([^{quote}\n]|{quote}{quote})*{quote}"
            bare = rf" *([^ {quote}\n{marks}][^\n{marks}]*)?"
            if self._spaced or len(separator) > 1:
                return None
            is_regular = _matches(block, rf"\A(({quoted}|{bare})[\n{marks}])*\z")
            return (block, separator) if is_regular else None
        if self._spaced:
            block = block.translate(bytes.maketrans(b"\t\f\v", b"   "))
            while b"  " in block:
                block = block.replace(b"  ", b" ")
            return block.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" "), separator
        if len(separator) == 1:
            return block, separator
        one_byte = NO_SEPARATOR
        return None if one_byte in block else (block.replace(separator, one_byte), one_byte)

    def read_rows(self, line: int, block: bytes, more: Blocks) -> None:
        rows, lines = [], []
        for number, text, fields in split_rows(line, block, more, self._dialect, self.table.name):
            if fields is None or text.removeprefix(b"\xef\xbb\xbf") == self._header_line:
                continue
            if text.lstrip().startswith(COMMENT_MARKS) and self._is_comment(number, fields):
                continue
            if len(fields) != self.layout.width:
                fields = self._fit(number, text, fields)
            if b"\n" in text:
                self._check_ids(number, fields)
            rows.append([fields[at] for at in self.table.positions.values()])
            lines.append(number)
        self.table.append_rows(self.table.positions, rows, lines)

    def _is_comment(self, line: int, fields: list[bytes]) -> bool:
        """Whether a marked line is a comment. ``#tag,12,4`` fits the table, so it is data."""
        if len(fields) != self.layout.width:
            return True
        if (at := self.table.positions.get(str(self._kind.value))) is not None:
            value = as_text(fields[at])
            if not is_number(value) and not is_missing(value):
                return True
        is_id = any(self.table.positions.get(role) == 0 for role in self._kind.ids)
        if is_id and not self._warned_of_mark:
            self._warned_of_mark = True
            log.warning(
                "%s, line %d: '%s' was read as an id. To make it a comment, put a space after "
                "the mark.",
                *(self.table.name, line, shown(as_text(fields[0]))),
            )
        return False

    def _fit(self, line: int, text: bytes, fields: list[bytes]) -> list[bytes]:
        """Pad a row that leaves out only what it may, and refuse any other."""
        layout = self.layout
        if self._spaced and layout.width == 2 and re.fullmatch(rb" \S+|\S+ ", text):
            return text.split(b" ")  # LibraryThing has a user whose name is empty
        if len(fields) < layout.least or any(map(bytes.strip, fields[layout.width :])):
            advice = "Complete or delete it."
            if len(fields) > layout.width:
                advice = "Put a value that holds the separator, or a decimal comma, in quotes."
            raise row_error(
                f"{self.table.name}, line {line}",
                f" has {len(fields)} "
                f"field{'s' * (len(fields) != 1)} where the table has {layout.width}: "
                f"'{shown(as_text(text, self._kind.encoding))}'. {advice}"
                f"{self._kind.other_format}",
            )
        return fields + [b""] * (layout.width - len(fields))

    def _check_ids(self, line: int, fields: list[bytes]) -> None:
        """Refuse an id that holds whole rows, as two stray quotes make one."""
        for role in filter(self.table.positions.__contains__, self._kind.ids):
            cell = fields[self.table.positions[role]].strip()
            if b"\n" in cell and cell.count(self._dialect.separator) >= self.layout.width - 1:
                raise row_error(
                    f"{self.table.name}, line {line}",
                    f": the {role} id runs over several lines, so "
                    "a quote is probably not closed. Close or remove it.",
                )


def _matches(block: bytes, pattern: str) -> bool:
    """Search with Arrow's RE2, which takes linear time and is much faster than ``re``."""
    buffers = [None, pa.py_buffer(np.array([0, len(block)], np.int64)), pa.py_buffer(block)]
    text = pa.Array.from_buffers(pa.large_binary(), 1, buffers)  # pa.array would import pandas
    return bool(pc.match_substring_regex(text, pattern)[0].as_py())


def _owned_by_arrow(block: bytes) -> pa.Buffer:
    """A copy in Arrow's memory. Its thread frees Python's late, which can hang the exit."""
    copy = pa.BufferOutputStream()
    copy.write(block)
    return copy.getvalue()


def _line_numbers(line: int, block: bytes, rows: int) -> range | np.ndarray:
    if rows == block.count(b"\n"):
        return range(line, line + rows)
    ends = np.flatnonzero(np.frombuffer(block, dtype=np.uint8) == ord("\n"))
    return line + np.flatnonzero(np.diff(ends, prepend=-1) > 1)
