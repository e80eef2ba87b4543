"""Times, as numbers that put rows in order. A missing one becomes NaN."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data.faults import blaming
from sparsefed.data.reading import numbers
from sparsefed.data.reading.numbers import is_missing, is_number
from sparsefed.data.reading.table import Refuse, Table, shown, to_numpy
from sparsefed.errors import DataError

_SECONDS_SINCE_1970 = (3e8, 4e9)  # the years 1979 to 2096
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)")
# Day and month in either order, which only the whole column can settle.
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ])(\d\d?)(?:\2 ?|, )(\d{4}|\d\d)(?!\d)")
# Without a year, the parser would fill in today's.
_HAS_YEAR = re.compile(r"\d{4}|\d\d?-[A-Za-z]{3}-\d\d")
_DAY, _MONTH, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[012])", r"(?:19|20)\d\d"
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CALENDAR_DAY = re.compile(
    rf"(?:{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}/{_DAY}/\d\d"
    rf"|{_DAY}[- ]{_MONTH_NAME}[- ](?:19|20)?\d\d|{_MONTH_NAME} {_DAY},? {_YEAR})"
    r"(?:[T ,]+\d\d?:\d\d.*)?"
)
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_MEND = "Write times like 2024-01-31 or 2024-01-31 18:30, or as numbers."


def is_timestamp(text: str) -> bool:
    """Whether this is a Unix time in seconds, or in thousandths, millionths or billionths."""
    if not re.fullmatch(r"[0-9]{9,19}(\.[0-9]*)?", text.strip()):
        return False
    low, high = _SECONDS_SINCE_1970
    return any(low <= float(text) / unit <= high for unit in (1, 1e3, 1e6, 1e9))


def is_time(text: str) -> bool:
    """Whether a cell is plainly a time, whatever its column is called."""
    text = text.strip()
    is_date = _YEAR_FIRST.match(text) or _YEAR_LAST.match(text)
    return is_timestamp(text) or bool(is_date and not is_number(text))


def are_dates(texts: Sequence[str]) -> bool:
    """Whether there are cells, and all are days of the calendar, with or without a time of day."""
    return bool(texts) and all(_CALENDAR_DAY.fullmatch(text.strip()) for text in texts)


def read_times(table: Table) -> np.ndarray:
    """The column of times as float64. Dates without a time zone count as UTC."""
    column = table.column("time")
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    refusal = f"{table.name}: the times are {column.type}. {_MEND}"
    if (plain := numbers.plain_numbers(column, refusal)) is not None:
        return plain
    if (iso := _iso_seconds(column)) is not None:
        return iso
    codes, texts = numbers.distinct_texts(column)
    if all(is_number(text) or is_missing(text) for text in texts):
        return numbers.read_numbers(table, "time")

    def refuse(code: int, cause: str) -> DataError:
        return table.refusal(codes == code, f"the time '{shown(texts[code])}' {cause}. {_MEND}")

    return _seconds(texts, refuse)[codes]


def read_seconds(table: Table) -> np.ndarray:
    """``read_times`` in a unit that does not depend on the file, so that files can be compared."""
    form = table.column("time").type
    unit = "ms" if pa.types.is_date(form) else getattr(form, "unit", "s")
    with blaming(table.name):
        return read_times(table) / _PER_SECOND[unit]


def _iso_seconds(column: pa.ChunkedArray) -> np.ndarray | None:
    """The times if Arrow can read them all, which is many times faster than pandas."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            texts = column.cast(pa.large_string())
            times = pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.timestamp("us", zone))
            return to_numpy(times.cast(pa.int64()).cast(pa.float64(), safe=False)) / 1e6
    return None


def _seconds(texts: list[str], refuse: Refuse) -> np.ndarray:
    import pandas as pd

    def parse(cells: list[str], form: str) -> np.ndarray:
        times = pd.to_datetime(pd.Index(cells, object), format=form, utc=True, errors="coerce")
        return np.array((times - pd.Timestamp(0, tz="UTC")).total_seconds())

    dates = [text if _HAS_YEAR.search(text) else "" for text in _year_first(texts, refuse)]
    seconds = parse(dates, "ISO8601")
    others = [at for at in np.flatnonzero(np.isnan(seconds)) if not is_missing(texts[at])]
    with warnings.catch_warnings(action="ignore"):  # of time zones' names
        seconds[others] = parse([dates[at] for at in others], "mixed")
    for at in others:
        if np.isnan(seconds[at]):
            raise refuse(int(at), "is not a date")
    return seconds


def _year_first(texts: list[str], refuse: Refuse) -> list[str]:
    """31/01/2024 and 01/31/2024 as 2024-01-31, where the column shows which part is the day."""
    found = {at: match for at, text in enumerate(texts) if (match := _YEAR_LAST.match(text))}
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found.values())
    month_first = any(int(match[3]) > 12 for match in found.values())
    texts = list(texts)
    for at, match in found.items():
        day, month = map(int, match.group(1, 3) if day_first else match.group(3, 1))
        if day != month and day_first == month_first:
            raise refuse(at, "may have the day or the month first")
        century = "" if len(match[4]) == 4 else "19" if match[4] >= "69" else "20"
        texts[at] = f"{century}{match[4]}-{month:02}-{day:02}{texts[at][match.end() :]}"
    return texts
