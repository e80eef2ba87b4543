"""Applying one verified request to a series' record, and adding up its tallies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsefed.party.members import Members
from sparsefed.party.series import rule
from sparsefed.party.series.request import ASK, REPEAT_VOTE, role_bit
from sparsefed.party.series.rule import NOBODY
from sparsefed.party.social.series.record import SeriesRecord

# Takes ballots, which of them each tally counts, and each tally's noise. Returns the replies.
AddUp = Callable[[np.ndarray, sparse.csr_matrix, np.ndarray], list[bytes]]


@dataclass(frozen=True, eq=False, repr=False)
class Verified:
    """A request whose proofs have passed."""

    nonce: str
    members: np.ndarray
    """Each row's member, or NOBODY."""
    tags: list[bytes] | None
    """The full tag that each row claims. None where the members are not listed."""
    roles: np.ndarray
    ballots: np.ndarray
    """The points of each row that votes."""
    withdrawn: list[bytes]


def apply(
    record: SeriesRecord, request: Verified, members: Members, symmetrize: bool, add_up: AddUp
) -> int:
    """Record the roles, ballots and replies, in the caller's transaction. Return the barred rows.

    Where members are listed, a row that breaks the rule is refused, and gets no reply. Otherwise
    that would show who has a link, so the row counts as a user without links.
    """
    listed, roles = request.tags is not None, request.roles
    rows = _first_only(request.members)
    hashes = record.hashes(members.digests[row] if row != NOBODY else b"" for row in rows.tolist())
    record.withdraw(request.withdrawn)
    deeds, quiet = record.deeds(hashes)
    taken = (rows != NOBODY) & rule.allowed(roles, deeds)
    if request.tags is not None:
        tags, standing = record.tags(hashes), record.ballots(hashes)
        named = zip(hashes, request.tags, strict=True)
        taken &= np.array([tags.get(m) == tag and m not in standing for m, tag in named], bool)
    linked = taken & rule.allowed(roles, quiet)
    kept = taken if listed else np.ones(len(roles), bool)

    places = np.flatnonzero(taken).tolist()
    record.add_deeds([hashes[at] for at in places], map(role_bit, roles[places]), quiet=not listed)
    voters = np.flatnonzero(taken & (roles != ASK))
    fresh = request.ballots[taken[roles != ASK]]
    if listed:
        record.add_ballots(zip([hashes[at] for at in voters], map(bytes, fresh), strict=True))

    friends = members.friends(symmetrize)
    counted = rule.counted_friends(friends, np.where(linked, rows, NOBODY)[kept], roles[kept])
    points, chosen = _ballots_for(counted, rows[voters], fresh, record, members)
    replies = add_up(points, chosen, rule.noise_scales(roles[kept], record["epsilon"]))
    owners = [
        hashes[at] if listed else None for at in np.flatnonzero(kept & (roles != REPEAT_VOTE))
    ]
    record.keep_replies(
        request.nonce, np.flatnonzero(~kept).tolist(), zip(owners, replies, strict=True)
    )
    return int(np.count_nonzero(~linked if listed else ~linked & (request.members != NOBODY)))


def _first_only(members: np.ndarray) -> np.ndarray:
    """Leave each member in its first row alone."""
    first = np.unique(members, return_index=True)[1]
    rows = np.full(len(members), NOBODY)
    rows[first] = members[first]
    return rows


def _ballots_for(
    counted: sparse.csr_matrix,
    voters: np.ndarray,
    fresh: np.ndarray,
    record: SeriesRecord,
    members: Members,
) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The request's ballots and its askers' friends' standing ones, and which each sum takes."""
    others = np.setdiff1d(counted.indices, voters).tolist()
    hashes = record.hashes(members.digests[row] for row in others)
    standing = record.ballots(hashes)
    found = [(row, standing[m]) for row, m in zip(others, hashes, strict=True) if m in standing]
    stored = np.frombuffer(b"".join(points for _, points in found), np.uint8)
    owners = np.r_[voters, np.array([row for row, _ in found], np.int64)]
    cells, order = counted.tocoo(), np.argsort(owners)
    has_ballot = np.isin(cells.col, owners)
    columns = order[np.searchsorted(owners, cells.col[has_ballot], sorter=order)]
    parts = cells.data[has_ballot], (cells.row[has_ballot], columns)
    points = np.concatenate([fresh, stored.reshape(-1, *fresh.shape[1:])])
    return points, sparse.csr_matrix(parts, (counted.shape[0], len(owners)))
