"""How many of a user's friends vote, which decides what the tallies are worth.

Only friends who are the rating party's users too can vote. A tally's counts add up to their number
plus noise of mean 0, so the estimate costs no privacy.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.series.request import ASK, FIRST_VOTE, NOISE

# With fewer voting friends than this times 1/ε, or than one, lists gain about a tenth at most.
FRIENDS_AT_EPSILON_1, FEWEST_FRIENDS = 2.0, 1.0
ERRORS = 2.0  # the standard errors by which an estimate must fall short to be called too low


class VotingFriends(NamedTuple):
    """The mean number of voting friends, over the users who have a tally."""

    mean: float
    error: float
    """The standard error that the privacy noise leaves in ``mean``."""

    def are_too_few(self, epsilon: float) -> bool:
        """Whether they are clearly fewer than ``friends_needed``."""
        return self.mean + ERRORS * self.error < friends_needed(epsilon)


def friends_needed(epsilon: float) -> float:
    """The fewest voting friends with which tallies at this ε help much."""
    return max(FRIENDS_AT_EPSILON_1 / epsilon, FEWEST_FRIENDS)


def estimate_voting_friends(series: Series) -> VotingFriends | None:
    """The estimate from all of a series' tallies, or None if it has none."""
    # A first voter's tally counts only its own request's first voters: its ``reach`` of all.
    reach = float(series.reach.sum())
    if not reach:
        return None
    scales = np.where(series.roles == ASK, NOISE[ASK], NOISE[FIRST_VOTE]) / series.epsilon
    ratios = np.exp(-1 / scales)
    variance = series.groups * (2 * ratios / (1 - ratios) ** 2).sum()  # of discrete Laplace noise
    return VotingFriends(max(int(series.counts.sum()), 0) / reach, math.sqrt(variance) / reach)
