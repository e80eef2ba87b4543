"""Keeping ids text where DuckDB guesses the types of a file's columns.

It guesses from the first rows, and would make 7 of a later 007, or round a long number. Reading
everything as text would break ``sum(quantity)``. So each guess of a number is checked on all rows.
"""

from collections.abc import Mapping
from contextlib import suppress

import duckdb

from sparsefed.data.faults import FileError
from sparsefed.data.reading.query.file_names import FileScan, Statement
from sparsefed.data.reading.query.statement import identifier, quoted

Types = dict[str, str]  # DuckDB's name of a type, by the name of a column

_TEXT = "VARCHAR"
_IS_PLAIN_INTEGER = "CAST(TRY_CAST({0} AS BIGINT) AS VARCHAR) IS NOT DISTINCT FROM {0}"
# No leading zero or plus sign, and no more digits before the mark than a double keeps.
_IS_PLAIN_DECIMAL = (
    r"{0} IS NULL OR regexp_full_match({0}, "
    r"' *-?(0|[1-9][0-9]{{0,14}})?([.,][0-9]*([eE][-+][0-9]+)?|e-[0-9]+)? *')"
)
# For a guess: the test of each cell, and the type to try next if any cell fails.
_CHECKS = {"BIGINT": (_IS_PLAIN_INTEGER, "DOUBLE"), "DOUBLE": (_IS_PLAIN_DECIMAL, _TEXT)}
_HUGE = ("UBIGINT", "HUGEINT", "UHUGEINT", "BIGNUM")  # no quantity is so large
_OPTIONS_OF_TYPES = ("types", "dtypes", "column_types")


class ColumnTypes:
    """The types in which a query reads its files' columns."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, statement: Statement) -> None:
        self._connection, self._statement = connection, statement
        self._guessed = {scan: self._guesses(scan) for scan in statement.scans}
        self._checked = {scan: self._safe_types(scan) for scan in statement.scans}
        # A name that is text in one file is text in all, so that a join compares ids as text.
        types = (pair for types in self._checked.values() for pair in types.items())
        self._text_names = {name for name, type_ in types if type_ == _TEXT}

    def statement(self) -> str:
        """The query, with absolute paths and with these types."""
        return self._with_text(self._text_names)

    def keep_as_text(self, at: int) -> bool:
        """Read as text the column that the result's column ``at`` comes from, if there is one.

        A check cannot tell the id 1.10 from a price, but a column's use as an id can.
        """
        names = {name for types in self._checked.values() for name in types} - self._text_names
        for name in sorted(names):
            with suppress(duckdb.Error, FileError):  # the query may need it as a number
                trial = self._connection.sql(self._with_text(self._text_names | {name}))
                if str(trial.types[at]) == _TEXT:
                    self._text_names.add(name)
                    return True
        return False

    def _with_text(self, names: set[str]) -> str:
        calls = []
        for scan, checked in self._checked.items():
            types = {name: _TEXT if name in names else type_ for name, type_ in checked.items()}
            calls.append(self._call(scan, types))
        return self._statement.with_calls(calls)

    def _call(self, scan: FileScan, types: Types) -> str:
        changed = {n: type_ for n, type_ in types.items() if type_ != self._guessed[scan][n]}
        if not changed:
            return scan.call()
        if not _is_csv(scan):
            return scan.call(columns=_struct(types))
        if scan.has_option(*_OPTIONS_OF_TYPES):
            raise FileError(
                f"{self._statement.query.name} gives types for some columns, and DuckDB's guess "
                f"would alter the cells of others. Add these to its types: {_struct(changed)}."
            )
        return scan.call(types=_struct(changed))

    def _guesses(self, scan: FileScan) -> Types:
        """The columns whose types DuckDB has guessed, and the query has not stated."""
        is_json = scan.function.removesuffix("_auto") in ("read_json", "read_ndjson")
        if not (_is_csv(scan) or is_json) or scan.has_option("columns", "all_varchar"):
            return {}
        types = self._types(scan.call())
        if scan.has_option(*_OPTIONS_OF_TYPES):
            unguessed = self._types(scan.call(all_varchar="true"))
            return {name: type_ for name, type_ in types.items() if unguessed[name] == _TEXT}
        return types

    def _safe_types(self, scan: FileScan) -> Types:
        """The guessed types, without any that would change a cell which could be an id."""
        if not _is_csv(scan):  # JSON tells numbers from text, but a UUID would lose its capitals
            return {name: t.replace("UUID", _TEXT) for name, t in self._guessed[scan].items()}
        types = {name: _TEXT if t in _HUGE else t for name, t in self._guessed[scan].items()}
        unchecked = [name for name, type_ in types.items() if type_ in _CHECKS]
        while unchecked:
            tests = (_CHECKS[types[name]][0].format(identifier(name)) for name in unchecked)
            verdicts = ", ".join(f"bool_and({test})" for test in tests)
            as_text = scan.call(all_varchar="true")
            [passed] = self._connection.sql(f"SELECT {verdicts} FROM {as_text}").fetchall()
            failed = [name for name, ok in zip(unchecked, passed, strict=True) if ok is False]
            types |= {name: _CHECKS[types[name]][1] for name in failed}
            unchecked = [name for name in failed if types[name] in _CHECKS]
        return types

    def _types(self, call: str) -> Types:
        table = self._connection.sql(f"FROM {call}")
        return dict(zip(table.columns, map(str, table.types), strict=True))


def _is_csv(scan: FileScan) -> bool:
    return scan.function.startswith("read_csv")


def _struct(types: Mapping[str, str]) -> str:
    return "{" + ", ".join(f"{quoted(name)}: {quoted(t)}" for name, t in types.items()) + "}"
