"""Which column plays which role: as the user says, else by name, else by the usual order."""

import logging
from collections.abc import Sequence

from sparsefed.data import limits
from sparsefed.data.faults import Public
from sparsefed.data.reading import roles
from sparsefed.data.reading.grid import grid_positions, is_grid
from sparsefed.data.reading.numbers import is_label
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.sample import SampleColumn, counts_rows, sample_columns
from sparsefed.data.reading.table import SampleRow, Table, mostly, preview
from sparsefed.data.reading.times import are_dates, is_time
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

_WITHOUT_RATINGS = ". For clicks or purchases, set model.feedback=implicit without data.min_rating"


def ambiguous(table: Table, cause: str, kind: Kind) -> DataError:
    """The refusal of a table whose columns cannot be told apart."""
    header = f"a header line that names the columns {', '.join(kind.required)}"
    example = ", ".join(f"{role}: {at}" for at, role in enumerate(kind.names))
    if kind.columns_key is None:
        mend = f"Give it {header}, and put ids that hold a separator in quotes."
    else:
        twin = "" if kind.columns_key == "data.columns" else " (the links' data.columns)"
        mend = (
            f"Set {kind.columns_key}{twin} to the positions from 0 or the names, in the form "
            f"{{{example}}}, or give the file {header}."
        )
    return DataError(f"{table.name}: {cause}. {mend}{kind.other_format}{table.preview}")


def place_columns(
    table: Table, header: list[str] | None, body: Sequence[SampleRow], width: int, kind: Kind
) -> None:
    """Note on the table where each role's column is, and whether that is a guess."""
    if width > limits.MAX_COLUMNS:
        raise DataError(
            f"{table.name} has more than {limits.MAX_COLUMNS:,} columns, the limit. Give one row "
            f"for each entry, with the columns {', '.join(kind.names)}."
        )
    table.preview = preview([*([SampleRow(0, header)] if header else []), *body])
    if header and width > 1 and is_grid(header, body, kind):
        table.grid, table.positions = header, grid_positions(header, body)
    elif kind.format == "grid":
        raise DataError(f"{table.name}: a grid needs a header of ids. Check {kind.format_key}.")
    else:
        placement = _Placement(table, header or [], body, width, kind)
        placement.run()
        table.unread = [(column.at, column.name, column.cells) for column in placement.unplaced()]
        table.labels = {role: header[at] for role, at in table.positions.items()} if header else {}


