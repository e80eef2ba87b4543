"""The members and the links as tables in DuckDB: cleaned, joined, and read back in sorted order.

The cleaning is that of ``sparsefed.data.links``, on rows that need not fit in memory.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparsefed import progress
from sparsefed.config.schema import Config
from sparsefed.data.batches import LinkBatches, member_batches
from sparsefed.data.links import Links
from sparsefed.party import id_mismatch
from sparsefed.party.social.index.layout import DIGEST_BYTES, FRIEND_ROW, KEY_BYTES, MEMBER_ROW
from sparsefed.party.social.index.workspace import Workspace, fixed_bytes

ID_SCHEMA = pa.schema([("id", pa.string())])
# A link between members is the number user << 32 | friend. Any other is a hash above this.
_NOT_MEMBERS = 1 << 63
_PAIRS = f"""
    SELECT weight, time, row,
        coalesce(
            (u.number << 32) | f.number,
            md5_number_lower(raw.user || chr(0) || raw.friend) | {_NOT_MEMBERS}::UBIGINT
        ) AS pair
    FROM raw_links raw
    LEFT JOIN members u ON u.id = raw.user
    LEFT JOIN members f ON f.id = raw.friend
"""
_FATE = f"""
    CASE WHEN weight < 0 THEN 'negative' WHEN weight = 0 THEN 'zero'
         WHEN isinf(weight) THEN 'infinite' WHEN pair >= {_NOT_MEMBERS} THEN 'non_members'
         ELSE 'kept' END
"""
_KEPT_LINKS = f"""
    CREATE VIEW links AS
    SELECT pair >> 32 AS user, pair & {(1 << 32) - 1} AS friend, weight
    FROM pairs WHERE {_FATE} = 'kept'
"""
# Each link from both its ends, as owner << 32 | friend << 1 | whether it is incoming.
_BOTH_ENDS = """
    SELECT unnest([(l.user << 32) | (friend << 1), (friend << 32) | (l.user << 1) | 1]) AS entry
    FROM links l WHERE l.user <> friend ORDER BY entry
"""


class LinkCounts(NamedTuple):
    """What became of the rows of links."""

    repeated: int = 0
    negative: int = 0
    zero: int = 0
    infinite: int = 0
    non_members: int = 0
    kept: int = 0


class GraphTables:
    """Reads the files, or ``loaded`` links in their place, into ``members`` and ``links``.

    Members are numbered in the order of their short keys. Bad rows are refused, or counted and
    warned of, as by ``load_links``. The attributes ``members`` and ``links`` are the counts.
    """

    def __init__(self, workspace: Workspace, config: Config, loaded: Links | None = None) -> None:
        self._workspace, self._config = workspace, config
        counts = self._read_files() if loaded is None else self._take(loaded)
        self.links = counts.kept
        self.members: int = workspace.run("SELECT count(*) FROM members")[0][0]

    def id_style(self) -> id_mismatch.IdStyle:
        sample = f"SELECT id FROM members WHERE number < {id_mismatch.SAMPLE} ORDER BY number"
        return id_mismatch.style_of([id_ for (id_,) in self._workspace.run(sample)])

    def member_chunks(self) -> Iterator[np.ndarray]:
        """Member rows in order, with their keys and digests."""
        for batch in self._workspace.batches("SELECT key, digest FROM members ORDER BY number"):
            rows = np.zeros(len(batch), MEMBER_ROW)
            rows["key"] = fixed_bytes(batch["key"], KEY_BYTES)
            rows["digest"] = fixed_bytes(batch["digest"], DIGEST_BYTES)
            yield rows

    def friend_lists(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of whole friend lists in order, as each row's owner and the rows."""
        keys, filled = np.empty(self.members, FRIEND_ROW["key"]), 0
        for members in self.member_chunks():
            keys[filled : filled + len(members)] = members["key"]
            filled += len(members)
        unfinished = np.empty(0, np.int64)
        for batch in self._workspace.batches(_BOTH_ENDS):
            entries = np.concatenate([unfinished, batch["entry"].to_numpy().view(np.int64)])
            last_list = entries.searchsorted(entries[-1] >> 32 << 32)
            unfinished = entries[last_list:]
            yield _friend_rows(entries[:last_list], keys)
        yield _friend_rows(unfinished, keys)

    def count_with_more_friends(self, most: float, symmetrize: bool) -> int:
        """How many members have more friends than this."""
        counted = (owners[rows["outgoing"] | symmetrize] for owners, rows in self.friend_lists())
        return sum(int((np.unique_counts(owners).counts > most).sum()) for owners in counted)

    def _read_files(self) -> LinkCounts:
        batches = LinkBatches(self._config)
        self._workspace.stage("raw_links", LinkBatches.SCHEMA, batches)
        with progress.bar("Sorting the members", None):
            self._number_members(member_batches(self._config))
        with progress.bar("Joining the links to the members", None):
            counts = self._join_links(self._config.data.repeats, batches.weighted, batches.timed)
        batches.finish(**counts._asdict())
        return counts

    def _take(self, links: Links) -> LinkCounts:
        ids, cells = pa.array(links.users.ids, pa.string()), links.matrix.tocoo()
        ones, order = np.ones(cells.nnz), np.arange(cells.nnz)
        columns = [ids.take(cells.row), ids.take(cells.col), ones, ones, order]
        batch = pa.record_batch(columns, LinkBatches.SCHEMA)
        self._workspace.stage("raw_links", LinkBatches.SCHEMA, [batch])
        self._number_members([pa.record_batch([ids], ID_SCHEMA)])
        return self._join_links("last", weighted=False, timed=False)

    def _number_members(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Make the table of members. Its digests and keys are ``IdRule``'s and ``short_key``'s."""
        digest = "unhex(id)" if self._config.data.hashed_ids else "unhex(sha256(id))"
        self._workspace.stage("raw_members", ID_SCHEMA, batches)
        self._workspace.run(f"""
            CREATE TABLE members AS
            SELECT (row_number() OVER (ORDER BY key) - 1)::UBIGINT AS number, id, key, digest
            FROM (
                SELECT id, {digest} AS digest, unhex(sha256(digest)[:{2 * KEY_BYTES}]) AS key
                FROM (SELECT DISTINCT id FROM raw_members)
            )
        """)

    def _join_links(self, repeats: str, weighted: bool, timed: bool) -> LinkCounts:
        """Keep one row for each pair, and of those the links between members that have weight."""
        if repeats == "sum":
            weight = "sum(weight)"
        elif weighted:
            weight = f"arg_max(weight, {'(time, row)' if timed else 'row'})"
        else:
            weight = "1::DOUBLE"
        run = self._workspace.run
        run(f"CREATE TABLE pairs AS SELECT pair, {weight} AS weight FROM ({_PAIRS}) GROUP BY pair")
        run(_KEPT_LINKS)
        fates = dict(run(f"SELECT {_FATE} AS fate, count(*) FROM pairs GROUP BY fate"))
        rows = run("SELECT count(*) FROM raw_links")[0][0]
        return LinkCounts(0 if repeats == "sum" else rows - sum(fates.values()), **fates)


def _friend_rows(entries: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each friend once. Of a mutual link's two entries the outgoing one sorts first, and stays."""
    entries = entries[np.diff(entries >> 1, prepend=-1) != 0]
    rows = np.empty(len(entries), FRIEND_ROW)
    rows["key"] = keys.take((entries & 0xFFFFFFFF) >> 1)
    rows["outgoing"] = (entries & 1) == 0
    return entries >> 32, rows
