"""From a plan to a request, and from its answer back into the store. Nothing here is sent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.party.rating.series.held_out import HeldOutRatings
from sparsefed.party.rating.series.store import SeriesStore, id_from, stored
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


def draft(store: SeriesStore, plan: Plan, opens: bool) -> Request:
    """Note the plan, and return all who could take part. Where a term ``opens``, all voters do."""
    store.add_users([*plan.votes, *plan.askers])
    if opens:
        store.end_term()
    if plan.new_term:
        store.rows("UPDATE users SET vote = ?", NO_GROUP)
    if plan.held_out is not None:
        store.held_out = plan.held_out
    votes = zip(map(int, plan.votes.values()), stored(plan.votes), strict=True)
    store.each("UPDATE users SET vote = ? WHERE id = ? AND NOT standing", votes)
    waiting = "SELECT id, vote FROM users WHERE vote >= 0 AND NOT standing"
    rows = {
        id_from(id_): vote for id_, vote in (store.rows(waiting) if opens or plan.votes else ())
    }
    for id_, user in store.users(plan.askers).items():
        if not user.past_roles:
            rows.setdefault(id_, NO_GROUP)
    groups = np.array(list(rows.values()), np.int64)
    return Request(list(rows), np.where(groups == NO_GROUP, ASK, REPEAT_VOTE), groups)


def add_tags(store: SeriesStore, ids: Sequence[str], tags: Sequence[bytes]) -> None:
    rows = ((tag, tag[:TAG_BYTES], id_) for tag, id_ in zip(tags, stored(ids), strict=True))
    store.each("UPDATE users SET tag = ?, short_tag = ? WHERE id = ?", rows)


def change_members(store: SeriesStore, removed: Sequence[bytes], added: Sequence[bytes]) -> None:
    """Follow the social party's members. One who leaves takes its ballot along."""
    store.among("DELETE FROM members WHERE short_tag IN (...)", removed)
    store.among("UPDATE users SET standing = 0 WHERE short_tag IN (...)", removed)
    store.each("INSERT OR IGNORE INTO members VALUES (?)", ((tag,) for tag in added))


def are_members(store: SeriesStore, ids: Sequence[str]) -> np.ndarray:
    is_member = "EXISTS (SELECT 1 FROM members WHERE members.short_tag = users.short_tag)"
    found = dict(store.among(f"SELECT id, {is_member} FROM users WHERE id IN (...)", stored(ids)))
    return np.array([found[id_] for id_ in stored(ids)], bool)


def begin(store: SeriesStore, request: Request, nonce: str) -> Request:
    """Store the request as pending, and return it with its first votes marked.

    A few first voters among many standing ballots would count almost nobody, and get no tally.
    """
    roles, reach = request.roles, 0.0
    users = store.users(request.ids)
    past_roles = np.array([users[id_].past_roles for id_ in request.ids], int)
    first = (roles != ASK) & (past_roles & VOTED == 0)
    if first.any():
        standing = store.value("SELECT count(*) FROM users WHERE standing")
        reach = float(first.sum() / (standing + (roles != ASK).sum()))
        roles = np.where(first & (reach >= LEAST_REACH), FIRST_VOTE, roles)
    store.empty("pending")
    rows = zip([users[id_].row for id_ in request.ids], roles.tolist(), strict=True)
    store.each("INSERT INTO pending VALUES (?, ?)", rows)
    store.rows("UPDATE withdrawals SET sent = 1")
    store.set(pending={"nonce": nonce, "reach": reach})
    return Request(request.ids, roles, request.votes)


def pending_roles(store: SeriesStore) -> np.ndarray:
    return np.array(store.rows("SELECT role FROM pending ORDER BY rowid"), np.int64).ravel()


def settle(store: SeriesStore, taken: np.ndarray, counts: np.ndarray, kept: np.ndarray) -> None:
    """Store the answer to the pending request.

    ``taken`` says which rows were not refused. ``counts`` has a row for each of their tallies, and
    ``kept`` says which of those the social party had not erased.
    """
    rows = store.rows("SELECT user, role FROM pending ORDER BY rowid")
    # A refused vote is marked too. It may have been no first one, and next time it is a repeat.
    done = [
        (role_bit(role), is_taken and role != ASK, user)
        for (user, role), is_taken in zip(rows, taken.tolist(), strict=True)
        if is_taken or role != ASK
    ]
    store.each("UPDATE users SET deeds = deeds | ?, standing = standing | ? WHERE row = ?", done)
    tallied = [row for row, yes in zip(rows, taken, strict=True) if yes and row[1] != REPEAT_VOTE]
    reach = {ASK: 1.0, FIRST_VOTE: store["pending"]["reach"]}
    store.add_tallies(
        (user, role, reach[role], its)
        for (user, role), its, is_kept in zip(tallied, counts, kept, strict=True)
        if is_kept and user is not None
    )
    store.rows("DELETE FROM withdrawals WHERE sent")
    store.set(requests=store["requests"] + 1)
    drop_pending(store)


def drop_pending(store: SeriesStore) -> None:
    store.empty("pending")
    store.set(pending=None)
