"""From a plan to a request, and from its answer back into the store. Nothing here is sent.

A request passes through ``note``, ``draft``, ``store_pending`` and ``settle``, in that order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsefed.party.rating.series.facts import Pending
from sparsefed.party.rating.series.held_out import HeldOutRatings
from sparsefed.party.rating.series.store import SeriesStore, id_from, stored
from sparsefed.party.series.messages import receipt_of
from sparsefed.party.series.request import (
    ASK,
    FIRST_VOTE,
    LEAST_REACH,
    NO_GROUP,
    REPEAT_VOTE,
    VOTED,
    Request,
    role_bit,
)

_WAITING_VOTERS = "FROM users WHERE vote >= 0 AND NOT standing"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What a job would like of a series. Whatever the rule or the matching bars is left out."""

    askers: Sequence[str] = ()
    votes: Mapping[str, int] = field(default_factory=dict)
    """Each voter's group. Within a term, one whose ballot stands is left as it is."""
    new_term: bool = False
    """Whether the votes are those of all voters, in groups that replace the earlier ones."""
    held_out: HeldOutRatings | None = None
    """The ratings that shaped the votes."""


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """What the social party made of the pending request."""

    admitted: np.ndarray
    """For each row, whether it was not refused."""
    counts: np.ndarray
    """A row of noisy counts for each admitted row that gets a tally."""
    is_kept: np.ndarray
    """For each of those tallies, whether the social party had not erased it."""
    ballots_stand: bool
    """Whether the social party keeps the ballots, under the keys of our term."""


def note(store: SeriesStore, plan: Plan) -> None:
    """Put the plan's users, their votes and the ratings behind those into the store."""
    store.add_users([*plan.votes, *plan.askers])
    if plan.new_term:
        store.end_term()
        store.rows("UPDATE users SET vote = ?", NO_GROUP)
    if plan.held_out is not None:
        store.held_out = plan.held_out
    votes = zip(map(int, plan.votes.values()), stored(plan.votes), strict=True)
    store.each("UPDATE users SET vote = ? WHERE id = ? AND NOT standing", votes)


def waiting_voters(store: SeriesStore) -> dict[str, int]:
    """The group of each voter who has no standing ballot. When a term opens, that is all voters."""
    return {id_from(id_): vote for id_, vote in store.rows(f"SELECT id, vote {_WAITING_VOTERS}")}


def waiting_tags(store: SeriesStore) -> list[tuple[bytes, int, bytes]]:
    """The stored id, the group and the tag of each waiting voter who has been looked up."""
    return store.rows(f"SELECT id, vote, tag {_WAITING_VOTERS} AND tag IS NOT NULL")


def draft(store: SeriesStore, votes: Mapping[str, int], askers: Sequence[str]) -> Request:
    """A row for each of these voters, and for each asker who has never asked or voted.

    All votes start as repeats. ``store_pending`` marks the first ones.
    """
    groups = dict(votes)
    for id_, user in store.users(askers).items():
        if not user.past_roles:
            groups.setdefault(id_, NO_GROUP)
    group_of_row = np.array(list(groups.values()), np.int64)
    return Request(list(groups), np.where(group_of_row == NO_GROUP, ASK, REPEAT_VOTE), group_of_row)


def store_pending(store: SeriesStore, request: Request, nonce: str, opens_term: bool) -> Request:
    """Store the request as pending, and return it with its first votes marked.

    A first voter's tally counts only the other first voters. A few of them among many standing
    ballots would count almost nobody, so they stay repeat votes, and get no tally.
    """
    users, is_vote = store.users(request.ids), request.roles != ASK
    has_voted = np.array([bool(users[id_].past_roles & VOTED) for id_ in request.ids], bool)
    votes_first, roles, first_voters_share = is_vote & ~has_voted, request.roles, 0.0
    if votes_first.any():
        ballots = store.value("SELECT count(*) FROM users WHERE standing") + is_vote.sum()
        first_voters_share = float(votes_first.sum() / ballots)
    if first_voters_share >= LEAST_REACH:
        roles = np.where(votes_first, FIRST_VOTE, roles)
    store.empty("pending")
    rows = zip((users[id_].row for id_ in request.ids), roles.tolist(), strict=True)
    store.each("INSERT INTO pending VALUES (?, ?)", rows)
    store.rows("UPDATE withdrawals SET sent = 1")
    store.pending = Pending(nonce, first_voters_share, opens_term)
    return Request(request.ids, roles, request.votes)


def settle(store: SeriesStore, answer: Answer) -> None:
    """Store the answer to the pending request: the roles, the ballots' receipts and the tallies."""
    pending, rows = store.pending, store.pending_rows()
    assert pending is not None
    if pending.opens_term:  # the social party has deleted all earlier ballots
        store.rows("UPDATE users SET receipt = NULL WHERE receipt IS NOT NULL")
    # A user who was withdrawn or erased meanwhile has no row here, and nothing is stored for it.
    # The store has then already noted its role, and queued its ballot's withdrawal.
    taken_roles, receipts, tallied = [], [], []
    for place, ((user_row, role), admitted) in enumerate(zip(rows, answer.admitted, strict=True)):
        # A refused vote may mean that the user has voted before, so the next one goes as a repeat.
        if admitted or role != ASK:
            taken_roles.append((role_bit(role), user_row))
        if admitted and role != ASK and answer.ballots_stand:
            receipts.append((receipt_of(pending.nonce, place), user_row))
        if admitted and role != REPEAT_VOTE:
            tallied.append((user_row, role))
    store.add_roles(taken_roles)
    store.each("UPDATE users SET standing = 1, receipt = ? WHERE row = ?", receipts)
    store.add_tallies(
        (user_row, role, 1.0 if role == ASK else pending.reach, counts)
        for (user_row, role), counts, is_kept in zip(
            tallied, answer.counts, answer.is_kept, strict=True
        )
        if is_kept and user_row is not None  # else one of the parties has erased the user since
    )
    store.rows("DELETE FROM withdrawals WHERE sent")
    store.requests += 1
    store.drop_pending()
    if not answer.ballots_stand:
        store.end_term()
