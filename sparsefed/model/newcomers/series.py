"""What the rating party knows of a series: who has asked or voted, and every tally so far."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.archive import checked, read_archive, write_archive
from sparsefed.model.newcomers import groups
from sparsefed.model.newcomers.held_out import Deal
from sparsefed.party.tallies import (
    ASK,
    FIRST_VOTE,
    NO_GROUP,
    REPEAT_VOTE,
    Batch,
    Tallies,
    check_epsilon,
)

FEW_ITEMS = 3  # a user with no more than this asks, and one with more votes
# Chosen on validation users: each count gets the same noise, so fewer groups suit a small epsilon.
GROUPS_AT_EPSILON_1, FEWEST_GROUPS, MOST_GROUPS = 6, 4, 24
USUAL_VOTERS, VOTERS_PER_GROUP = 1500, 20

_FACTS = ("id", "epsilon", "groups", "batches", "epsilon_left", "home")
_BY_USER = {"asked": "b", "voted": "b", "welcomed": "b", "votes": "i"}
_BY_TALLY = {"owners": "i", "roles": "i", "reach": "f"}
_none = partial(np.empty, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Anything computed from it costs no more privacy."""

    id: str
    epsilon: float
    groups: int
    counts: np.ndarray
    """A row for each tally, as ``owners``, ``roles`` and ``reach`` have."""
    owners: np.ndarray = field(default_factory=partial(_none, np.int64))
    roles: np.ndarray = field(default_factory=partial(_none, np.int64))
    reach: np.ndarray = field(default_factory=_none)
    """The share of its batch's ballots that a tally could count."""
    users: Vocabulary = field(default_factory=partial(Vocabulary, ()))
    """All who have been in a batch. The next four have an entry for each."""
    asked: np.ndarray = field(default_factory=partial(_none, bool))
    voted: np.ndarray = field(default_factory=partial(_none, bool))
    welcomed: np.ndarray = field(default_factory=partial(_none, bool))
    votes: np.ndarray = field(default_factory=partial(_none, np.int64))
    """The group of each of the latest batch's voters."""
    deal: Deal = field(default_factory=Deal)
    batches: int = 0
    epsilon_left: float | None = None
    pending: Batch | None = None
    """A batch that may have been answered, and so must be finished before any other."""
    home: str | None = None
    """The folder with the series' latest state, where that is another run's."""

    @classmethod
    def new(cls, config: Config, dataset: Dataset) -> Self:
        epsilon = check_epsilon(config.privacy.epsilon)
        count = config.model.groups or groups_for(epsilon, int(voters_of(dataset).sum()))
        return cls(secrets.token_hex(16), epsilon, count, np.empty((0, count), np.int64))

    @property
    def fixed(self) -> dict[str, float]:
        """The settings that a run which continues this series cannot change."""
        return {"privacy.epsilon": self.epsilon, "model.groups": self.groups}

    def split_for(self, config: Config, dataset: Dataset) -> Dataset:
        return self.deal.applied_to(dataset, config)

    def of(self, values: np.ndarray, ids: Sequence[str], absent: int = 0) -> np.ndarray:
        """The entries of a per-user array for these ids."""
        return np.append(values, values.dtype.type(absent))[self.users.rows(ids)]

    def training_batch(self, config: Config, dataset: Dataset, retry: bool = False) -> Batch | None:
        """The batch for these users, or None if it would bring no new tally.

        Those whom the social party did not know are worth a batch of their own only on a ``retry``.
        """
        ids, voters = dataset.users.ids, voters_of(dataset)
        voted = self.of(self.voted, ids)
        askers = ~(voters | voted | self.of(self.asked, ids))
        unknown = self.of(~(self.asked | self.voted), ids) & (not retry)
        if not ((askers | (voters & ~voted)) & ~unknown).any():
            return None
        codes = groups.codes_of(groups.likings(dataset, config.model.feedback)[voters])
        votes = np.full(len(ids), NO_GROUP)
        earlier = self.of(self.votes, ids, NO_GROUP)[voters]
        votes[voters] = groups.cluster(codes, self.groups, earlier)
        roles = np.where(askers, ASK, np.where(voted, REPEAT_VOTE, FIRST_VOTE))
        rows = np.flatnonzero(askers | voters)
        return self._batch([ids[row] for row in rows.tolist()], roles[rows], votes[rows])

    def welcome_batch(self, ids: Sequence[str]) -> Batch | None:
        """The batch in which those of ``ids`` who still may ask do so. All voters vote again."""
        done = self.of(self.asked | self.voted, ids)
        askers = [id_ for id_, is_done in zip(ids, done, strict=True) if not is_done]
        if not askers:
            return None
        rows = np.flatnonzero(self.votes != NO_GROUP)
        return self._batch(
            [self.users.ids[row] for row in rows.tolist()] + askers,
            np.repeat([REPEAT_VOTE, ASK], [len(rows), len(askers)]),
            np.r_[self.votes[rows], np.full(len(askers), NO_GROUP)],
        )

    def after(self, batch: Batch, tallies: Tallies) -> Self:
        """Roles follow ``took_part`` alone, so no later batch shows which replies decrypted."""
        users = Vocabulary(dict.fromkeys([*self.users.ids, *batch.ids]))
        rows, asks = users.rows(batch.ids), batch.roles == ASK
        asked, voted, welcomed = (
            self.of(values, users.ids) for values in (self.asked, self.voted, self.welcomed)
        )
        voters, votes = tallies.took_part & ~asks, np.full(len(users), NO_GROUP)
        asked[rows[tallies.took_part & asks]] = voted[rows[voters]] = True
        votes[rows[voters]] = batch.votes[voters]
        first = (batch.roles[voters] == FIRST_VOTE).sum() / max(voters.sum(), 1)
        return replace(
            self,
            counts=np.vstack([self.counts, tallies.counts[tallies.answered]]),
            owners=np.r_[self.owners, rows[tallies.answered]],
            roles=np.r_[self.roles, batch.roles[tallies.answered]],
            reach=np.r_[self.reach, np.where(asks, 1.0, first)[tallies.answered]],
            users=users,
            asked=asked,
            voted=voted,
            welcomed=welcomed,
            votes=votes,
            batches=batch.number + 1,
            epsilon_left=tallies.epsilon_left,
            pending=None,
        )

    def welcoming(self, ids: Sequence[str]) -> Self:
        """Later models serve these users too, whether or not their data has them."""
        rows, welcomed = self.users.rows(ids), self.welcomed.copy()
        welcomed[rows[rows >= 0]] = True
        return replace(self, welcomed=welcomed)

    def shuffled(self, seed: int) -> Self:
        """The control in which every user gets someone else's friends."""
        random, counts = np.random.default_rng([seed, *b"shuffle"]), self.counts.copy()
        for role in (ASK, FIRST_VOTE):
            counts[self.roles == role] = random.permutation(counts[self.roles == role])
        return replace(self, counts=counts)

    def save(self, path: Path) -> None:
        facts = {name: getattr(self, name) for name in _FACTS}
        facts |= {"users": self.users.ids, "split": self.deal.rule, "pending": None}
        arrays = {name: getattr(self, name) for name in ("counts", *_BY_USER, *_BY_TALLY)}
        arrays |= {"pairs": self.deal.pairs, "parts": self.deal.parts}
        if self.pending is not None:
            facts["pending"] = list(self.pending.ids)
            arrays |= {"pending_roles": self.pending.roles, "pending_votes": self.pending.votes}
        write_archive(path, facts, arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        with read_archive(path, "series of tallies") as (facts, arrays):
            counts = checked(arrays, "counts", [None, facts["groups"]], "i")
            users, pairs = Vocabulary(facts["users"]), checked(arrays, "pairs", [None], "u")
            stored = {name: facts[name] for name in _FACTS}
            for kinds, length in ((_BY_USER, len(users)), (_BY_TALLY, len(counts))):
                stored |= {name: checked(arrays, name, [length], k) for name, k in kinds.items()}
            deal = Deal(pairs, checked(arrays, "parts", pairs.shape, "i"), facts["split"])
            series = cls(counts=counts, users=users, deal=deal, **stored)
            if facts["pending"] is None:
                return series
            roles, votes = arrays["pending_roles"], arrays["pending_votes"]
            return replace(series, pending=series._batch(facts["pending"], roles, votes))

    def _batch(self, ids: list[str], roles: np.ndarray, votes: np.ndarray) -> Batch:
        return Batch(self.id, self.batches, self.epsilon, self.groups, ids, roles, votes)


def history_of(dataset: Dataset) -> np.ndarray:
    """How many items each user has in the training part."""
    return np.bincount(dataset.train.user, minlength=len(dataset.users))


def voters_of(dataset: Dataset) -> np.ndarray:
    """Users with more than a few items. Where most have only a few, all who have any."""
    history = history_of(dataset)
    many = history > FEW_ITEMS
    return many if 2 * many.sum() >= np.count_nonzero(history) else history > 0


def groups_for(epsilon: float, voters: int) -> int:
    wanted = GROUPS_AT_EPSILON_1 * epsilon**0.8 * (voters / USUAL_VOTERS) ** 0.25
    most = min(MOST_GROUPS, math.ceil(voters / VOTERS_PER_GROUP))
    return max(min(max(round(wanted), FEWEST_GROUPS), most), 2)
