"""Finding the member behind each row of a request, and that member's friends.

With ``data.members`` the rating party names its users, and the index is read. Without it, a
one-sided matching has found them among the links in memory.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsefed.crypto.curve.blinding import POINT_BYTES
from sparsefed.party.members import Members
from sparsefed.party.series.rule import NOBODY
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.generation import KEY_BYTES, Generation, Member
from sparsefed.party.social.series.record import SeriesRecord
from sparsefed.spans import chunks

LISTS_AT_ONCE = 256  # friend lists in memory
KEYS_AT_ONCE = 16_384  # friends whose ballots are sought in one step
_KEY = np.dtype(f"V{KEY_BYTES}")
_SORTABLE_KEY = np.dtype(f"S{KEY_BYTES}")  # the same bytes, which NumPy compares faster


@dataclass(frozen=True, eq=False, repr=False)
class Friends:
    """The friends of a request's rows, as far as they have a ballot."""

    matrix: sparse.csr_matrix
    """A row and a column for each row of the request, then a column for each standing ballot."""
    standing: list[bytes]
    """The points of those ballots."""


class NamedRows:
    """Rows that the rating party has named, each by a digest and a full tag."""

    listed = True

    def __init__(self, index: MemberIndex, generation: Generation, names: list[bytes]) -> None:
        self._index, self._generation, self._names = index, generation, names

    def digests(self) -> list[bytes | None]:
        """Each row's member, or None. A wrong tag and a stranger's digest fare alike."""
        return [member.digest if member else None for member in self._members]

    def friends(
        self,
        rows: np.ndarray,
        voters: np.ndarray,
        symmetrize: bool,
        seeks_standing: np.ndarray,
        record: SeriesRecord,
    ) -> Friends:
        """The friends of these ``rows`` among the request's ``voters``.

        For each row that ``seeks_standing``, also those whose ballots are in the record.
        """
        count = len(self._names)
        voter_keys = _KeyTable([self._member_at(row).key for row in voters.tolist()], voters)
        standing = _StandingBallots(record, first_column=count)
        found = [np.empty((2, 0), np.int64)]
        for part in chunks(rows, LISTS_AT_ONCE):
            lists = [self._generation.friends(self._member_at(row), symmetrize) for row in part]
            keys, owners = np.concatenate(lists), part.repeat(list(map(len, lists)))
            columns = voter_keys.columns_of(keys)
            sought = (columns == NOBODY) & seeks_standing[owners]
            columns[sought] = standing.columns_of(keys[sought])
            found.append(np.stack([owners, columns])[:, columns != NOBODY])
        cells = np.concatenate(found, axis=1)
        shape = count, count + len(standing.points)
        matrix = sparse.csr_matrix((np.ones(cells.shape[1], bool), tuple(cells)), shape)
        return Friends(matrix, standing.points)

    @cached_property
    def _members(self) -> list[Member | None]:
        found = self._generation.find([name[:-POINT_BYTES] for name in self._names])
        members = [
            member if member and member.tag == name[-POINT_BYTES:] else None
            for member, name in zip(found, self._names, strict=True)
        ]
        # The operator does not wait for a turn, so a member may have been erased during this one.
        with self._index.newest() as newest:
            if newest.tags.version == self._generation.tags.version:
                return members
            stays = newest.has_keys([m.key if m else bytes(KEY_BYTES) for m in members])
        return [member if its else None for member, its in zip(members, stays, strict=True)]

    def _member_at(self, row: int) -> Member:
        member = self._members[row]
        assert member is not None  # only admitted rows are asked for
        return member


class MatchedRows:
    """Rows whose members a one-sided matching has found. No ballot outlasts such a request."""

    listed = False

    def __init__(self, members: Members, member_of_row: np.ndarray) -> None:
        self._members, self._member_of_row = members, member_of_row

    def digests(self) -> list[bytes | None]:
        """Each row's member, or None."""
        digests = self._members.digests
        return [None if at == NOBODY else digests[at] for at in self._member_of_row.tolist()]

    def friends(
        self,
        rows: np.ndarray,
        voters: np.ndarray,
        symmetrize: bool,
        seeks_standing: np.ndarray,
        record: SeriesRecord,
    ) -> Friends:
        """The friends of these ``rows`` among the request's ``voters``."""
        member, count = self._member_of_row, len(self._member_of_row)
        found = self._members.friends(symmetrize)[member[rows]][:, member[voters]].tocoo()
        cells = rows[found.row], voters[found.col]
        return Friends(sparse.csr_matrix((found.data, cells), (count, count)), [])


class _KeyTable:
    """Gives the column of each of a fixed set of short keys."""

    def __init__(self, keys: Sequence[bytes], columns: np.ndarray) -> None:
        unsorted = np.frombuffer(b"".join(keys), _SORTABLE_KEY)
        order = np.argsort(unsorted)
        self._keys, self._columns = unsorted[order], columns[order]

    def columns_of(self, keys: np.ndarray) -> np.ndarray:
        """NOBODY stands for a key that is not in the table."""
        if not len(self._keys):
            return np.full(len(keys), NOBODY)
        wanted = keys.view(_SORTABLE_KEY)
        at = self._keys.searchsorted(wanted) % len(self._keys)
        return np.where(self._keys[at] == wanted, self._columns[at], NOBODY)


class _StandingBallots:
    """Fetches friends' ballots from the record, and gives each a column the first time."""

    def __init__(self, record: SeriesRecord, first_column: int) -> None:
        self._record, self._next_columns = record, itertools.count(first_column)
        self._column_of: dict[bytes, int] = {}
        self.points: list[bytes] = []

    def columns_of(self, keys: np.ndarray) -> np.ndarray:
        """NOBODY stands for a short key that has no ballot."""
        distinct, places = np.unique(keys.view(_SORTABLE_KEY), return_inverse=True)
        columns = [np.empty(0, np.int64)]
        for part in chunks(distinct.view(_KEY), KEYS_AT_ONCE):
            hashes = self._record.hashes(part.tolist())
            unseen = [hash_ for hash_ in hashes if hash_ not in self._column_of]
            for hash_, points in self._record.ballots(unseen).items():
                self._column_of[hash_] = next(self._next_columns)
                self.points.append(points)
            columns.append(np.array([self._column_of.get(hash_, NOBODY) for hash_ in hashes]))
        return np.concatenate(columns)[places]
