"""The part of a saved model that serves users from their friends' taste groups."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from sparsefed.archive import checked

_PREFIX = "friends_"


@dataclass(frozen=True, eq=False, repr=False)
class FriendLists:
    """Sorts a user's list by own × the model's score + mix · profiles."""

    rows: np.ndarray
    """The users whom this serves, ascending. The next three have one row for each."""
    own: np.ndarray
    mix: np.ndarray
    gave_vector: np.ndarray
    """Whether the user had no history, so that its vector in the model is from friends too."""
    profiles: np.ndarray
    """For each taste class, the share of its users who have each item."""

    def blend(self, users: np.ndarray, scores: np.ndarray) -> None:
        """Change, in place, those rows of ``scores`` whose users are served here."""
        served = np.flatnonzero(np.isin(users, self.rows))
        at = np.searchsorted(self.rows, users[served])
        scores[served] = self.own[at, None] * scores[served] + self.mix[at] @ self.profiles

    def with_newcomers(self, rows: np.ndarray, mix: np.ndarray) -> Self:
        """These lists, and those of more users who have no history."""
        joined = replace(
            self,
            rows=np.r_[rows, self.rows],
            own=np.r_[np.zeros(len(rows), np.float32), self.own],
            mix=np.vstack([mix, self.mix]),
            gave_vector=np.r_[np.ones(len(rows), bool), self.gave_vector],
        )
        return joined._taking(np.unique(joined.rows, return_index=True)[1])

    def without(self, users: np.ndarray) -> Self:
        """These lists, but for those of ``users``."""
        return self._taking(~np.isin(self.rows, users))

    def among(self, users: np.ndarray) -> Self:
        """The lists of these distinct users, whose rows become their places in ``users``."""
        served = np.flatnonzero(np.isin(users, self.rows))
        return replace(self._taking(np.searchsorted(self.rows, users[served])), rows=served)

    def _taking(self, places: np.ndarray) -> Self:
        each_user = ("rows", "own", "mix", "gave_vector")
        return replace(self, **{name: getattr(self, name)[places] for name in each_user})

    def arrays(self) -> dict[str, np.ndarray]:
        return {_PREFIX + part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], items: int) -> Self | None:
        if _PREFIX + "rows" not in arrays:
            return None
        rows = checked(arrays, _PREFIX + "rows", [None], "i")
        profiles = checked(arrays, _PREFIX + "profiles", [None, items])
        own = checked(arrays, _PREFIX + "own", [len(rows)])
        mix = checked(arrays, _PREFIX + "mix", [len(rows), len(profiles)])
        gave_vector = own == 0  # as much as a released file says
        if _PREFIX + "gave_vector" in arrays:
            gave_vector = checked(arrays, _PREFIX + "gave_vector", [len(rows)], "b")
        return cls(rows, own, mix, gave_vector, profiles)
