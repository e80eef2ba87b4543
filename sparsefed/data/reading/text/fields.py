"""Cutting lines into fields, with the exact line of every row. The slow, careful path."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from sparsefed.data import limits
from sparsefed.data.faults import row_error
from sparsefed.data.reading.text.lines import COMMENT, Blocks

SPACES = b" "  # any run of spaces and tabs
NO_SEPARATOR = b"\x1f"  # for one id a line
COMMENT_MARKS = (b"#", b"%", b"//")


class _StrayQuoteError(Exception):
    pass


@dataclass(frozen=True)
class Dialect:
    separator: bytes
    quote: bytes = b'"'

    @cached_property
    def _patterns(self) -> tuple[re.Pattern[bytes], re.Pattern[bytes], re.Pattern[bytes]]:
        """A quoted field, the start of one, and any field."""
        end = (
            rb"([ \t]+|\Z)" if self.separator == SPACES else rb"(%b|\Z)" % re.escape(self.separator)
        )
        q = self.quote
        opening = rb" *%b([^%b]*+(?:%b%b[^%b]*+)*)" % (q, q, q, q, q)
        return (
            re.compile(opening + q + rb" *?" + end),
            re.compile(opening),
            re.compile(rb"(.*?)" + end, re.S),
        )

    def split(self, text: bytes) -> list[bytes] | None:
        """The fields of a row, or None if it ends inside quotes."""
        if self.separator == SPACES:
            return self._split_quoted(text.strip()) if self.quote in text else text.split()
        return self._split_quoted(text) if self.quote in text else text.split(self.separator)

    def _split_quoted(self, text: bytes) -> list[bytes] | None:
        quoted, opening, plain = self._patterns
        fields, at = [], 0
        while True:
            if match := quoted.match(text, at):
                fields.append(match[1].replace(self.quote * 2, self.quote))
            else:
                match, begun = plain.match(text, at), opening.match(text, at)
                assert match is not None
                if begun and begun.end() == len(text):
                    return None
                if begun and (begun.end() >= match.end(1) or b"\n" in begun[0]):
                    raise _StrayQuoteError
                fields.append(match[1])  # as in: "Weird Al" Yankovic
            if not match[2]:
                return fields
            at = match.end()


def split_rows(
    line: int, block: bytes, more: Blocks, dialect: Dialect, name: str
) -> Iterator[tuple[int, bytes, list[bytes] | None]]:
    """The line, text and fields (None for a comment) of each row of a block that is not blank.

    Where a quoted field runs past the block, the next is taken from ``more`` and read as well.
    """
    lines = deque(enumerate(block.split(b"\n")[:-1], line))
    while lines:
        line, text = lines.popleft()
        if COMMENT.match(text):
            yield line, text, None
            continue
        try:
            fields = dialect.split(text)
            while fields is None:
                text = _up_to_next_quote(text, lines, more, dialect.quote)
                fields = dialect.split(text)
        except _StrayQuoteError:
            if text.startswith(COMMENT_MARKS) and b"\n" not in text:
                continue
            raise row_error(
                f"{name}, line {line}",
                ": a quote is opened and not closed. Close it, or write a "
                "quote that is part of the text twice, inside a quoted field.",
            ) from None
        if any(map(bytes.strip, fields)):
            yield line, text, fields


def _up_to_next_quote(
    text: bytes, lines: deque[tuple[int, bytes]], more: Blocks, quote: bytes
) -> bytes:
    parts, size = [text], len(text)
    while size <= limits.MAX_LINE_BYTES:
        if not lines:
            line, block = next(more, (0, b""))
            if not block:
                break
            lines.extend(enumerate(block.split(b"\n")[:-1], line))
        parts.append(lines.popleft()[1])
        size += len(parts[-1]) + 1
        if quote in parts[-1].replace(quote * 2, b""):
            return b"\n".join(parts)
    raise _StrayQuoteError
