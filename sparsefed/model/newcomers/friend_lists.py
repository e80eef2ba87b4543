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
    """The users whom this serves, ascending. ``own`` and ``mix`` have one row for each."""
    own: np.ndarray
    mix: np.ndarray
    profiles: np.ndarray
    """For each taste class, the share of its users who have each item."""

    def blend(self, users: np.ndarray, scores: np.ndarray) -> None:
        """Change, in place, those rows of ``scores`` whose users are served here."""
        served = np.flatnonzero(np.isin(users, self.rows))
        at = np.searchsorted(self.rows, users[served])
        scores[served] = self.own[at, None] * scores[served] + self.mix[at] @ self.profiles

    def serving(self, rows: np.ndarray, own: np.ndarray, mix: np.ndarray) -> Self:
        """These lists, and those of more users."""
        rows, first = np.unique(np.r_[rows, self.rows], return_index=True)
        own, mix = np.r_[own, self.own][first], np.vstack([mix, self.mix])[first]
        return replace(self, rows=rows, own=own, mix=mix)

    def among(self, users: np.ndarray) -> Self:
        """The lists of these distinct users, whose rows become their places in ``users``."""
        served = np.flatnonzero(np.isin(users, self.rows))
        at = np.searchsorted(self.rows, users[served])
        return replace(self, rows=served, own=self.own[at], mix=self.mix[at])

    def arrays(self) -> dict[str, np.ndarray]:
        return {_PREFIX + part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], items: int) -> Self | None:
        if _PREFIX + "rows" not in arrays:
            return None
        rows = checked(arrays, _PREFIX + "rows", [None], "i")
        profiles = checked(arrays, _PREFIX + "profiles", [None, items])
        own = checked(arrays, _PREFIX + "own", [len(rows)])
        return cls(
            rows, own, checked(arrays, _PREFIX + "mix", [len(rows), len(profiles)]), profiles
        )
