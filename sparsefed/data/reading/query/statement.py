"""A query's text: where it comes from, its tokens, and the check that it only selects."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path

from sparsefed.data.faults import FileError, RowError, row_error

_TOKEN = re.compile(
    r"""
    (?P<comment> --[^\n]* | /\*.*?\*/ )
    | (?<!\w)[eE]'(?:[^'\\]|\\.|'')*' | '(?:[^']|'')*' | "(?:[^"]|"")*" | `[^`]*`
    | (?P<tag>\$\w*\$).*?(?P=tag) | \w+ | \S
    """,
    re.S | re.X,
)
_OPENINGS = ("select", "with", "from", "values", "table", "(")
# A statement that opens like a query can still write: WITH ... DELETE, or SELECT ... INTO OUTFILE.
_WRITING_WORDS = ("into", "update", "delete")


@dataclass(frozen=True)
class Query:
    """The query under a key of ``data``, and what it runs on."""

    key: str
    text: str
    folder: Path
    database: str | None = field(repr=False)

    @property
    def name(self) -> str:
        return f"The query in data.{self.key}"

    def failure(self, reason: str) -> RowError:
        """The error that gives the database's own reason, which may quote a cell."""
        return row_error(self.name, f" failed: {reason.strip()}")


def tokens(text: str, start: int = 0) -> Iterator[re.Match[str]]:
    """The words, quoted texts and signs of a statement, without its comments."""
    return (token for token in _TOKEN.finditer(text, start) if not token["comment"])


def only_statement(query: Query) -> str:
    """The query without a final semicolon. Anything but one ``SELECT`` is refused.

    This catches mistakes early, in any dialect. Each engine is also set to refuse all writing.
    """
    found = list(tokens(query.text))
    while found and found[-1][0] == ";":
        found.pop()
    words = [token[0].lower() for token in found]
    if ";" in words:
        raise FileError(f"{query.name} has several statements. Give one SELECT.")
    # A misspelt opening is no statement of any kind, and is left for the database to explain.
    if not words or not get_close_matches(words[0], _OPENINGS, cutoff=0.8):
        raise FileError(f"{query.name} may only read. Give one SELECT, and check its syntax.")
    for before, word in pairwise(words):
        if word in _WRITING_WORDS and before not in (".", "as"):
            raise FileError(
                f"{query.name} may only read, and has the word {word.upper()}. If that is a "
                "column's name, put it in quotes."
            )
    return query.text[found[0].start() : found[-1].end()]


def quoted(text: str) -> str:
    """A text as a constant in SQL."""
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    """A column's name in SQL."""
    return '"' + name.replace('"', '""') + '"'
