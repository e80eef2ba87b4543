"""What a column seems to hold, judged from its name and its first cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sparsefed.data.reading import roles
from sparsefed.data.reading.numbers import is_missing, is_number
from sparsefed.data.reading.table import SampleRow, Table, mostly, shown
from sparsefed.data.reading.times import is_time, is_timestamp

_DATE_AS_A_NUMBER = re.compile(r"\s*(19|20)\d\d([01]\d[0-3]\d(\d{4}|\d{6})?)?\s*")


@dataclass(frozen=True)
class SampleColumn:
    at: int
    name: str | None
    cells: list[str]  # those that hold a value
    is_first_edition: bool = False  # see ``Edition``

    def __str__(self) -> str:
        return f"column {self.at}" + ("" if self.name is None else f" ('{shown(self.name)}')")

    def holds_text(self) -> bool:
        return mostly(not is_number(cell) for cell in self.cells)

    def holds_numbers(self) -> bool:
        return not self.holds_text() and not self.holds_times()

    def holds_times(self) -> bool:
        return self.is_named_a_time() or (bool(self.cells) and all(map(is_timestamp, self.cells)))

    def is_named_a_time(self) -> bool:
        """Whether the name stands for times. One that just contains "date" needs dates below it."""
        name = self.name or ""
        if self.is_first_edition or not roles.mentions_time(name):
            return roles.mentions_time(name)
        dates = (is_time(cell) or _DATE_AS_A_NUMBER.fullmatch(cell) for cell in self.cells)
        return roles.names_a_time(name) or (roles.meaning_of(name) is None and all(dates))


def sample_columns(
    names: Sequence[str | None], body: Sequence[SampleRow], is_first_edition: bool = False
) -> list[SampleColumn]:
    cells = ([row.cell(at) for row in body] for at in range(len(names)))
    filled = ([cell for cell in column if not is_missing(cell)] for column in cells)
    return [
        SampleColumn(at, names[at], column, is_first_edition) for at, column in enumerate(filled)
    ]


def unread_columns(table: Table) -> list[SampleColumn]:
    """The position, name and first cells of each of a table's columns that has no role."""
    return [SampleColumn(*column) for column in table.unread]


def counts_rows(body: Sequence[SampleRow]) -> bool:
    """Whether the first column counts the rows, from 0 or from 1."""
    firsts = [row.cell(0) for row in body]
    return any(firsts == [str(start + at) for at in range(len(body))] for start in (0, 1))
