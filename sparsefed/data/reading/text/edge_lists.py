"""Edges as graph programs write them: networkx's ``a b {'weight': 4}``, and Pajek's sections.

networkx's own readers fail on the ``np.float64(4.0)`` that its writer leaves, and misread a Pajek
file that has both arcs and edges, or lists of them.
"""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import pyarrow as pa

from sparsefed.data.reading.roles import Kind, columns_named
from sparsefed.data.reading.table import Table, shown
from sparsefed.data.reading.text.dialect import decode_loosely
from sparsefed.data.reading.text.lines import Blocks, each_line
from sparsefed.data.reading.text.records import parse_record
from sparsefed.errors import DataError

_EDGE = rb"[ \t]*+([^{}]{1,1024}?)%b([^{}]{1,1024}?)%b(\{.*\})[ \t]*"
_SEPARATORS = (b"\t", b",", b";", b" ")
_NUMPY_NUMBER = re.compile(rb"\bnp\.(?:float|u?int)\d+\(([^()]*)\)")
_PAJEK_WORD = re.compile(rb'"([^"]*)"|(\S+)')
_PAJEK_SECTIONS = (b"*network", b"*vertices", b"*arcs", b"*edges", b"*arcslist", b"*edgeslist")


class Edges:
    """Gathers edges whose weight and time are among named attributes."""

    def __init__(self, name: str, unit: str, kind: Kind) -> None:
        if "friend" not in kind.ids:
            raise DataError(
                f"{name} is a graph. Give it as data.links, and {kind.noun} as a table."
            )
        self._table, self._kind = Table(name, unit), kind
        self._rows: list[tuple[int, bytes, bytes, Mapping[str, Any]]] = []

    def add(self, line: int, user: Any, friend: Any, attributes: Mapping[str, Any]) -> None:
        self._rows.append((line, _cell(user), _cell(friend), attributes))

    def table(self) -> Table:
        keys = list(dict.fromkeys(key for row in self._rows for key in row[3]))
        columns = {"user": [row[1] for row in self._rows], "friend": [row[2] for row in self._rows]}
        for role in ("weight", "time") if self._kind.time is not False else ("weight",):
            if role == "weight" and self._kind.ignores_value:
                continue
            found = columns_named(role, list(map(str, keys)), self._kind)
            if len(found) == 1:
                columns[role] = [_cell(row[3].get(keys[found[0]], "")) for row in self._rows]
            elif role == "weight" and (found or role in self._kind.columns):
                raise DataError(
                    f"{self._table.name}: its edges have the attributes {shown(str(keys), 200)}. "
                    "Name the one to use, as in data.link_columns={weight: NAME}."
                )
        arrays = {role: pa.array(cells, pa.binary()) for role, cells in columns.items()}
        self._table.append(arrays, [row[0] for row in self._rows])
        return self._table


def _cell(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")


def edge_pattern(first: bytes) -> re.Pattern[bytes] | None:
    """The pattern of a line, if the file is a networkx edge list."""
    _, line = next(each_line(iter([(1, first[: 2**16] + b"\n")])), (0, b""))
    for separator in _SEPARATORS if line.rstrip().endswith(b"}") else ():
        pattern = re.compile(_EDGE % (separator, separator))
        match = pattern.fullmatch(line)
        if match and separator not in match[2].strip():
            return pattern
    return None


def read_edge_list(name: str, blocks: Blocks, pattern: re.Pattern[bytes], kind: Kind) -> Table:
    edges, parse = Edges(name, "line", kind), lru_cache(1024)(parse_record)
    for line, text in each_line(blocks):
        try:
            match = pattern.fullmatch(text)
            if not match or match.string[match.end(1) : match.start(2)] in match[2].strip():
                raise ValueError
            edges.add(line, match[1], match[2], parse(_NUMPY_NUMBER.sub(rb"\1", match[3])))
        except ValueError:
            raise _broken(name, line, text, "two ids and a dict of plain values") from None
    return edges.table()


def read_pajek(name: str, blocks: Blocks, kind: Kind) -> Table:
    """A vertex's label is its id, and its number if it has none."""
    edges = Edges(name, "line", kind)
    labels: dict[bytes, bytes] = {}
    taken: set[bytes] = set()
    for line, text, section, words in _pajek_rows(name, blocks):
        if section == b"*vertices":
            labels[words[0]] = label = words[1] if words[1:] and words[1] else words[0]
            if label in taken:
                raise _broken(name, line, text, "a vertex with a label of its own")
            taken.add(label)
            continue
        is_list = section.endswith(b"list")
        ends = words if is_list else words[:2]
        if not all(map(bytes.isdigit, ends)) or (len(ends) < 2 and not is_list):
            raise _broken(name, line, text, "the numbers of vertices")
        weighted = not is_list and words[2:] and not words[2].isalpha()  # a word begins a style
        user, *friends = (labels.get(end, end) for end in ends)
        for friend in friends:
            edges.add(line, user, friend, {"weight": words[2]} if weighted else {})
    return edges.table()


def _pajek_rows(name: str, blocks: Blocks) -> Iterator[tuple[int, bytes, bytes, list[bytes]]]:
    section = b""
    for line, text in each_line(blocks):
        words = [quoted or bare for quoted, bare in _PAJEK_WORD.findall(text)]
        if not words[0].startswith(b"*"):
            yield line, text, section, words
        elif (section := words[0].lower()) not in _PAJEK_SECTIONS:
            raise _broken(name, line, text, "Pajek's vertices, arcs or edges, which alone are read")


def _broken(name: str, line: int, text: bytes, wanted: str) -> DataError:
    return DataError(
        f"{name}, line {line} is not {wanted}: '{shown(decode_loosely(text, None))}'. "
        "Mend the line, or save the links as CSV."
    )
