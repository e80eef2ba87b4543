"""Rows of (id, id, number), and the cleaning that ratings and links share."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sparsefed.data.faults import Public
from sparsefed.errors import DataError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IdColumn:
    """A column of ids as positions in a list of its distinct texts. -1 is an empty cell."""

    codes: np.ndarray
    texts: list[str]

    def __getitem__(self, rows: np.ndarray) -> "IdColumn":
        return IdColumn(self.codes[rows], self.texts)

    @classmethod
    def joined(cls, columns: Sequence["IdColumn"]) -> "IdColumn":
        """The columns one after another, with equal texts made one."""
        code_of, codes = {"": -1}, []
        for column in columns:
            recode = [code_of.setdefault(text, len(code_of) - 1) for text in column.texts]
            codes.append(np.array([*recode, -1], dtype=np.int32)[column.codes])
        return cls(np.concatenate(codes), list(code_of)[1:])

    def with_at_least(self, count: int) -> list[str]:
        """The ids that occur so often, and at least once."""
        return [
            self.texts[code] for code in np.flatnonzero(np.bincount(self.codes) >= max(count, 1))
        ]


class EventColumn(NamedTuple):
    """A column that says what happened in each row, and that was not read."""

    label: str
    examples: str
    condition: str  # in SQL, for the rows that are purchases


@dataclass(frozen=True)
class Entries:
    """Ratings or links as the file has them. A missing number is NaN."""

    name: str
    first: IdColumn
    second: IdColumn
    value: np.ndarray
    # Reads the column of times, if there is one. Most runs never need it, and it may be unreadable.
    times: Callable[[], np.ndarray] | None = None
    meaning: str | None = None  # "stars", "counts" or "labels", where the column's name tells
    has_values: bool = True  # otherwise all are 1
    is_ordered: bool = True  # a query's rows come in any order, so nothing may depend on it
    labels: Mapping[str, str] = field(default_factory=dict)  # the header's name for each role
    event_columns: Sequence[EventColumn] = ()

    @classmethod
    def joined(cls, parts: Sequence["Entries"]) -> "Entries":
        return replace(
            parts[0],
            name=f"{parts[0].name} (and {len(parts) - 1:,} more)",
            first=IdColumn.joined([part.first for part in parts]),
            second=IdColumn.joined([part.second for part in parts]),
            value=np.concatenate([part.value for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: np.ndarray) -> "Entries":
        times = self.times
        return replace(
            self,
            first=self.first[rows],
            second=self.second[rows],
            value=self.value[rows],
            times=None if times is None else lambda: times()[rows],
        )

    def without(self, bad: np.ndarray, reason: str, dropped: dict[str, int]) -> "Entries":
        """The other rows. The bad ones are counted in ``dropped``."""
        count = int(np.count_nonzero(bad))
        dropped[reason] = dropped.get(reason, 0) + count
        return self[~bad] if count else self

    def lacks_id(self) -> np.ndarray:
        return (self.first.codes < 0) | (self.second.codes < 0)

    def summed(self) -> "Entries":
        """One row for each pair, with the sum of its values and its latest time."""
        pairs, pair = np.unique(self.pairs(), return_inverse=True)
        latest = ~self.is_superseded(warns_of_ties=False)
        # The rounding of a sum of fractions depends on their order.
        rows = slice(None) if self.is_ordered else np.argsort(self.value)
        totals = np.bincount(pair[rows], self.value[rows], len(pairs))
        return replace(self[latest], value=totals[pair[latest]])

    def pairs(self) -> np.ndarray:
        """A number for each row, which is the same where both ids are."""
        return self.first.codes.astype(np.int64) * len(self.second.texts) + self.second.codes

    def is_superseded(self, warns_of_ties: bool = True) -> np.ndarray:
        """The rows whose pair of ids comes again at a later time or, failing that, further down.

        Where rows have no order, the highest value takes the place of the last row.
        """
        pair = self.pairs()
        order = np.argsort(pair, kind="stable")
        ordered = pair[order]
        repeats = np.flatnonzero(ordered[:-1] == ordered[1:])
        if len(repeats) and (self.times or not self.is_ordered):
            places = np.union1d(repeats, repeats + 1)
            rows = order[places]
            time, value = self._times_of(rows), np.nan_to_num(self.value[rows], nan=1.0)
            ranked = np.lexsort((rows if self.is_ordered else value, time, pair[rows]))
            order[places] = rows[ranked]
            if warns_of_ties and not self.is_ordered:
                self._warn_of_ties(pair[rows][ranked], time[ranked], value[ranked])
        superseded = np.zeros(len(self), dtype=bool)
        superseded[order[repeats]] = True
        return superseded

    def _times_of(self, rows: np.ndarray) -> np.ndarray:
        """The times of these rows, which are all the same where there are none to read."""
        try:
            if self.times:
                return np.nan_to_num(self.times()[rows], nan=-np.inf)
        except DataError as error:
            warn_of_unread_times(error)
        return np.zeros(len(rows))

    def _warn_of_ties(self, pair: np.ndarray, time: np.ndarray, value: np.ndarray) -> None:
        """Warn where a pair's latest rows differ in value. The rows are sorted by all three."""
        latest = np.flatnonzero(np.append(pair[:-1] != pair[1:], True))
        winner = np.repeat(latest, np.diff(latest, prepend=-1))  # of each row's pair
        is_latest, is_lower = time == time[winner], value < value[winner]
        if count := len(np.unique(pair[is_latest & is_lower])):
            log.warning(
                "%s: %d pairs have rows with different values, and no time says which is the "
                "latest. A query's rows have no order, so the highest counts. To decide otherwise, "
                "select a time, use GROUP BY, or set data.repeats=sum.",
                *(Public(self.name), count),
            )


def warn_of_unread_times(error: DataError) -> None:
    log.warning("%s Until then, the last row of a repeated pair counts.", error)


def describe_dropped(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{why.replace('_', ' ')}: {n:,}" for why, n in dropped.items() if n)


def report_dropped(name: str, dropped: Mapping[str, int], expects_repeats: bool) -> None:
    """Warn of dropped rows, but not of repeats where the user has said what they mean."""
    if expects_repeats:
        dropped = {why: n for why, n in dropped.items() if not why.startswith("repeated_")}
    has_repeats = any(count for why, count in dropped.items() if why.startswith("repeated_"))
    advice = " To add up the rows of a pair, as in a log of events, set data.repeats=sum."
    if any(dropped.values()):
        parts = (name, describe_dropped(dropped), advice * has_repeats)
        log.warning("%s: some rows were dropped (%s).%s", *map(Public, parts))
