"""One record a line: LibraryThing's two releases, and JSON lines. No line is ever run as code."""

import ast
import json
import re
import warnings
from dataclasses import replace
from typing import Any

from sparsefed.data.faults import row_error
from sparsefed.data.reading.columns import place_columns
from sparsefed.data.reading.id_lists import LIST_MARK
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import SAMPLE_ROWS, Growing, SampleRow, Table, shown
from sparsefed.data.reading.text.lines import Blocks
from sparsefed.errors import DataError

_STRING = rb"""[ub]?(?:'[^'\\]*+(?:\\.[^'\\]*+)*'|"[^"\\]*+(?:\\.[^"\\]*+)*")"""
_SCALAR = rb"(?:%b|-?[0-9][0-9.eE+-]*+L?|None|True|False|null|true|false)" % _STRING
_VALUE = rb"(?:%b|\[ *+(?:%b *+,? *+)*\])" % (_SCALAR, _SCALAR)
# One release puts `reviews[('work', 'user')] = ` before each record, after `reviews = {}`.
_ASSIGNMENT = rb"[ \t]*+(?:\w++\[\(?(?:%b *+,? *+){1,3}\)?\] *+= *+)?" % _SCALAR
_NO_RECORD = re.compile(rb"\s*(\w+ *= *\{\}\s*|(#|//|```).*)?")
_FIRST_RECORD = re.compile(
    rb"(?:[ \t]*(?:\w+ *= *\{\} *|(?:#|//|```).*)?\n){0,50}%b\{ *u?['\"]" % _ASSIGNMENT
)
# Bytes that are not UTF-8 pass the parsers as private characters, and are decoded with the ids.
_HIDE = {0xDC00 + byte: 0x10FF00 + byte for byte in range(128, 256)}
_SHOW = {private: byte for byte, private in _HIDE.items()}


def holds_records(first: bytes) -> bool:
    return bool(_FIRST_RECORD.match(first))


def read_records(table: Table, first: bytes, blocks: Blocks, kind: Kind) -> Growing:
    """Read the wanted keys of each record, so that the text of reviews costs no memory."""
    # Records never make a grid: a later one may have keys that the first ones lack.
    key_of = _find_keys(table, _recoded(first, kind), replace(kind, format="table"))
    pattern = _record_pattern(list(key_of.values()))
    for start, block in blocks:
        rows, lines = [], []
        for line, text in enumerate(_recoded(block, kind).split(b"\n")[:-1], start):
            try:
                if match := pattern.fullmatch(text):
                    rows.append(list(map(_token_cell, match.groups())))
                elif _NO_RECORD.fullmatch(text):
                    continue
                else:
                    record = parse_record(text)
                    rows.append([_cell(record.get(key), role) for role, key in key_of.items()])
            except ValueError:
                raise _broken(table, line, text) from None
            lines.append(line)
        table.append_rows(key_of, rows, lines)
        yield table


def _recoded(block: bytes, kind: Kind) -> bytes:
    """The block in UTF-8, since in some code pages half a character looks like a backslash."""
    if kind.encoding and not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            return block.decode(kind.encoding, "surrogateescape").encode(errors="surrogateescape")
    return block


def _broken(table: Table, line: int, text: bytes) -> DataError:
    readable = text.decode(errors="replace")
    mend = "If the file was cut short, get it again; otherwise mend or delete the line."
    if readable.encode() != text:
        mend = "It is not UTF-8, so set data.encoding (cp1251, gbk, cp932, ...)."
    return row_error(
        f"{table.name}, {table.unit} {line}",
        f" is not a whole record of plain values: '{shown(readable)}'. {mend}",
    )


def _find_keys(table: Table, first: bytes, kind: Kind) -> dict[str, str]:
    records = []
    for line, text in enumerate(first.split(b"\n", SAMPLE_ROWS)[:-1], 1):
        try:
            records += [] if _NO_RECORD.fullmatch(text) else [parse_record(text)]
        except ValueError:
            raise _broken(table, line, text) from None
    keys = list(dict.fromkeys(str(key) for record in records for key in record))
    body = [SampleRow(0, [str(record.get(key, "")) for key in keys]) for record in records]
    place_columns(table, keys, body, len(keys), kind)
    return {role: keys[at] for role, at in table.positions.items()}


def _record_pattern(keys: list[str]) -> re.Pattern[bytes]:
    """Matches a whole flat record, string by string, so text inside a comment is never a key."""
    names = [re.escape(key.encode()) for key in keys]
    wanted = [rb"""u?(?:'%b'|"%b") *+: *+(%b)""" % (name, name, _SCALAR) for name in names]
    other = rb"""(?!u?['"](?:%b)['"])%b *+: *+%b""" % (b"|".join(names), _STRING, _VALUE)
    entry = b"|".join([*wanted, other])
    return re.compile(rb"%b\{ *+(?:(?:%b) *+(?:, *+|(?=\})))*\}\s*" % (_ASSIGNMENT, entry))


def _token_cell(token: bytes | None) -> bytes:
    if token is None or token in (b"None", b"null"):
        return b""
    if token[-1] not in b"'\"":
        return token.removesuffix(b"L")
    if b"\\" not in token:
        return token.lstrip(b"ub")[1:-1]
    if token.isascii() and b"\\x" in token and b"\\u" not in token and token[0] in b"'\"":
        token = b"b" + token  # Python 2 wrote UTF-8 text byte by byte
    return _cell(_literal(token))


def parse_record(text: bytes) -> dict[Any, Any]:
    """Parse one line as JSON or a Python literal: the slow path, for nested values."""
    assignment = re.match(_ASSIGNMENT, text)
    record = _literal(text[assignment.end() if assignment else 0 :])
    if not isinstance(record, dict):
        raise ValueError
    return record


def _literal(content: bytes) -> Any:
    text = content.decode(errors="surrogateescape")
    text = text if text.isascii() else text.translate(_HIDE)
    try:
        try:
            return json.loads(text, parse_float=str)
        except ValueError:
            with warnings.catch_warnings(action="ignore"):  # of unknown escapes
                return ast.literal_eval(re.sub(r"(?<=[0-9])L(?=[,}])", "", text))
    except (SyntaxError, TypeError, RecursionError, MemoryError):
        raise ValueError from None


def _cell(value: Any, role: str = "") -> bytes:
    if isinstance(value, list) and role in ("friend", "item"):
        return LIST_MARK + LIST_MARK.join(map(_cell, value))
    if isinstance(value, dict | list | tuple | set) and role != "time":
        raise ValueError
    if value is None or isinstance(value, bytes):
        return value or b""
    return str(value).translate(_SHOW).encode(errors="surrogateescape")