class _Placement:
    def __init__(
        self, table: Table, header: list[str], body: Sequence[SampleRow], width: int, kind: Kind
    ) -> None:
        self.table, self.header, self.body, self.kind = table, header, body, kind
        self.columns = sample_columns(header or [None] * width, body, kind.is_first_edition)
        self.positions, self.indexed = table.positions, self._begins_with_row_numbers()

    def run(self) -> None:
        kind = self.kind
        if not isinstance(kind.time, bool):
            self._place("time", kind.time)
        for role in sorted(kind.names, key=lambda role: role not in kind.columns):
            if role != kind.value or self._wants_value():
                self._place(role, kind.columns.get(role))
        missing = [role for role in kind.required if role not in self.positions]
        self.table.guessed = bool(missing)
        if missing:
            self._place_by_order(missing)
        if kind.value == "rating" and not (kind.value_required or kind.is_first_edition):
            self._find_count_or_label()
        if self._wants_value() and not missing and not kind.columns:
            unread = list(filter(SampleColumn.holds_numbers, self._spare()))
            if len(unread) == 1 and not (self.header and unread[0].at == 0):  # row numbers
                self._warn_of_ignored(unread)
        if kind.time is True:
            self._find_time()
        is_doubtful = self.header or self._spare() or "time" in self.positions
        if missing and not kind.columns and is_doubtful:
            taken = (f"{self.columns[at]} as the {role}" for role, at in self.positions.items())
            mend = f"set {kind.columns_key}" if kind.columns_key else "name them in a header line"
            log.warning(
                "%s: taking %s, and ignoring any other. If that is wrong, %s.",
                *(self.table.name, ", ".join(taken), Public(mend)),
            )

    def _begins_with_row_numbers(self) -> bool:
        """Whether the first column only numbers the rows.

        pandas and R write such a column under no name, and before the columns ``0`` or ``V1``.
        """
        header, kind = self.header, self.kind
        if len(header) < 2 or not roles.is_index_name(header[0]):
            return False
        if header[1].strip() == "0" or kind.is_first_edition:
            return header[1].strip() == "0"
        is_named = any(roles.columns_named(role, header, kind) for role in kind.ids)
        counted = header[1].strip() in ("V1", "X1") or counts_rows(self.body)
        return counted and len(header) > len(kind.required) and not is_named

    def unplaced(self) -> list[SampleColumn]:
        """The columns that have no role, and do not just number the rows."""
        columns, taken = self.columns[self.indexed :], self.positions.values()
        return [column for column in columns if column.at not in taken]

    def _spare(self) -> list[SampleColumn]:
        """The columns that have values and no role."""
        return [column for column in self.unplaced() if column.cells]

    def _wants_value(self) -> bool:
        kind = self.kind
        return bool(kind.value) and kind.value not in self.positions and not kind.ignores_value

    def _place(self, role: str, given: int | str | None) -> None:
        width, kind = len(self.columns), self.kind
        named = [given] if isinstance(given, int) else roles.columns_named(role, self.header, kind)
        found = [at for at in named if at < width and at not in self.positions.values()]
        if given is not None and not found:
            raise ambiguous(self.table, f"none of its {width} columns is {role}: {given!r}", kind)
        if len(found) > 1:
            names = " and ".join(str(self.columns[at]) for at in found)
            raise ambiguous(self.table, f"the {role} is ambiguous, since it could be {names}", kind)
        if found:
            self.positions[role] = found[0]

    def _find_count_or_label(self) -> None:
        """Take a column of labels, else the one column of counts, as implicit feedback's value."""
        named = [(column, roles.meaning_of(column.name or "")) for column in self._spare()]
        found = [
            c for c, meaning in named if meaning == "labels" and mostly(map(is_label, c.cells))
        ]
        if self._wants_value() and not found:
            found = [c for c, meaning in named if meaning == "counts" and c.holds_numbers()]
        if self._wants_value() and len(found) == 1:
            self.positions["rating"] = found[0].at
        elif "rating" not in self.kind.columns and not self.kind.ignores_value:
            self._warn_of_ignored(found)

    def _find_time(self) -> None:
        """Place the times, by name or else by content. Of two such columns, neither is taken."""
        found = roles.columns_named("time", self.header, self.kind)
        if not found and (self.table.guessed or not self.header):
            found = [column.at for column in self._spare() if all(map(is_time, column.cells))]
        if len(found) == 1 and found[0] not in self.positions.values():
            self.positions["time"] = found[0]

    def _place_by_order(self, missing: list[str]) -> None:
        kind, unplaced = self.kind, self._spare()
        rows = [SampleRow(0, self.header), *self.body]
        used = (at for at in range(len(self.columns)) if any(row.cell(at) for row in rows))
        start = 1 if self.indexed else 0 if kind.columns else next(used, 0)
        usual = {role: start + offset for offset, role in enumerate(kind.names)}
        in_usual_order = all(
            usual.get(r, at) == at or r in kind.columns for r, at in self.positions.items()
        )
        for role in missing:
            at, lack = usual[role], f"it has no {role} column"
            mend = _WITHOUT_RATINGS if role == kind.value else ""
            if at >= len(self.columns) or at in self.positions.values() or not in_usual_order:
                raise self._refuse_unknown(missing, unplaced, lack + mend)
            column = self.columns[at]
            if column.holds_times() if role == kind.value else column.is_named_a_time():
                raise ambiguous(self.table, f"{lack}, since {column} holds times{mend}", kind)
            if role == "item" and kind.is_current_edition and are_dates(column.cells):
                raise ambiguous(self.table, f"{lack}, since {column} holds dates", kind)
            if role == kind.value and column.holds_text():
                raise ambiguous(self.table, f"{lack}, since {column} holds text{mend}", kind)
            self.positions[role] = at
        for column in self._spare() if self._wants_value() else ():
            if column.at == usual[str(kind.value)] and column.holds_numbers():
                self.positions[str(kind.value)] = column.at
        if kind.value not in kind.columns and not kind.ignores_value and self._has_rivals():
            cause = f"it has {len(self.columns)} columns without known names, so it is ambiguous"
            cause += f" which hold the {', '.join(kind.names)}"
            raise self._refuse_unknown(missing, unplaced, cause)

    def _has_rivals(self) -> bool:
        """Whether a spare column could be the value, as all could but text and one of times."""
        numeric = [column for column in self._spare() if not column.holds_text()]
        times = [c for c in numeric if c.holds_times() or roles.mentions_time(c.name or "")]
        return bool(self._spare()) if self.kind.value is None else len(numeric) > len(times[:1])

    def _refuse_unknown(
        self, missing: list[str], unplaced: list[SampleColumn], cause: str
    ) -> DataError:
        """The refusal for ``cause``, or a more exact one if a header names all roles but one."""
        kind, role = self.kind, missing[0]
        if not (self.header and unplaced and len(missing) == 1 < len(kind.required)):
            return ambiguous(self.table, cause, kind)
        unplaced = sorted(unplaced, key=lambda c: not roles.hints_at(c.name or "", role, kind))
        key = kind.columns_key
        mend = f"Say which with {key}={{{role}: NAME}}" if key else f"Name it {role}"
        return DataError(
            f"{self.table.name}: only the {role}'s column is unknown. It could be "
            f"{' or '.join(map(str, unplaced[:8]))}. {mend}"
            f"{_WITHOUT_RATINGS if role == kind.value else ''}.{self.table.preview}"
        )

    def _warn_of_ignored(self, columns: list[SampleColumn]) -> None:
        for column in columns if self.kind.columns_key else ():
            log.warning(
                "%s: %s is ignored. If it is the %s, say so in %s.",
                *(self.table.name, column, Public(self.kind.value), Public(self.kind.columns_key)),
            )
