"""Which column plays which role: as the user says, else by name, else by the usual order."""

import logging
import re
from collections.abc import Sequence

from sparsefed.data import limits
from sparsefed.data.reading import roles
from sparsefed.data.reading.grid import grid_positions, is_grid
from sparsefed.data.reading.numbers import filled_cells, is_label, is_text
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import Row, Table, mostly, preview, shown
from sparsefed.data.reading.times import is_time, is_timestamp
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

_DATE_AS_A_NUMBER = re.compile(r"\s*(19|20)\d\d([01]\d[0-3]\d(\d{4}|\d{6})?)?\s*")


def ambiguous(name: str, cause: str, first_rows: str, kind: Kind) -> DataError:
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
    return DataError(f"{name}: {cause}. {mend}{kind.other_format}{first_rows}")


class Columns:
    """The roles of a table's columns, worked out from its header and first rows.

    It notes on the table how sure they are.
    """

    def __init__(
        self, table: Table, header: list[str] | None, body: Sequence[Row], width: int, kind: Kind
    ) -> None:
        name = table.name
        if width > limits.MAX_COLUMNS:
            raise DataError(
                f"{name} has more than {limits.MAX_COLUMNS:,} columns, the limit. Give one row "
                f"for each entry, with the columns {', '.join(kind.names)}."
            )
        self._name, self._header, self._body = name, header, body
        self._width, self._kind = width, kind
        self._preview = table.preview = preview([*([Row(0, header)] if header else []), *body])
        self.positions = table.positions
        if header and width > 1 and is_grid(header, body, kind):
            table.grid = header
            self.positions.update(grid_positions(header, body))
            return
        if kind.format == "grid":
            raise DataError(f"{name}: a grid needs a header of ids. Check {kind.format_key}.")
        self._indexed = self._begins_with_row_numbers()
        if not isinstance(kind.time, bool):
            self._place("time", kind.time)
        self._place_given_and_named()
        missing = [role for role in kind.required if role not in self.positions]
        self._guessed = table.guessed = bool(missing)
        if missing:
            self._place_by_order(missing)
        if kind.value == "rating" and not (kind.value_required or kind.as_released):
            self._find_count_or_label()
        if self._wants_value() and kind.columns_key and not missing:
            self._warn_of_unread_numbers()
        if kind.time is True:
            self._find_time()
        if missing and not kind.columns and (header or self._spare() or "time" in self.positions):
            self._warn_of_guess()
        if header:
            table.labels = {role: header[at] for role, at in self.positions.items()}

    def _refuse(self, cause: str) -> DataError:
        return ambiguous(self._name, cause, self._preview, self._kind)

    def _begins_with_row_numbers(self) -> bool:
        """As pandas and R write them: under no name, and before the columns ``0`` or ``V1``."""
        header, kind = self._header or [], self._kind
        if len(header) < 2 or not roles.is_index_name(header[0]):
            return False
        if header[1].strip() == "0" or kind.as_released:
            return header[1].strip() == "0"
        is_named = any(roles.columns_named(role, header, kind) for role in kind.ids)
        counted = header[1].strip() in ("V1", "X1") or counts_rows(self._body)
        return counted and self._width > len(kind.required) and not is_named

    def _wants_value(self) -> bool:
        kind = self._kind
        return bool(kind.value) and kind.value not in self.positions and not kind.ignores_value

    def _place_given_and_named(self) -> None:
        kind = self._kind
        for role in sorted(kind.names, key=lambda role: role not in kind.columns):
            if role != kind.value or self._wants_value():
                self._place(role, kind.columns.get(role))

    def _find_count_or_label(self) -> None:
        """Take a column of labels, else the one column of counts, as implicit feedback's value."""
        names = self._header or []
        meanings = {at: roles.meaning_of(names[at]) for at in self._spare() if names}
        labels = [at for at in meanings if meanings[at] == "labels"]
        labels = [at for at in labels if mostly(map(is_label, self._cells(at)))]
        counts = [at for at in meanings if meanings[at] == "counts" and self._holds_numbers(at)]
        if self._wants_value() and len(found := labels or counts) == 1:
            self.positions["rating"] = found[0]
        elif "rating" not in self._kind.columns and not self._kind.ignores_value:
            unread = labels or (counts if self._wants_value() else [])
            self._warn_of_ignored(unread if self._kind.columns_key else [])

    def _place(self, role: str, given: int | str | None) -> None:
        if isinstance(given, int):
            found = [given] if given < self._width else []
        else:
            found = roles.columns_named(role, self._header or [], self._kind)
        found = [at for at in found if at not in self.positions.values()]
        if given is not None and not found:
            raise self._refuse(f"none of its {self._width} columns is {role}: {given!r}")
        if len(found) > 1:
            names = " and ".join(self._label(at) for at in found)
            raise self._refuse(f"the {role} is ambiguous, since it could be {names}")
        if found:
            self.positions[role] = found[0]

    def _find_time(self) -> None:
        """By name, or by content where the names say nothing. Of two, neither is taken."""
        found = roles.columns_named("time", self._header or [], self._kind)
        if not found and (self._guessed or not self._header):
            found = [at for at in self._spare() if all(map(is_time, self._cells(at)))]
        if len(found) == 1 and found[0] not in self.positions.values():
            self.positions["time"] = found[0]

    def _place_by_order(self, missing: list[str]) -> None:
        kind = self._kind
        start = 0 if kind.columns else next((at for at in range(self._width) if self._used(at)), 0)
        start = 1 if self._indexed else start
        usual = {role: start + offset for offset, role in enumerate(kind.names)}
        in_usual_order = all(
            usual.get(r, at) == at or r in kind.columns for r, at in self.positions.items()
        )
        unplaced = self._spare()
        for role in missing:
            at = usual[role]
            if at >= self._width or at in self.positions.values() or not in_usual_order:
                raise self._refuse_lack(role, "", missing, unplaced)
            if self._holds_times(at) if role == kind.value else self._named_a_time(at):
                raise self._refuse_lack(role, f", since {self._label(at)} holds times")
            if role == kind.value and self._holds_text(at):
                raise self._refuse_lack(role, f", since {self._label(at)} holds text")
            self.positions[role] = at
        at = usual.get(str(kind.value), -1)
        if self._wants_value() and at in self._spare() and self._holds_numbers(at):
            self.positions[str(kind.value)] = at
        if kind.value not in kind.columns and not kind.ignores_value and self._has_rivals():
            raise self._refuse_one_unknown(missing, unplaced) or self._refuse(
                f"it has {self._width} columns without known names, so it is ambiguous which "
                f"hold the {', '.join(kind.names)}"
            )

    def _refuse_lack(
        self, role: str, cause: str, missing: Sequence[str] = (), unplaced: Sequence[int] = ()
    ) -> DataError:
        if role == self._kind.value:
            cause += ". For clicks, likes or purchases, set model.feedback=implicit, without "
            cause += "data.min_rating"
        return self._refuse_one_unknown(missing, unplaced) or self._refuse(
            f"it has no {role} column{cause}"
        )

    def _refuse_one_unknown(
        self, missing: Sequence[str], unplaced: Sequence[int]
    ) -> DataError | None:
        """The refusal of a header that names all roles but one, if this is one."""
        kind = self._kind
        if not (self._header and unplaced and len(missing) == 1 < len(kind.required)):
            return None
        role, key = missing[0], kind.columns_key
        mend = f"Say which with {key}={{{role}: NAME}}" if key else f"Name it {role}"
        if role == kind.value:
            mend += ", or set model.feedback=implicit if there are no ratings"
        choices = " or ".join(map(self._label, unplaced[:8]))
        return DataError(
            f"{self._name}: only the {role}'s column is unknown. It could be {choices}. "
            f"{mend}.{self._preview}"
        )

    def _warn_of_guess(self) -> None:
        key = self._kind.columns_key
        log.warning(
            "%s: taking %s, and ignoring any other. If that is wrong, %s.",
            self._name,
            ", ".join(f"{self._label(at)} as the {role}" for role, at in self.positions.items()),
            f"set {key}" if key else "name them in a header line",
        )

    def _has_rivals(self) -> bool:
        """Whether a spare column could be the value, as all could but text and one of times."""
        spare = self._spare()
        numeric = [at for at in spare if not self._holds_text(at)]
        harmless = len(numeric) <= 1 and all(
            self._holds_times(at) or roles.mentions_time(self._title(at)) for at in numeric
        )
        return bool(spare) and (self._kind.value is None or not harmless)

    def _warn_of_unread_numbers(self) -> None:
        spare = list(filter(self._holds_numbers, self._spare()))
        is_index = self._header and spare == [0]
        if len(spare) == 1 and not is_index and not self._kind.columns:
            self._warn_of_ignored(spare)

    def _warn_of_ignored(self, columns: list[int]) -> None:
        for at in columns:
            log.warning(
                "%s: %s is ignored. If it is the %s, say so in %s.",
                *(self._name, self._label(at), self._kind.value, self._kind.columns_key),
            )

    def _title(self, at: int) -> str:
        return self._header[at] if self._header else ""

    def _label(self, at: int) -> str:
        return f"column {at}" + (f" ('{shown(self._header[at])}')" if self._header else "")

    def _cells(self, at: int) -> list[str]:
        return filled_cells(self._body, at)

    def _used(self, at: int) -> bool:
        named = self._header and self._header[at].strip()
        return bool(named) or any("".join(row.cells[at : at + 1]).strip() for row in self._body)

    def _spare(self) -> list[int]:
        taken = self.positions.values()
        return [
            at for at in range(self._indexed, self._width) if at not in taken and self._cells(at)
        ]

    def _holds_text(self, at: int) -> bool:
        return is_text(self._cells(at))

    def _holds_numbers(self, at: int) -> bool:
        return not self._holds_text(at) and not self._holds_times(at)

    def _named_a_time(self, at: int) -> bool:
        name = self._title(at)
        if self._kind.as_released or not roles.mentions_time(name):
            return roles.mentions_time(name)
        dates = (is_time(cell) or _DATE_AS_A_NUMBER.fullmatch(cell) for cell in self._cells(at))
        return roles.names_a_time(name) or (roles.meaning_of(name) is None and all(dates))

    def _holds_times(self, at: int) -> bool:
        cells = self._cells(at)
        return self._named_a_time(at) or (bool(cells) and all(map(is_timestamp, cells)))


def counts_rows(body: Sequence[Row]) -> bool:
    """Whether the first column counts the rows, from 0 or from 1."""
    firsts = [row.cells[0].strip() for row in body]
    return any(firsts == [str(start + at) for at in range(len(body))] for start in (0, 1))
