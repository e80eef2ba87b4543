"""Finding the files that a DuckDB query names, so that they are looked for in ``data.dir``.

DuckDB's own search path tries the working folder first, which may hold another file of that name.
"""

import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import duckdb

from sparsefed.data.faults import FileError
from sparsefed.data.reading.query.statement import Query, identifier, only_statement, quoted, tokens

_READER_OF_SUFFIX = {
    **dict.fromkeys(("csv", "tsv", "txt", "dat"), "read_csv"),
    **dict.fromkeys(("json", "jsonl", "ndjson"), "read_json"),
    "parquet": "read_parquet",
}
_SUFFIX = re.compile(r"\.(\w+?)(?:\.gz|\.zst)?$")
_READS_FILES = re.compile(r"read_(csv|json|ndjson|parquet|text)\w*|parquet_scan")
# Of the other table functions, some write logs, change settings, or run a second query.
_READS_NOTHING = ("unnest", "range", "generate_series", "json_each", "json_tree")


@dataclass(frozen=True)
class FileScan:
    """One place in a query where files are read, as a call of one of DuckDB's readers."""

    start: int
    end: int
    function: str
    arguments: str  # with absolute paths
    alias: str = ""  # what must follow the call, where it stands for a bare name

    def call(self, **options: str) -> str:
        more = "".join(f", {name} = {value}" for name, value in options.items())
        return f"{self.function}({self.arguments}{more})"

    def has_option(self, *names: str) -> bool:
        return any(token[0].lower() in names for token in tokens(self.arguments))


@dataclass(frozen=True)
class Statement:
    """A query's text, and the places where it reads files, in their order."""

    query: Query
    text: str
    scans: Sequence[FileScan]

    def with_calls(self, calls: Sequence[str]) -> str:
        """The text with one of these calls in the place of each scan."""
        text = self.text
        for scan, call in reversed(list(zip(self.scans, calls, strict=True))):
            text = f"{text[: scan.start]} {call}{scan.alias} {text[scan.end :]}"
        return text


def find_files(connection: duckdb.DuckDBPyConnection, query: Query) -> Statement:
    """Parse the query with DuckDB, and refuse it unless it only selects and reads."""
    connection.extract_statements(query.text)  # for its account of a syntax error
    text = only_statement(query)
    [(serialized,)] = connection.execute("SELECT json_serialize_sql(?)", [text]).fetchall()
    tree = json.loads(serialized)
    if tree["error"]:
        raise query.failure(tree["error_message"])
    scans = {}
    for node in _table_nodes(tree):
        start = len(text.encode()[: node["query_location"]].decode())  # DuckDB counts bytes
        find = _named_file if node["type"] == "BASE_TABLE" else _reader_call
        if scan := find(node, text, start, query):
            scans[start] = scan
    return Statement(query, text, [scans[start] for start in sorted(scans)])


def _table_nodes(tree: Any) -> Iterator[dict[str, Any]]:
    """The parts of a parsed query that name a table or call a table function."""
    if isinstance(tree, dict):
        if tree.get("type") in ("BASE_TABLE", "TABLE_FUNCTION"):
            yield tree
        tree = list(tree.values())
    for branch in tree if isinstance(tree, list) else ():
        yield from _table_nodes(branch)


def _named_file(node: dict[str, Any], text: str, start: int, query: Query) -> FileScan | None:
    """The scan that ``FROM 'orders.csv'`` stands for. Without quotes, that is a dotted name."""
    parts = [part for key in ("catalog", "schema", "table") if (part := node.get(f"{key}_name"))]
    name = ".".join(parts)
    suffix = _SUFFIX.search(name.lower())
    if suffix is None or suffix[1] not in _READER_OF_SUFFIX:
        if text[start] != "'":
            return None
        raise FileError(
            f"{query.name} names the file {name}, and can read only CSV, JSON and Parquet files. "
            f"If it is a text table, write read_csv({quoted(name)})."
        )
    *_, last = islice(tokens(text, start), 2 * len(parts) - 1)  # the parts, and the dots between
    alias = "" if node["alias"] else f" AS {identifier(Path(name).name.partition('.')[0] or name)}"
    path = _in_folder(name, query.folder)
    return FileScan(start, last.end(), _READER_OF_SUFFIX[suffix[1]], path, alias)


def _reader_call(node: dict[str, Any], text: str, start: int, query: Query) -> FileScan | None:
    """The scan of a call such as ``read_csv('a.csv', delim = ';')``, or of a list of files."""
    function = node["function"]["function_name"].lower()
    if function in _READS_NOTHING:
        return None
    if not _READS_FILES.fullmatch(function):
        raise FileError(
            f"{query.name} may only read, and calls {function}(). Files are read with read_csv, "
            "read_json and read_parquet."
        )
    inside, end = _arguments(text, start)
    words, depth, is_first_argument = [], 0, True
    for before, token in zip([None, *inside], inside, strict=False):
        word = token[0]
        depth += _depth_change(word)
        is_first_argument &= not (word == "," and depth == 0)
        opens_a_value = before is None or before[0] in ("[", ",", "(")
        if is_first_argument and opens_a_value and word.startswith("'"):
            word = _in_folder(word[1:-1].replace("''", "'"), query.folder)
        words.append(f" {word}" if before and before.end() < token.start() else word)
    return FileScan(start, end, function, "".join(words))


def _arguments(text: str, start: int) -> tuple[list[re.Match[str]], int]:
    """The tokens between the brackets of the call at ``start``, and where that call ends."""
    inside, depth = [], 0
    for token in tokens(text, start):
        if depth and not depth + _depth_change(token[0]):
            break
        inside += [token] if depth else []
        depth += _depth_change(token[0])
    return inside, token.end()


def _depth_change(word: str) -> int:
    return (word in ("(", "[", "{")) - (word in (")", "]", "}"))


def _in_folder(name: str, folder: Path) -> str:
    """A file's path as a constant in SQL. An address stays as it is, and DuckDB refuses it."""
    return quoted(name if "://" in name else str(folder / os.path.expanduser(name)))
