"""The social party's links and members as a stream of Arrow batches, in bounded memory.

The rows pass the same readers and checks as those of ``load_links``. What needs all rows at once,
such as finding repeated links, is left to the caller.
"""

import hashlib
import json
from collections.abc import Iterator
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.config.data import DataConfig
from sparsefed.config.schema import Config
from sparsefed.data.cells import unescaped
from sparsefed.data.entries import report_dropped, warn_of_unread_times
from sparsefed.data.faults import FileError
from sparsefed.data.inputs import (
    is_demo,
    link_kind,
    read_links,
    suggest_user_ids,
    user_list_kind,
)
from sparsefed.data.links import check_links_left
from sparsefed.data.reading.convert import Cells, check_alike, read_cells
from sparsefed.data.reading.formats import read_pieces
from sparsefed.data.reading.ids import EncodedIds, encoded_ids, rewritten_where
from sparsefed.data.reading.query.statement import Query
from sparsefed.data.reading.sources import sources_of
from sparsefed.data.reading.table import matching
from sparsefed.data.reading.times import read_seconds
from sparsefed.errors import DataError

# The keys that change what is read from the same bytes.
_READING_KEYS = {
    *("links", "members", "link_columns", "link_format", "repeats", "encoding"),
    *("user_ids", "phone_region", "mend_phones", "hashed_ids"),
}
_SAMPLE_IDS = 1000


class LinkBatches:
    """One pass over ``data.links``. Its attributes are final once the pass has ended.

    Of the rows of one pair, the caller keeps the last by ``time`` (if ``timed``) and then by
    ``row``, or with ``data.repeats=sum`` their total weight. Then it drops the links whose weight
    is negative, zero or infinite, then those of non-members, and gives its counts to ``finish``.
    """

    SCHEMA = pa.schema(
        {
            "user": pa.string(),
            "friend": pa.string(),
            "weight": pa.float64(),  # 1 where the cell is empty
            "time": pa.float64(),  # minus infinity where there is none
            "row": pa.int64(),  # in a file; a query has no order, so there the weight's rank
        }
    )

    def __init__(self, config: Config) -> None:
        self._config = config
        self.name = "data.links"
        self.weighted = False  # whether any weight is not 1
        self.timed = False  # whether the times decide between the rows of a pair
        self._rows = self._missing_ids = 0
        self._is_ordered = True
        self._time_error: DataError | None = None

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        if is_demo(self._config.data, "links"):
            yield self._demo_batch()
            return
        kind, first = link_kind(self._config.data), None
        for piece in read_pieces(sources_of(self._config.data, "links"), kind):
            cells = read_cells(piece, kind)
            if first is None:
                self.name = piece.name
            if not len(cells.table):
                continue
            if first is None:
                first, users = cells.table, cells.first.distinct[:_SAMPLE_IDS].to_pylist()
                suggest_user_ids(self.name, users, kind.id_rule)
            check_alike(first, cells.table, kind)
            self._is_ordered = piece.is_ordered
            yield self._batch(cells.first, cells.second, cells.value, self._times(cells))

    def finish(
        self, *, repeated: int, negative: int, zero: int, infinite: int, non_members: int, kept: int
    ) -> dict[str, int]:
        """Warn of the dropped rows or refuse the file, and return the counts, as ``load_links``."""
        if repeated and self._time_error:
            warn_of_unread_times(self._time_error)
        dropped = {
            "links_missing_id": self._missing_ids,
            "repeated_links": repeated,
            "negative_weights": negative,
            "zero_weights": zero,
            "infinite_weights": infinite,
        }
        check_links_left(self.name, kept + non_members, dropped)
        dropped["links_of_non_members"] = non_members
        report_dropped(self.name, dropped, self._config.gives("data.repeats"))
        return dropped

    def _demo_batch(self) -> pa.RecordBatch:
        entries = read_links(self._config)
        self.name = entries.name
        users, friends = (
            EncodedIds(ids.codes, pa.array(ids.texts)) for ids in (entries.first, entries.second)
        )
        return self._batch(users, friends, entries.value.astype(np.float64), None)

    def _times(self, cells: Cells) -> np.ndarray | None:
        """The times, where they could decide which row of a pair counts."""
        matter = cells.has_values and self._config.data.repeats == "last"
        if not matter or "time" not in cells.table or self._time_error:
            return None
        try:
            times = read_seconds(cells.table)
        except DataError as error:
            self._time_error, self.timed = error.with_traceback(None), False
            return None
        self.timed = True
        return np.where(np.isnan(times), -np.inf, times)

    def _batch(
        self, users: EncodedIds, friends: EncodedIds, weights: np.ndarray, times: np.ndarray | None
    ) -> pa.RecordBatch:
        rows = np.flatnonzero((users.codes >= 0) & (friends.codes >= 0))
        self._missing_ids += len(weights) - len(rows)
        first_row, self._rows = self._rows, self._rows + len(weights)
        weights = np.where(np.isnan(weights), 1.0, weights)[rows]
        self.weighted |= bool((weights != 1).any())
        columns = [
            users.distinct.take(users.codes[rows]),
            friends.distinct.take(friends.codes[rows]),
            weights,
            np.full(len(rows), -np.inf) if times is None else times[rows],
            first_row + rows if self._is_ordered else weights.view(np.int64),
        ]
        return pa.record_batch(columns, names=self.SCHEMA.names).cast(self.SCHEMA)


def member_batches(config: Config) -> Iterator[pa.RecordBatch]:
    """The evened-out ids of ``data.members``, in the column ``id``. An id may come again."""
    kind = user_list_kind(config.data)
    formula_like_in_links = cache(lambda: _formula_like_ids(config))
    for piece in read_pieces(sources_of(config.data, "members"), kind):
        ids = encoded_ids(piece, "user", kind).distinct
        if piece.is_sheet and (is_escaped := matching(ids, "^'")).any():
            ids = _unescaped(ids, is_escaped, formula_like_in_links())
        yield pa.record_batch([ids.cast(pa.string())], names=["id"])


def _unescaped(ids: pa.Array, is_escaped: np.ndarray, in_links: pa.Array) -> pa.Array:
    """The ids without the apostrophe before a formula's sign, unless the links have it too."""
    escaped = ids.filter(is_escaped).to_pylist()
    spellings = pa.array([*escaped, *(id_[1:] for id_ in escaped)])
    known = set(in_links.filter(pc.is_in(in_links, spellings)).to_pylist())
    return rewritten_where(ids, is_escaped, [unescaped(id_, known) for id_ in escaped])


def _formula_like_ids(config: Config) -> pa.Array:
    """The links' ids that begin with no letter or digit. Few files need this further pass."""
    found = pa.array([], pa.string())
    for batch in LinkBatches(config):
        ids = pa.concat_arrays([batch["user"], batch["friend"]])
        found = pc.unique(pa.concat_arrays([found, ids.filter(matching(ids, r"^\W"))]))
    return found


def sources_fingerprint(data: DataConfig) -> str | None:
    """A digest of the files of links and members, and of the keys that say how to read them.

    It is None where only reading the rows can tell whether they have changed, as with a query.
    """
    settings = data.model_dump(mode="json", include=_READING_KEYS)
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for key in ("links", "members"):
        if getattr(data, key) is None or is_demo(data, key):
            continue
        digest.update(key.encode())
        for source in sources_of(data, key):
            if isinstance(source, Query) or not source.path.is_file():
                return None
            try:
                with source.path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                raise FileError(f"Cannot read {source.path}: {error.strerror}.") from None
    return digest.hexdigest()
