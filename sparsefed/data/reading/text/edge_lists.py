"""Edges as graph programs write them: networkx's ``a b {'weight': 4}``, and Pajek's sections.

networkx's own readers fail on the ``np.float64(4.0)`` that its writer leaves, and misread a Pajek
file that has both arcs and edges, or lists of them.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from sparsefed.data.faults import row_error
from sparsefed.data.reading.roles import Kind, columns_named
from sparsefed.data.reading.table import Table, as_text, shown
from sparsefed.data.reading.text.lines import Blocks, each_line
from sparsefed.data.reading.text.records import parse_record
from sparsefed.errors import DataError

_EDGE = rb"[ \t]*+([^{}]{1,1024}?)%b([^{}]{1,1024}?)%b(\{.*\})[ \t]*"
_SEPARATORS = (b"\t", b",", b";", b" ")
_NUMPY_NUMBER = re.compile(rb"\bnp\.(?:float|u?int)\d+\(([^()]*)\)")
_PAJEK_WORD = re.compile(rb'"([^"]*)"|(\S+)')
_PAJEK_SECTIONS = (b"*network", b"*vertices", b"*arcs", b"*edges", b"*arcslist", b"*edgeslist")


Edge = tuple[int, Any, Any, Mapping[str, Any]]  # its line, its two ends and its attributes


def edge_table(table: Table, edges: Iterable[Edge], kind: Kind) -> Table:
    """Fill the table with edges whose weight and time are among named attributes."""
    if "friend" not in kind.ids:
        raise DataError(
            f"{table.name} is a graph. Give it as data.links, and {kind.noun} as a table."
        )
    edges = list(edges)
    keys = list(dict.fromkeys(key for *_, attributes in edges for key in attributes))
    key_of = {}
    for role in ["weight"] * (not kind.ignores_value) + ["time"] * (kind.time is not False):
        found = columns_named(role, list(map(str, keys)), kind)
        if len(found) == 1:
            key_of[role] = keys[found[0]]
        elif role == "weight" and (found or role in kind.columns):
            raise DataError(
                f"{table.name}: its edges have the attributes {shown(str(keys), 200)}. "
                "Name the one to use, as in data.link_columns={weight: NAME}."
            )
    rows = [
        list(map(_cell, (user, friend, *(attributes.get(key, "") for key in key_of.values()))))
        for _, user, friend, attributes in edges
    ]
    table.append_rows([*kind.ids, *key_of], rows, [edge[0] for edge in edges])
    return table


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


def networkx_edges(name: str, blocks: Blocks, pattern: re.Pattern[bytes]) -> Iterator[Edge]:
    parse = lru_cache(1024)(parse_record)
    for line, text in each_line(blocks):
        try:
            match = pattern.fullmatch(text)
            if not match or match.string[match.end(1) : match.start(2)] in match[2].strip():
                raise ValueError
            yield line, match[1], match[2], parse(_NUMPY_NUMBER.sub(rb"\1", match[3]))
        except ValueError:
            raise _broken(name, line, text, "two ids and a dict of plain values") from None


def pajek_edges(name: str, blocks: Blocks) -> Iterator[Edge]:
    """Yield a Pajek file's edges. A vertex's id is its label, or its number if it has none."""
    labels: dict[bytes, bytes] = {}
    section, taken = b"", set()
    for line, text in each_line(blocks):
        words = [quoted or bare for quoted, bare in _PAJEK_WORD.findall(text)]
        if words[0].startswith(b"*"):
            if (section := words[0].lower()) not in _PAJEK_SECTIONS:
                wanted = "Pajek's vertices, arcs or edges, which alone are read"
                raise _broken(name, line, text, wanted)
        elif section == b"*vertices":
            labels[words[0]] = label = words[1] if words[1:] and words[1] else words[0]
            if label in taken:
                raise _broken(name, line, text, "a vertex with a label of its own")
            taken.add(label)
        else:
            is_list = section.endswith(b"list")
            ends = words if is_list else words[:2]
            if not all(map(bytes.isdigit, ends)) or (len(ends) < 2 and not is_list):
                raise _broken(name, line, text, "the numbers of vertices")
            weighted = not is_list and words[2:] and not words[2].isalpha()  # a word is a style
            user, *friends = (labels.get(end, end) for end in ends)
            for friend in friends:
                yield line, user, friend, {"weight": words[2]} if weighted else {}


def _broken(name: str, line: int, text: bytes, wanted: str) -> DataError:
    return row_error(
        f"{name}, line {line}",
        f" is not {wanted}: '{shown(as_text(text))}'. Mend the line, or save the links as CSV.",
    )
