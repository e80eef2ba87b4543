"""Taking over a series/ folder of format 1, which is state.npz and an unfinished batch's keys."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from sparsefed.archive import read_archive
from sparsefed.crypto.curve import elgamal
from sparsefed.errors import DataError
from sparsefed.party.rating.series import requests
from sparsefed.party.rating.series.facts import Pending, Term
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.rating.series.store import SeriesStore, stored
from sparsefed.party.series.messages import term_of
from sparsefed.party.series.request import ASK, ASKED, FIRST_VOTE, NO_GROUP, VOTED

OLD_STATE, OLD_KEYS = "state.npz", "batch-keys.json"


@dataclass(frozen=True)
class _Facts:
    """What state.npz holds beside a snapshot of the series."""

    id: str
    batches: int
    home: str | None
    pending: list[str] | None


class _OldKeys(BaseModel):
    secret: list[int]
    rows: list[int]
    """The batch's users that took part, in the order in which they were sent."""


def old_identity(folder: Path) -> tuple[str, int, list[str]]:
    """The id of the folder's series, its number of requests, and the ways to its home."""
    with read_archive(folder / OLD_STATE, "series of tallies", _Facts) as (facts, _):
        return facts.id, facts.batches, [facts.home] if facts.home else []


def old_store(folder: Path) -> SeriesStore:
    """The folder's series as a store in memory. It has no term, so its next request opens one."""
    series = Series.load(folder / OLD_STATE)
    store, ids = SeriesStore.new(series.epsilon, series.groups), series.users.ids
    store.id, store.requests, store.homes = old_identity(folder)
    store.epsilon_left = series.epsilon_left
    store.held_out = series.held_out
    store.add_users(ids)
    columns = ASKED * series.asked + VOTED * series.voted, series.welcomed, series.votes
    store.each(
        "UPDATE users SET deeds = ?, welcomed = ?, vote = ? WHERE id = ?",
        zip(*(column.tolist() for column in columns), stored(ids), strict=True),
    )
    owners = np.array([user.row for user in store.users(ids).values()], np.int64)[series.owners]
    store.add_tallies(zip(owners, series.roles, series.reach, series.counts, strict=True))
    with read_archive(folder / OLD_STATE, "series of tallies", _Facts) as (facts, arrays):
        if facts.pending is not None and (folder / OLD_KEYS).exists():  # else no ballot has left
            batch = facts.pending, arrays["pending_roles"], arrays["pending_votes"]
            _add_pending(store, *batch, _read_keys(folder / OLD_KEYS))
    return store


def _add_pending(
    store: SeriesStore, ids: list[str], roles: np.ndarray, votes: np.ndarray, keys: _OldKeys
) -> None:
    """The social party knows its stored replies by the digest of their keys."""
    voters = {id_: vote for id_, vote in zip(ids, votes.tolist(), strict=True) if vote != NO_GROUP}
    requests.note(store, requests.Plan(ids, voters, new_term=True))
    ids, roles = [ids[row] for row in keys.rows], roles[keys.rows]
    rows = zip([user.row for user in store.users(ids).values()], roles.tolist(), strict=True)
    store.each("INSERT INTO pending VALUES (?, ?)", rows)
    name = term_of(elgamal.public_keys(keys.secret))
    reach = float((roles == FIRST_VOTE).sum() / max((roles != ASK).sum(), 1))
    store.term, store.pending = Term(name, keys.secret), Pending(name, reach)


def _read_keys(path: Path) -> _OldKeys:
    try:
        return _OldKeys.model_validate(json.loads(path.read_bytes()))
    except ValueError:
        raise DataError(
            f"{path} is corrupt. Restore it. Without it, a batch that the social party has already "
            "answered cannot be read."
        ) from None
