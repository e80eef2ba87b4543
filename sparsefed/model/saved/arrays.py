"""A model's numbers: scoring rows of users and items, and copies with other users."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.newcomers.friend_lists import FriendLists

if TYPE_CHECKING:
    from sparsefed.model.newcomers.reader import Newcomers

# Pairs scored at once, so that the gathered vectors stay in the cache.
BLOCK_PAIRS = 1 << 14


@dataclass(frozen=True, eq=False, repr=False)
class Embeddings:
    """The users, or the items. Each array has one more row than ``ids``, for an unknown id.

    That last row holds the average, so the row -1 that a vocabulary gives needs no special case.
    """

    ids: Vocabulary
    vectors: np.ndarray
    biases: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class ModelArrays:
    """Scores a pair as offset + user bias + item bias + user vector · item vector."""

    feedback: str
    users: Embeddings
    items: Embeddings
    offset: float
    scale: tuple[float, float]
    personal: np.ndarray
    """Which users have a vector of their own, from their history or from their friends."""
    popularity: np.ndarray
    """For each item, the share of the users who have it in the training part."""
    seen: sparse.csr_array
    """Every pair in the data, held out or not. Lists leave these out."""
    friends: FriendLists | None = None
    """Under a private release, the lists of users with little or no history."""
    id_rule: IdRule = field(default_factory=IdRule)
    """How the ids of users were evened out in training, and so are in every call."""

    @classmethod
    def of(cls, arrays: "ModelArrays", **more: Any) -> Self:
        """An object of this class that shares ``arrays``, with ``more`` fields of its own."""
        shared = {part.name: getattr(arrays, part.name) for part in fields(ModelArrays)}
        return cls(**shared, **more)

    def __repr__(self) -> str:
        return (
            f"<sparsefed model: {self.feedback} feedback, {len(self.users.ids):,} users, "
            f"{len(self.items.ids):,} items, {self.users.vectors.shape[1]} factors>"
        )

    def predict_rows(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The rating, or for implicit feedback the score, of each pair of rows."""
        scores = self.users.biases[users].astype(np.float64) + self.items.biases[items]
        for start in range(0, len(users), BLOCK_PAIRS):
            block = slice(start, start + BLOCK_PAIRS)
            scores[block] += np.einsum(
                "ij,ij->i", self.users.vectors[users[block]], self.items.vectors[items[block]]
            )
        scores += self.offset
        return scores.clip(*self.scale) if self.feedback == "explicit" else scores

    def score_rows(self, users: np.ndarray) -> np.ndarray:
        """The scores by which these users' lists are sorted, one column for each item."""
        scores = self.users.vectors[users] @ self.items.vectors[:-1].T
        if self.offset or self.items.biases.any() or self.users.biases[users].any():
            scores += self.items.biases[:-1] + np.float32(self.offset)
            scores += self.users.biases[users, None]
        scores[~self.has_own_vector(users)] = self.popularity
        if self.friends is not None:
            self.friends.blend(users, scores)
        return scores

    def has_own_vector(self, rows: np.ndarray) -> np.ndarray:
        """``personal`` for these rows of users, of which -1 is an unknown one."""
        return np.append(self.personal, False)[rows]

    def has_friends_list(self, rows: np.ndarray) -> np.ndarray:
        """Which of these users' lists draw on a tally of their friends."""
        return np.isin(rows, [] if self.friends is None else self.friends.rows)

    def has_friends_vector(self, rows: np.ndarray) -> np.ndarray:
        """Which of these users had no history, so that their vector too is from their tally."""
        friends = self.friends
        return np.isin(rows, [] if friends is None else friends.rows[friends.gave_vector])

    def with_rows(self, rows: np.ndarray) -> Self:
        """A copy that has only these distinct rows of users."""
        old, with_average = self.users, np.append(rows, -1)
        ids = Vocabulary(old.ids.ids[row] for row in rows.tolist())
        return replace(
            self,
            users=Embeddings(ids, old.vectors[with_average], old.biases[with_average]),
            personal=self.personal[rows],
            seen=self.seen[rows],
            friends=self.friends and self.friends.among(rows),
        )

    def with_users(self, users: Iterable[str]) -> Self:
        """A copy that has a row for each of these evened-out ids. A new one is the average user.

        The copy shares none of its users' arrays, so the caller may go on to change them.
        """
        names, old = list(dict.fromkeys(users)), self.users
        new = [name for name, row in zip(names, old.ids.rows(names), strict=True) if row < 0]
        rows = np.r_[: len(old.ids), np.full(len(new) + 1, -1)]
        empty = sparse.csr_array((len(new), len(self.items.ids)), dtype=bool)
        return replace(
            self,
            users=Embeddings(Vocabulary(old.ids.ids + new), old.vectors[rows], old.biases[rows]),
            personal=np.r_[self.personal, np.zeros(len(new), bool)],
            seen=sparse.vstack([self.seen, empty], format="csr"),
        )

    def with_newcomers(self, new: "Newcomers | None") -> Self:
        """A copy that serves these users from their friends, but for any that it serves already."""
        if new is None or self.friends is None:
            return self
        rows = self.users.ids.rows(new.ids)
        fresh = ~(self.has_own_vector(rows) | self.has_friends_list(rows))
        if not fresh.any():
            return self
        ids = [new.ids[at] for at in np.flatnonzero(fresh).tolist()]
        model = self.with_users(ids)
        rows = model.users.ids.rows(ids)
        model.users.vectors[rows], model.users.biases[rows] = new.vectors[fresh], new.biases[fresh]
        model.personal[rows] = True
        return replace(model, friends=self.friends.with_newcomers(rows, new.mix[fresh]))

    def without_tallies(self, rows: np.ndarray) -> Self:
        """A copy in which these rows of users are served as if they had never had a tally."""
        if self.friends is None:
            return self
        from_friends = rows[self.has_friends_vector(rows)]
        model = replace(self.with_users([]), friends=self.friends.without(rows))
        model.users.vectors[from_friends] = model.users.vectors[-1]
        model.users.biases[from_friends] = model.users.biases[-1]
        model.personal[from_friends] = False
        has_seen_nothing = np.diff(self.seen.indptr)[from_friends] == 0
        nothing_left = from_friends[has_seen_nothing]
        return model.with_rows(np.setdiff1d(np.arange(len(self.users.ids)), nothing_left))
