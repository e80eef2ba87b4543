"""A series as it stands at one moment: who has asked or voted, and every tally so far."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from sparsefed.archive import checked, read_archive, write_archive
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.party.rating.series.held_out import HeldOutRatings
from sparsefed.party.series.request import ASK, FIRST_VOTE, NO_GROUP

TALLIES_FILE = "tallies.npz"  # the series as one run's training saw it

_BY_USER = {"asked": "b", "voted": "b", "welcomed": "b", "votes": "i"}
_BY_TALLY = {"owners": "i", "roles": "i", "reach": "f"}


@dataclass(frozen=True)
class _Facts:
    """What the file holds beside its arrays."""

    id: str
    epsilon: float
    groups: int
    epsilon_left: float | None
    batches: int
    users: list[str]
    split: str
    segments: list[str] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Anything computed from it costs no more privacy."""

    id: str
    epsilon: float
    groups: int
    counts: np.ndarray
    """A row for each tally, as ``owners``, ``roles`` and ``reach`` have."""
    owners: np.ndarray
    roles: np.ndarray
    reach: np.ndarray
    """The share of the standing ballots that a tally could count."""
    users: Vocabulary
    """All whom the series has met. The next four have an entry for each."""
    asked: np.ndarray
    voted: np.ndarray
    welcomed: np.ndarray
    votes: np.ndarray
    """The group of each voter of the current term."""
    held_out: HeldOutRatings = field(default_factory=HeldOutRatings)
    requests: int = 0
    epsilon_left: float | None = None
    segments: list[str] | None = None
    """The groups' names, where they are the rating party's own."""

    @property
    def fixed(self) -> dict[str, float]:
        """The settings that a run which continues this series cannot change."""
        return {"privacy.epsilon": self.epsilon, "model.groups": self.groups}

    def split_for(self, config: Config, dataset: Dataset) -> Dataset:
        return self.held_out.applied_to(dataset, config)

    def of(self, values: np.ndarray, ids: Sequence[str], absent: int = 0) -> np.ndarray:
        """The entries of a per-user array for these ids."""
        return np.append(values, values.dtype.type(absent))[self.users.rows(ids)]

    def shuffled(self, seed: int) -> Self:
        """The control in which every user gets someone else's friends."""
        random, counts = np.random.default_rng([seed, *b"shuffle"]), self.counts.copy()
        for role in (ASK, FIRST_VOTE):
            counts[self.roles == role] = random.permutation(counts[self.roles == role])
        return replace(self, counts=counts)

    def without(self, ids: Sequence[str], items: Sequence[str]) -> Self:
        """The series with no trace of these users, whose ratings were among ``items``."""
        kept = ~np.isin(np.arange(len(self.users)), self.users.rows(ids))
        series, new_rows = self.without_friends(ids), kept.cumsum() - 1
        return replace(
            series,
            owners=new_rows[series.owners],
            users=Vocabulary(itertools.compress(self.users.ids, kept)),
            asked=self.asked[kept],
            voted=self.voted[kept],
            welcomed=self.welcomed[kept],
            votes=self.votes[kept],
            held_out=self.held_out.without(ids, items),
        )

    def without_friends(self, ids: Sequence[str]) -> Self:
        """The series without these users' tallies and votes. Their roles stay."""
        stays = ~np.isin(np.arange(len(self.users)), self.users.rows(ids))
        kept = stays[self.owners]
        return replace(
            self,
            counts=self.counts[kept],
            owners=self.owners[kept],
            roles=self.roles[kept],
            reach=self.reach[kept],
            welcomed=self.welcomed & stays,
            votes=np.where(stays, self.votes, NO_GROUP),
        )

    def save(self, path: Path) -> None:
        facts = {name: getattr(self, name) for name in ("id", "epsilon", "groups", "epsilon_left")}
        facts |= {"batches": self.requests, "home": None, "pending": None}  # as format 1 has them
        facts |= {"users": self.users.ids, "split": self.held_out.rule, "segments": self.segments}
        arrays = {name: getattr(self, name) for name in ("counts", *_BY_USER, *_BY_TALLY)}
        write_archive(
            path, facts, arrays | {"pairs": self.held_out.pairs, "parts": self.held_out.parts}
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        with read_archive(path, "series of tallies", _Facts) as (facts, arrays):
            counts = checked(arrays, "counts", [None, facts.groups], "i")
            users, pairs = Vocabulary(facts.users), checked(arrays, "pairs", [None], "u")
            stored: dict[str, np.ndarray] = {}
            for kinds, length in ((_BY_USER, len(users)), (_BY_TALLY, len(counts))):
                stored |= {name: checked(arrays, name, [length], k) for name, k in kinds.items()}
            held_out = HeldOutRatings(
                pairs, checked(arrays, "parts", pairs.shape, "i"), facts.split
            )
            return cls(
                id=facts.id,
                epsilon=facts.epsilon,
                groups=facts.groups,
                epsilon_left=facts.epsilon_left,
                requests=facts.batches,
                segments=facts.segments,
                counts=counts,
                users=users,
                held_out=held_out,
                **stored,
            )
