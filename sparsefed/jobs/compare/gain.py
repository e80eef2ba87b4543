"""How much better one model is than others, with an interval from resampling the scored users.

Seeds cannot give the interval: they test the same users, and may share a split and a release.
So a drawn user brings along all their scores, under every seed and every model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsefed.model.metrics import UserScores

RESAMPLES = 2000
TAILS = (0.025, 0.975)
FEWEST_USERS = 20  # resampling fewer gives too narrow an interval
# More users are drawn in this many fixed random groups, which gives the same interval sooner.
MOST_DRAWN = 4000


@dataclass(frozen=True)
class Gain:
    """A gain as a share of the control's score, positive where it is better, with its interval."""

    value: float
    low: float
    high: float
    users: int

    def __str__(self) -> str:
        if self.users < FEWEST_USERS:
            return f"unknown: that takes {FEWEST_USERS} scored users, not {self.users}"
        interval = f"95% interval {self.low:+.2%} to {self.high:+.2%}"
        return f"{self.value:+.2%} ({interval}, {self.users:,} users)"


@dataclass(frozen=True, eq=False)
class UserTotals:
    """One metric under one seed: the sum and the number of each scored user's values."""

    users: np.ndarray
    sums: np.ndarray
    counts: np.ndarray
    squared: bool
    """Whether these are squared errors, whose root mean is better when lower."""

    @classmethod
    def of(cls, scores: UserScores) -> Self:
        users, place, counts = np.unique(scores.users, return_inverse=True, return_counts=True)
        return cls(users, np.bincount(place, scores.values), counts, scores.squared)


def gain_over(model: Sequence[UserTotals], controls: Sequence[Sequence[UserTotals]]) -> Gain:
    """The gain of ``model`` over the best of ``controls``, each with an entry for each seed.

    The interval lies above 0 only if the interval against every single control does.
    """
    users = np.unique(np.concatenate([seed.users for seed in model]))
    random, size = np.random.default_rng(0), min(len(users), MOST_DRAWN)
    group = random.permutation(len(users)) % size
    draws = random.multinomial(size, np.full(size, 1 / size), RESAMPLES)
    weights = np.vstack([np.ones(size), draws])  # the first row is the sample as it is

    def scores(seeds: Sequence[UserTotals]) -> np.ndarray:
        """The metric's mean over the seeds, as the table has it, for each row of the weights."""
        total, scored = np.zeros((2, len(weights)))
        for seed in seeds:
            its = group[np.searchsorted(users, seed.users)]
            sums, counts = (weights @ np.bincount(its, x, size) for x in (seed.sums, seed.counts))
            total += (sums / counts.clip(1)) ** (0.5 if seed.squared else 1)
            scored += counts > 0
        return total / scored

    own, found = scores(model), []
    for theirs in map(scores, controls):
        lead = theirs - own if model[0].squared else own - theirs
        base = np.where(theirs > 0, theirs, own)  # a lead over nothing counts as 100%
        gains = np.divide(lead, base, out=np.zeros_like(lead), where=base > 0)
        found.append([gains[0], *np.quantile(gains[1:], TAILS)])
    value, low, high = np.min(found, axis=0).tolist()
    return Gain(value, low, high, len(users))
